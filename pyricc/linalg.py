"""The matrix-equation solvers of scipy.linalg, under its names and conventions.

Leading dimensions are a batch. Bad input raises a ValueError and a problem with no solution a
LinAlgError, also where SciPy would return a wrong answer.
"""

from collections.abc import Callable as _Callable

import numpy as _np

from . import _arrays, _linear, _riccati
from ._arrays import Array as _Array
from ._arrays import Matrix as _Matrix
from ._errors import InputError as _InputError
from ._errors import NoSolutionError as _NoSolutionError
from ._errors import name_slice as _name_slice
from ._errors import warn as _warn
from ._options import Options as _Options
from ._request import common_stack as _common_stack

__all__ = [
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_lyapunov",
    "solve_sylvester",
]


def solve_continuous_are(
    a: _Matrix,
    b: _Matrix,
    q: _Matrix,
    r: _Matrix,
    e: _Matrix = None,
    s: _Matrix = None,
    balanced: bool = True,
) -> _Array:
    """The X of `pyricc.care`. Note that e comes before s. A solution with poles on the stability
    boundary is returned with an AccuracyWarning."""
    return _are(False, _matrices(A=a, B=b, Q=q, R=r, E=e, S=s), balanced)


def solve_discrete_are(
    a: _Matrix,
    b: _Matrix,
    q: _Matrix,
    r: _Matrix,
    e: _Matrix = None,
    s: _Matrix = None,
    balanced: bool = True,
) -> _Array:
    """The X of `pyricc.dare`, as in `solve_continuous_are`."""
    return _are(True, _matrices(A=a, B=b, Q=q, R=r, E=e, S=s), balanced)


def solve_continuous_lyapunov(a: _Matrix, q: _Matrix) -> _Array:
    """Solve AX + XA' = Q. Single precision is kept."""
    return _batched(lambda A, Q: -_linear.lyap(A, Q), _matrices(A=a, Q=q), _np.float32)


solve_lyapunov = solve_continuous_lyapunov


def solve_discrete_lyapunov(a: _Matrix, q: _Matrix, method: str | None = None) -> _Array:
    """Solve AXA' - X + Q = 0. SciPy's `method`s are accepted, and all give the same X."""
    if method is not None and str(method).lower() not in ("direct", "bilinear"):
        raise _InputError(f'method must be "direct", "bilinear" or None, not {method!r}')
    return _batched(_linear.dlyap, _matrices(A=a, Q=q), float)


def solve_sylvester(a: _Matrix, b: _Matrix, q: _Matrix) -> _Array:
    """Solve AX + XB = Q. Single precision is kept."""
    return _batched(_linear.sylvester, _matrices(A=a, B=b, Q=q), _np.float32)


def _matrices(**given: _Matrix) -> dict[str, _Array]:
    """As SciPy reads them: a scalar is 1x1, a vector is a row, and [] is no default."""
    found = {}
    for name, value in given.items():
        if value is None and name in "ES":
            continue
        array = _arrays.as_array(name, value)
        if array.shape == (0,):
            raise _InputError(f"{name} must be a matrix, not []")
        found[name] = array if array.ndim > 1 else array.reshape(1, -1)
    if 0 in _common_stack(found):
        raise _InputError("the batch is empty; it must have at least one problem")
    return found


def _are(discrete: bool, matrices: dict[str, _Array], balanced: bool) -> _Array:
    def solution(marginal: bool) -> _Array:
        options = _Options(balance=bool(balanced), marginal=marginal)
        A, B, Q, R, S, E = map(matrices.get, "ABQRSE")
        return _riccati.solve(discrete, A, B, Q, R, S, E, None, None, options).X

    try:
        return solution(marginal=False)
    except _NoSolutionError as error:
        if error.cause != "boundary":
            raise
        reason = str(error).split(" Pass marginal=True")[0]
    X = solution(marginal=True)
    _warn(f"X is marginal, and does not stabilize: {reason}")
    return X


def _batched(solver: _Callable[..., _Array], matrices: dict[str, _Array], least: type) -> _Array:
    stack = _common_stack(matrices)
    dtype = _np.result_type(least, *(matrix.dtype for matrix in matrices.values()))
    if dtype.char not in "fF":
        dtype = _np.dtype(complex if dtype.kind == "c" else float)
    if stack:
        arrays = [
            _np.broadcast_to(_arrays.dense(m), stack + m.shape[-2:]) for m in matrices.values()
        ]
    slices = []
    for index in _np.ndindex(stack):
        try:
            slices.append(solver(*([a[index] for a in arrays] if stack else matrices.values())))
        except ValueError as error:
            raise _name_slice(error, index) from None
    with _np.errstate(over="ignore"):
        X = _np.array(slices, dtype).reshape(stack + slices[0].shape)
    if not _np.isfinite(X).all():
        raise _NoSolutionError(f"X is beyond the range of {dtype}; pass double precision")
    return X

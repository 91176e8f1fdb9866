"""The matrix-equation solvers of scipy.linalg, under its names and conventions.

Leading dimensions are a batch. Bad input raises a ValueError and a problem with no solution a
LinAlgError, also where SciPy would return a wrong answer.
"""

from __future__ import annotations

import numpy as _np

from . import _errors, _vocabulary
from ._docstrings import twin_of as _twin_of
from ._equations import linear as _linear
from ._equations import riccati as _riccati_equations
from ._inputs import arrays as _arrays
from ._inputs import request as _request
from ._inputs.arrays import Array, Matrix
from ._inputs.options import Options as _Options
from ._results import records as _records
from ._results.callers import Caller as _Caller
from ._results.diagnosis import why_marginal as _why_marginal
from ._results.verdicts import judge as _judge

__all__ = [
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_lyapunov",
    "solve_sylvester",
]

_CALLER = _Caller(tuple(name.lower() for name in _request.NAMES), marginal="")
_RICCATI = _records.riccati_solver(_request.riccati_signature(_CALLER.names, stacks=True))
_LYAPUNOV = _linear.lyapunov_solver("a", "q")
_SYLVESTER = _linear.sylvester_solver("a", "b", "q")
# These callers cannot ask for a marginal solution, so they get it, with a warning.
_OPTIONS = [_Options(balance=balance, marginal=True) for balance in (False, True)]


@_twin_of(_riccati_equations.care)
def solve_continuous_are(
    a: Matrix,
    b: Matrix,
    q: Matrix,
    r: Matrix,
    e: Matrix = None,
    s: Matrix = None,
    balanced: bool = True,
) -> Array:
    """Solve the continuous-time Riccati equation, with SciPy's arguments.

    A solution with poles on the stability boundary is returned with an `AccuracyWarning`.

    Parameters
    ----------
    a, b, q, r : array_like
        The matrices A, B, Q and R of the equation.
    e, s : array_like, optional
        Its E and S. Note that e comes first.
    balanced : bool, optional
        False leaves the problem unscaled.

    Returns
    -------
    (n, n) ndarray
        The solution X.

    Examples
    --------
    >>> pyricc.linalg.solve_continuous_are(0, 1, 9, 1).tolist()
    [[3.0]]
    """
    return _are(False, a, b, q, r, s, e, balanced)


@_twin_of(solve_continuous_are)
def solve_discrete_are(
    a: Matrix,
    b: Matrix,
    q: Matrix,
    r: Matrix,
    e: Matrix = None,
    s: Matrix = None,
    balanced: bool = True,
) -> Array:
    """Solve the discrete-time Riccati equation, with SciPy's arguments.

    A solution with poles on the stability boundary is returned with an `AccuracyWarning`.

    Examples
    --------
    >>> pyricc.linalg.solve_discrete_are(2, 1, 0, 1).tolist()
    [[3.0]]
    """
    return _are(True, a, b, q, r, s, e, balanced)


@_twin_of(_linear.lyap)
def solve_continuous_lyapunov(a: Matrix, q: Matrix) -> Array:
    """Solve :math:`A X + X A^H = Q`, as SciPy does. Single precision is kept.

    Parameters
    ----------
    a, q : (n, n) array_like
        The matrices A and Q.

    Returns
    -------
    (n, n) ndarray
        The solution X.

    Examples
    --------
    >>> pyricc.linalg.solve_continuous_lyapunov(-1, 4).tolist()
    [[-2.0]]
    """
    a, q = _matrix("a", a), _matrix("q", q)
    return _in_type_of(_linear.solve_linear(False, _LYAPUNOV, (a, None, q, None, None), -1), a, q)


solve_lyapunov = solve_continuous_lyapunov


@_twin_of(_linear.dlyap)
def solve_discrete_lyapunov(a: Matrix, q: Matrix, method: str | None = None) -> Array:
    """Solve :math:`A X A^H - X + Q = 0`, as SciPy does.

    Parameters
    ----------
    a, q : (n, n) array_like
        The matrices A and Q.
    method : {"direct", "bilinear", None}, optional
        Has no effect.

    Returns
    -------
    (n, n) ndarray
        The solution X.

    Examples
    --------
    >>> pyricc.linalg.solve_discrete_lyapunov(0.5, 3).tolist()
    [[4.0]]
    """
    if method is not None and str(method).lower() not in ("direct", "bilinear"):
        raise _errors.InputError(f'method must be "direct", "bilinear" or None, not {method!r}')
    return _linear.solve_linear(
        True, _LYAPUNOV, (_matrix("a", a), None, _matrix("q", q), None, None)
    )


@_twin_of(_linear.sylvester)
def solve_sylvester(a: Matrix, b: Matrix, q: Matrix) -> Array:
    """Solve :math:`A X + X B = Q`, as SciPy does. Single precision is kept.

    Parameters
    ----------
    a : (n, n) array_like
        The matrix A.
    b : (m, m) array_like
        The matrix B.
    q : (n, m) array_like
        The matrix Q.

    Examples
    --------
    >>> pyricc.linalg.solve_sylvester(1, 3, 8).tolist()
    [[2.0]]
    """
    a, b, q = _matrix("a", a), _matrix("b", b), _matrix("q", q)
    return _in_type_of(_linear.solve_linear(False, _SYLVESTER, (a, b, q, None, None), -1), a, b, q)


def _matrix(name: str, value: Matrix) -> Array:
    """As SciPy reads it: a scalar is 1x1, a vector is a row, and [] is no default."""
    if type(value) is _np.ndarray and value.ndim == 2:
        return value
    array = _arrays.as_array(name, value)
    if array.shape == (0,):
        raise _errors.InputError(f"{name} must be a matrix, not []")
    if 0 in array.shape[:-2]:
        raise _errors.InputError("the batch is empty; it must have at least one problem")
    return array if array.ndim > 1 else array.reshape(1, -1)


def _are(
    discrete: bool, a: Matrix, b: Matrix, q: Matrix, r: Matrix, s: Matrix, e: Matrix, balanced: bool
) -> Array:
    values = (
        *(_matrix("a", a), _matrix("b", b), _matrix("q", q), _matrix("r", r)),
        *(s if s is None else _matrix("s", s), e if e is None else _matrix("e", e), None, None),
    )
    request, found, largest_error = _RICCATI.run(values, discrete, _OPTIONS[bool(balanced)])
    if largest_error > _errors.WARNING_LEVEL:
        _judge(request, found, _CALLER)
        verdicts = found[:, _vocabulary.RiccatiHeader.VERDICT]
        for k in _np.flatnonzero(verdicts == _vocabulary.Verdict.MARGINAL)[:1]:
            reason = _why_marginal(request.one(k), _CALLER)
            _errors.warn(f"X is marginal, and does not stabilize: {reason}")
    return _records.solutions(request, found)


def _in_type_of(X: Array, *given: Array) -> Array:
    if any(matrix.dtype.char in "dD" for matrix in given):
        return X
    dtype = _np.result_type(_np.float32, *(matrix.dtype for matrix in given))
    with _np.errstate(over="ignore"):
        X = X.astype(dtype) if dtype.char in "fF" else X
    if not _np.isfinite(X).all():
        message = f"X is beyond the range of {dtype}; pass double precision"
        raise _errors.no_solution(message, "not_finite", _errors.Witness(overflow="X"))
    return X

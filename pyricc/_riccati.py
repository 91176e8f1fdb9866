"""care and dare: check in Python, then one Fortran call, then a Solution or an exception."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from . import _arrays, _records
from ._arrays import Array, Matrix
from ._diagnosis import explain, unstabilizable
from ._errors import WARNING_LEVEL, name_slice, warn_if_inaccurate
from ._options import Options, checked, with_options
from ._request import NO_GUESS, Fields, Request, encode, pack, shaped_matrices
from ._selection import Predicate, discard_strays, with_selection
from ._solution import Solution
from ._status import Status

_DOUBLE = np.dtype(float)
_SMALL = 256


def care(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    E: Matrix = None,
    *,
    G: Matrix = None,
    method: str = "auto",
    refine: bool = True,
    balance: bool = True,
    anti: bool = False,
    marginal: bool = False,
    select: Predicate | None = None,
    x0: Matrix = None,
    tol: float | None = None,
    max_iter: int | None = None,
    errors: str = "raise",
) -> Solution:
    """Solve A'XE + E'XA + E'XGXE - (E'XB + S) R^-1 (B'XE + S') + Q = 0 for the stabilizing X.

    The result unpacks as (X, poles, gain). X is the exact solution of the data, rounded to double;
    if it cannot be, there is an AccuracyWarning or an exception that says why.

    Matrices may be real or complex, dense or sparse; leading dimensions are a stack of problems.
    None or [] means R = I, S = 0, E = I, G = 0, and no inputs for B. A scalar Q, R or G is that
    multiple of I. Q, R and G may be indefinite.

    method: "auto", "schur", "eispack", "qz", "doubling", "doubling_exp", "davison_maki", "sign",
        "sign_blocks", "sign_sqrt", "newton" or "line_search".
    refine: False returns the method's own result.
    balance: False leaves the problem unscaled.
    anti, select: the anti-stabilizing X, or the one whose poles p are those with select(p) true.
    marginal: accept the maximal solution when poles lie on the stability boundary.
    x0, tol, max_iter: for the iterations. With "auto", x0 is a warm start.
    errors: "mask" gives NaN, with `ok` false and a `cause`, for a problem that fails.

    Raises InputError, NoSolutionError or ConvergenceError.
    """
    options = (method, refine, balance, anti, marginal, select, tol, max_iter, errors)
    return solve(False, A, B, Q, R, S, E, G, x0, options)


def dare(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    E: Matrix = None,
    *,
    method: str = "auto",
    refine: bool = True,
    balance: bool = True,
    anti: bool = False,
    marginal: bool = False,
    select: Predicate | None = None,
    x0: Matrix = None,
    tol: float | None = None,
    max_iter: int | None = None,
    errors: str = "raise",
) -> Solution:
    """Solve A'XA - E'XE - (A'XB + S) (B'XB + R)^-1 (B'XA + S') + Q = 0 for the stabilizing X.

    A and R may be singular. Everything else is as in `care`.
    """
    options = (method, refine, balance, anti, marginal, select, tol, max_iter, errors)
    return solve(True, A, B, Q, R, S, E, None, x0, options)


def solve(
    discrete: bool,
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix,
    S: Matrix,
    E: Matrix,
    G: Matrix,
    x0: Matrix,
    options: tuple[Any, ...],
) -> Solution:
    # A small solve takes microseconds, so the commonest calls skip everything that they can.
    if (
        type(A) is type(B) is type(Q) is np.ndarray
        and E is G is None
        and A.dtype is B.dtype is Q.dtype is _DOUBLE
    ):
        if type(R) in (int, float) and abs(R) < 1e300 and B.ndim == 2 and B.shape[1] <= _SMALL:
            R = R * np.eye(B.shape[1])
        others = R is None or _shape(R), S is None or _shape(S), x0 is None or _shape(x0)
        try:
            plan = _plan(discrete, options, A.shape, B.shape, Q.shape, *others)
        except TypeError:  # An option that cannot be hashed.
            plan = None
        if plan and (x0 is None or math.isfinite(abs(x0).max())):
            fields, encoded, width, identity, tol, masking = plan
            data = A.tobytes() + B.tobytes() + Q.tobytes()
            data += (identity if R is None else R.tobytes()) + (b"" if S is None else S.tobytes())
            packed = np.ndarray((1, len(data) // 8), _DOUBLE, data)
            guesses = NO_GUESS if x0 is None else x0.flatten()[None]
            records = _records.solve_stack(packed.T, guesses.T, encoded, tol, width).T
            request = tuple.__new__(Request, (fields, packed, (), guesses, tol))
            doubtful = records.item(_records.STATUS) or fields.marginal
            if doubtful or records.item(_records.ERROR) > WARNING_LEVEL:
                judge(request, records, masking)
            return Solution(request, records)

    chosen = checked(Options(*options), x0 is not None and not _is_lazy(x0) and _given(x0))
    if any(map(_is_lazy, (A, B, Q, R, S, E, G, x0))):
        from ._lazy import solve_lazily

        given = {"A": A, "B": B, "Q": Q, "R": R, "S": S, "E": E, "G": G, "x0": x0}
        return solve_lazily(discrete, given, chosen)  # type: ignore[return-value]
    return solve_shaped(discrete, with_guess(shaped_matrices(A, B, Q, R, S, E, G), x0), chosen)


def solve_shaped(
    discrete: bool, matrices: dict[str, Any], options: Options, offsets: tuple[int, ...] = ()
) -> Solution:
    """`offsets` is the place of this stack in a larger one."""
    request = request_for(discrete, matrices, options)
    records = _records.solve(request)
    judge(request, records, options.errors == "mask", offsets)
    return Solution(request, records)


def request_for(discrete: bool, matrices: dict[str, Any], options: Options) -> Request:
    request = pack(discrete, matrices)
    request = request._replace(fields=with_options(request.fields, options), tol=options.tol or 0.0)
    if options.select is not None:
        request = with_selection(request.changed(has_x0=False), options.select)
    return request


def judge(request: Request, records: Array, masking: bool, offsets: tuple[int, ...] = ()) -> None:
    """Raise for the first failure, unless `masking`, and warn of the worst accuracy."""
    fields = request.fields
    if fields.has_selection:
        discard_strays(request, records)
    if fields.marginal:
        # Where a mode on the boundary cannot be reached, solutions have no maximum.
        for k in np.flatnonzero(records[:, _records.IS_MARGINAL]):
            if unstabilizable(request.one(k)):
                _records.mark_failed(records[k], Status.NOT_CERTIFIED)

    def place(k: Any) -> tuple[int, ...]:
        index = np.unravel_index(k, request.stack)
        return tuple(map(int, np.add(index, offsets) if offsets else index))

    failed = records[:, _records.STATUS] != Status.SUCCESS
    if not masking and failed.any():
        k = failed.argmax()
        raise name_slice(explain(request.one(k), records[k]), place(k))
    errors = np.where(failed, 0.0, records[:, _records.ERROR])
    if fields.refine and errors.max(initial=0) > WARNING_LEVEL:
        where = f" of slice {list(place(errors.argmax()))}" if request.stack else ""
        warn_if_inaccurate(errors.max(), f"X{where}")


def with_guess(matrices: dict[str, Any], x0: Matrix) -> dict[str, Any]:
    if _given(x0):
        n = matrices["A"].shape[-1]
        matrices["x0"] = _arrays.weight("x0", x0, n, f"to match the {n}x{n} A")
    return matrices


def _given(x0: Matrix) -> bool:
    return not _arrays.is_default("x0", x0)


def _is_lazy(value: Matrix) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "chunks")


def _shape(value: Matrix) -> tuple[int, ...]:
    """That of an array of doubles; for anything else, one that fits no matrix."""
    return value.shape if type(value) is np.ndarray and value.dtype is _DOUBLE else ()


@functools.lru_cache(maxsize=256)
def _plan(discrete: bool, given: tuple[Any, ...], *shapes: Any) -> tuple[Any, ...] | None:
    """What the short path needs, if these are the shapes of one small problem. True stands for a
    matrix that is left out."""
    a, b, q, r, s, x0 = shapes
    if len(b) != 2 or not 0 < min(b) <= max(b) <= _SMALL or Options(*given).select is not None:
        return None
    n, m = b
    if not (a == q == (n, n) and r in (True, (m, m)) and s in (True, b) and x0 in (True, a)):
        return None
    options = checked(Options(*given), x0 == a)
    fields = with_options(Fields(n, m, discrete, has_s=s == b, has_x0=x0 == a), options)
    layout = fields, encode(fields), _records.width(fields), np.eye(m).tobytes()
    return *layout, options.tol or 0.0, options.errors == "mask"

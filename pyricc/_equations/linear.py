"""Lyapunov, Stein and Sylvester equations."""

from __future__ import annotations

import functools

import numpy as np

from .. import _core
from .._docstrings import documented, twin_of
from .._errors import WARNING_LEVEL, InputError, entry, name_slice, warn_if_inaccurate
from .._fortran.jobs import Job
from .._inputs.arrays import Array, Matrix, as_array, is_default, not_finite, unembed
from .._inputs.request import PLANT, Fields, Request
from .._inputs.signatures import Default, Plan, Signature, Slot
from .._inputs.solvers import Solver
from .._results.callers import Caller
from .._results.diagnosis import explain
from .._results.modes import require_invertible
from .._results.verdicts import slice_index
from .._vocabulary import SCHEMAS, Equation, LinearHeader, Mode, Status

# The position of B among A, B, C, L and M. In a Lyapunov equation, L is E.
_B = 1


def lyapunov_solver(a: str = "A", q: str = "Q") -> Solver:
    """Its variant is the time domain, the sign of C and the algorithm."""
    B, E, M = (Slot(name, "nn", Default.ABSENT) for name in "BEM")
    signature = Signature(Slot(a, "nn"), B, Slot(q, "nn", scalar=Mode.DIAGONAL), E, M, stacks=True)
    return Solver(signature, _linear_job)


def sylvester_solver(a: str = "A", b: str = "B", c: str = "C") -> Solver:
    sides = Slot("L", "nn", Default.ABSENT), Slot("M", "mm", Default.ABSENT)
    signature = Signature(Slot(a, "nn"), Slot(b, "mm"), Slot(c, "nm"), *sides, stacks=True)
    return Solver(signature, _linear_job)


@documented
def lyap(A: Matrix, Q: Matrix, C: Matrix = None, E: Matrix = None) -> Array:
    """Solve a continuous-time Lyapunov equation, or with three matrices a Sylvester equation.

    ``lyap(A, Q)`` and ``lyap(A, Q, None, E)`` solve :math:`A X E^H + E X A^H + Q = 0`, and
    ``lyap(A, B, C)`` solves :math:`A X + X B + C = 0`.

    Parameters
    ----------
    A : (n, n) array_like
        It need not be stable.
    Q : (n, n) array_like
        It need not be symmetric, and a scalar is that multiple of I. Beside a C it is the (m,
        m) matrix B.
    C : (n, m) array_like, optional
        The constant term of the Sylvester equation.
    $E

    Returns
    -------
    (n, n) or (n, m) ndarray
        The solution X.

    Raises
    ------
    $linear_errors

    Notes
    -----
    The solver is Smith's iteration for a stable A, and else that of Bartels and Stewart [1]_.
    $exact

    References
    ----------
    $bartels

    Examples
    --------
    >>> pyricc.lyap([[-1, 1], [0, -1]], 4).tolist()
    [[3.0, 1.0], [1.0, 2.0]]
    """
    return _lyapunov(False, A, Q, C, E)


@twin_of(lyap)
def dlyap(A: Matrix, Q: Matrix, C: Matrix = None, E: Matrix = None) -> Array:
    """Solve a discrete-time Lyapunov equation, or with three matrices a Stein equation.

    ``dlyap(A, Q)`` and ``dlyap(A, Q, None, E)`` solve :math:`A X A^H - E X E^H + Q = 0`, and
    ``dlyap(A, B, C)`` solves :math:`A X B - X + C = 0`.

    Examples
    --------
    >>> pyricc.dlyap(0.5, 3).tolist()
    [[4.0]]
    """
    return _lyapunov(True, A, Q, C, E)


@documented
def sylvester(A: Matrix, B: Matrix, C: Matrix, *, L: Matrix = None, M: Matrix = None) -> Array:
    """Solve the Sylvester equation :math:`A X M + L X B = C`.

    Parameters
    ----------
    A : (n, n) array_like
        The matrix on the left.
    B : (m, m) array_like
        The matrix on the right.
    C : (n, m) array_like
        The right-hand side.
    L : (n, n) array_like, optional
        By default I.
    M : (m, m) array_like, optional
        By default I.

    Returns
    -------
    (n, m) ndarray
        The solution X.

    Raises
    ------
    $linear_errors

    Notes
    -----
    The solver is the Hessenberg-Schur method, or that of Bartels and Stewart [1]_.
    $exact

    References
    ----------
    $bartels

    Examples
    --------
    >>> pyricc.sylvester([[1, 0], [0, 3]], 1, [[4], [4]]).tolist()
    [[2.0], [1.0]]
    """
    return solve_linear(False, SYLVESTER, (A, B, C, L, M), -1)


@documented
def lyapchol(A: Matrix, B: Matrix, E: Matrix = None) -> Array:
    """Find the Cholesky factor of the solution of :math:`A X E^H + E X A^H + B B^H = 0`.

    Parameters
    ----------
    $A_B
    $E

    Returns
    -------
    (n, n) ndarray
        The upper triangular R with :math:`X = R^H R`.

    Raises
    ------
    $stable_errors

    Notes
    -----
    R keeps the digits of its small singular values [1]_. R'R is within 1e-10 of X in norm, or there
    is an `AccuracyWarning`.

    References
    ----------
    .. [1] S. J. Hammarling, "Numerical solution of the stable, non-negative definite Lyapunov
       equation", *IMA Journal of Numerical Analysis* 2(3), 1982.

    Examples
    --------
    >>> pyricc.lyapchol(-2, 4).tolist()
    [[2.0]]
    """
    return solve_linear(False, GRAMIAN, (A, B, E))


@twin_of(lyapchol)
def dlyapchol(A: Matrix, B: Matrix, E: Matrix = None) -> Array:
    """Find the Cholesky factor of the solution of :math:`A X A^H - E X E^H + B B^H = 0`.

    Examples
    --------
    >>> pyricc.dlyapchol(0, 3).tolist()
    [[3.0]]
    """
    return solve_linear(True, GRAMIAN, (A, B, E))


def solve_linear(
    discrete: bool,
    solver: Solver,
    values: tuple[Matrix, ...],
    sign: int = 1,
    algorithm: int = 0,
) -> Array:
    """AXM + LXB + sign C = 0, or AXB - LXM + sign C = 0, for the values A, B, C, L and M. Without
    B, (B, M) is (A', L')."""
    request, records, largest_error = solver.run(values, discrete, sign, algorithm)
    fields, _, stack = request
    if largest_error > WARNING_LEVEL:
        judge(solver, request, records)
    X = _core.unpack(
        records, LinearHeader.LENGTH, stack, fields.n, fields.n if solver is GRAMIAN else fields.m
    )
    return unembed(X) if fields.embedded else X


def _lyapunov(discrete: bool, A: Matrix, Q: Matrix, C: Matrix, E: Matrix) -> Array:
    # Beside a 0x0 second argument, an n x 0 C is that of the Sylvester form.
    if C is None or (is_default("C", C) and (as_array("Q", Q).shape != (0, 0) or not np.size(A))):
        return solve_linear(discrete, LYAPUNOV, (A, None, Q, E, None))
    if not is_default("E", E):
        raise InputError("C must be None or [] when E is given: the Sylvester form has no E")
    return solve_linear(discrete, SYLVESTER, (A, Q, C, None, None))


def linear_fields(plan: Plan, discrete: bool) -> Fields:
    if plan.present[_B]:
        return Fields.of(Equation.SYLVESTER, plan, discrete)
    return Fields.of(Equation.LYAPUNOV, plan, discrete, m=plan.doubling * plan.sizes["n"])


@functools.lru_cache(maxsize=256)
def _linear_job(plan: Plan, discrete: bool, sign: int, algorithm: int) -> tuple[Fields, Job]:
    fields = linear_fields(plan, discrete).changed(negates_c=sign < 0, algorithm=algorithm)
    return fields, fields.job


@functools.lru_cache(maxsize=256)
def _gramian_job(plan: Plan, discrete: bool, *_: int) -> tuple[Fields, Job]:
    fields = Fields.of(Equation.GRAMIAN, plan, discrete)
    return fields, fields.job


def judge(solver: Solver, request: Request, records: Array) -> None:
    """Raise for the first failure, or warn of the worst accuracy."""
    failed = records[:, LinearHeader.STATUS] != 0
    k = failed.argmax() if failed.any() else records[:, LinearHeader.ERROR].argmax()
    index, record, one = slice_index(k, request.stack), records[k], request.one(k)
    names, matrices = tuple(slot.name for slot in solver.signature.slots), one.matrices()
    slots = zip(names, SCHEMAS[one.fields.equation].slots, strict=True)
    given = {name: matrices[slot.name] for name, slot in slots if slot.name in matrices}
    try:
        if record[LinearHeader.STATUS] == Status.INPUT_NOT_FINITE:
            name = names[int(record[LinearHeader.ARGUMENT]) - 1]
            raise not_finite(name, given[name])
        if "E" in given and (solver is GRAMIAN or not one.fields.discrete):
            require_invertible(given["E"])
        if failed[k]:
            raise explain(one, record, Caller(names))
    except ValueError as error:
        raise name_slice(error, index) from None
    what = ("R'R" if solver is GRAMIAN else "X") + (f" of slice {entry(index)}" if index else "")
    warn_if_inaccurate(record[LinearHeader.ERROR], what)


LYAPUNOV, SYLVESTER = lyapunov_solver(), sylvester_solver()
GRAMIAN = Solver(Signature(*PLANT.slots, stacks=True), _gramian_job)

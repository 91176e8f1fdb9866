"""The H-infinity Riccati equations, in continuous and in discrete time."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from .._docstrings import documented, twin_of
from .._errors import WARNING_LEVEL, ConvergenceError, InputError, Witness
from .._inputs.arrays import Array, Matrix, adjoint, hermitian
from .._inputs.options import DEFAULTS, METHODS, Options, checked_options
from .._inputs.request import Request, request_for
from .._inputs.signatures import Default, Signature, Slot
from .._results import records
from .._results.callers import GAME, Caller
from .._results.diagnosis import why_no_game
from .._results.evidence import negative_direction
from .._results.solution import Solution
from .._results.verdicts import judge
from .._vocabulary import RiccatiHeader

_CALLER = Caller(wording=GAME, marginal="")
# A factor on B1 that makes gamma just a little larger.
_WEAKER = 1 - 2.0**-20
_SIGNATURE = Signature(
    Slot("A", "nn"),
    Slot("B1", "nq", Default.EMPTY),
    Slot("B2", "nm", Default.EMPTY),
    Slot("C", "pn", Default.EMPTY),
)


class GameSolution(Solution):
    """`gain` gives the best control u = -Kx, `disturbance_gain` the worst disturbance w = Lx."""

    def __init__(self, request: Request, found: Array, disturbances: int, controls: int) -> None:
        super().__init__(request, found)
        both = self.gain
        self.disturbance_gain = -both[:disturbances]
        self.__dict__["gain"] = both[disturbances : disturbances + controls]

    @property
    def _derivative(self) -> Any:
        raise InputError(
            "an H-infinity solution has no derivatives. Those of care or dare serve, "
            "with B = [B1 B2], Q = C'C and R = diag(-I, I)"
        )


@documented
def hinf_care(
    A: Matrix,
    B1: Matrix,
    B2: Matrix,
    C: Matrix,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    refine: bool = True,
) -> GameSolution:
    """Solve the H-infinity Riccati equation for its stabilizing, semidefinite X.

    .. math:: X A + A^H X - X (B_2 B_2^H - B_1 B_1^H) X + C^H C = 0

    Parameters
    ----------
    A : (n, n) array_like
        The state matrix.
    B1 : (n, q) array_like
        The input matrix of the disturbances, divided by gamma.
    B2 : (n, m) array_like
        That of the controls.
    C : (p, n) array_like
        The matrix of the errors.
    tol : float, optional
        Stop when the squared norm of B1'Z is below it, and not when X no longer changes.
    max_iter : int, optional
        The most terms of the sum.
    refine : bool, optional
        False returns the last partial sum.

    Returns
    -------
    Solution
        Its ``gain`` is B2'X, its ``disturbance_gain`` B1'X, and its ``history`` has each
        partial sum.

    Raises
    ------
    $riccati_errors

    Notes
    -----
    The method [1]_ adds up the solutions Z of ordinary regulator equations. Near the best gamma the
    sums creep. Then the limit is found directly, unless `tol`, `max_iter` or `refine` asks for the
    paper's own iterates. If there is no such X, the cause is "not_positive".

    References
    ----------
    .. [1] A. Lanzon, Y. Feng, B. D. O. Anderson and M. Rotkowitz, "Computing the positive
       stabilizing solution to algebraic Riccati equations with an indefinite quadratic term via a
       recursive method", *IEEE Transactions on Automatic Control* 53(10), 2008.

    Examples
    --------
    >>> pyricc.hinf_care(-1, 1, 2, 1).X.round(4).tolist()
    [[0.3333]]
    """
    options = checked_options(refine=refine, tol=tol, max_iter=max_iter)
    A, B1, B2, C = _SIGNATURE.matrices(A, B1, B2, C)
    request = _request(False, A, B1, B2, C, options).changed(method=METHODS.index("recursive"))
    found, largest_error = records.solve(request)
    if largest_error > WARNING_LEVEL:
        judge(request, found, _CALLER)
    return GameSolution(request, found, B1.shape[1], B2.shape[1])


@twin_of(hinf_care)
def hinf_dare(A: Matrix, B1: Matrix, B2: Matrix, C: Matrix) -> GameSolution:
    """Solve the discrete H-infinity Riccati equation, if it has a saddle point.

    That is `dare` with B = [B1 B2], Q = C'C and R = diag(-I, I), whose X must be semidefinite and
    leave I - B1'XB1 positive definite. The control sees the state, but not the disturbance.

    Returns
    -------
    Solution
        Its ``gain`` gives the control u = -Kx, and its ``disturbance_gain`` the worst disturbance
        w = Lx.

    Notes
    -----
    Every gamma below the least is refused with the cause "not_positive", so that one can bisect.

    Examples
    --------
    >>> pyricc.hinf_dare(0, 0.5, 1, 1).X.tolist()
    [[1.0]]
    """
    A, B1, B2, C = _SIGNATURE.matrices(A, B1, B2, C)
    try:
        return _saddle_point(A, B1, B2, C)
    except ConvergenceError:
        # X is infinite at some levels, which are refused if a weaker disturbance is too strong.
        with contextlib.suppress(ConvergenceError):
            _saddle_point(A, _WEAKER * B1, B2, C)
        raise


def _saddle_point(A: Array, B1: Array, B2: Array, C: Array) -> GameSolution:
    request, q = _request(True, A, B1, B2, C, DEFAULTS), B1.shape[1]
    found, largest_error = records.solve(request)
    if found[0, RiccatiHeader.STATUS]:
        raise why_no_game(request, found[0], _CALLER)
    solution = GameSolution(request, found, q, B2.shape[1])
    margin = hermitian(np.eye(q) - adjoint(B1) @ solution.X @ B1)
    values, vectors = np.linalg.eigh(np.nan_to_num(margin))
    for direction in negative_direction(solution.X), vectors[:, values <= 0]:
        if direction.any():
            raise why_no_game(request, found[0], _CALLER, Witness(direction=direction))
    if largest_error > WARNING_LEVEL:
        judge(request, found, _CALLER)
    return solution


def _request(discrete: bool, A: Array, B1: Array, B2: Array, C: Array, options: Options) -> Request:
    # C enters as the cross term of inputs that have no effect, so that C'C is never rounded.
    B = np.hstack([B1, B2, np.zeros(C.T.shape)])
    S = np.hstack([np.zeros(B1.shape), np.zeros(B2.shape), adjoint(C)])
    R = np.diag(np.repeat([-1.0, 1.0, -1.0], [B1.shape[1], B2.shape[1], len(C)]))
    return request_for(discrete, (A, B, 0.0, R, S, None, None, None), options)

"""Linear-quadratic regulators, with MATLAB's inputs and outputs."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from scipy.linalg.lapack import dpotrf

from .._docstrings import documented, twin_of
from .._equations.riccati import solve
from .._errors import CallError, InputError, warn
from .._inputs.arrays import Array, Matrix, adjoint, as_array, hermitian, in_double, split_row
from .._inputs.options import DEFAULTS, checked_options
from .._inputs.request import riccati_signature
from .._inputs.signatures import Default, Signature, Slot
from .._models.reading import explicit, read_states
from .._models.systems import Model, System
from .._results.callers import Caller
from .._results.evidence import is_semidefinite
from .._results.records import riccati_solver
from .._results.solution import Solution
from .._vocabulary import Mode
from .dual_problems import solved_dual
from .forms import Form, takes, takes_as, weight_signature
from .holds import twofold
from .integrators import blaming_integrators, with_integrators
from .sampling import sample_time, solved_on_samples

Regulator = tuple[Array, Array, Array]

CALLER = Caller(("A", "B", "Q", "R", "N", "E", "G", "x0"))
LQR, DLQR = Form("lqr", False, "AB"), Form("dlqr", True, "AB")
_SOLVER = riccati_solver(riccati_signature(CALLER.names, stacks=True, lazy=True))
_SAMPLED = Signature(
    *riccati_signature(CALLER.names).slots[:4],
    Slot("N", "nm", Default.ZERO, Mode.FILL),
    Slot("E", "nn", Default.ABSENT),
    stacks=True,
)


@overload
def lqr(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix = ..., N: Matrix = ..., *, marginal: bool = ...
) -> Regulator: ...
@overload
def lqr(
    sys: System, /, Q: Matrix, R: Matrix = ..., N: Matrix = ..., *, marginal: bool = ...
) -> Regulator: ...
@documented
@takes("A, B, Q, R=None, N=None, *, marginal=False")
def lqr(*args: Matrix, marginal: bool = False, **named: Matrix) -> Regulator:
    r"""Design the linear-quadratic regulator u = -Kx for ``x' = Ax + Bu``.

    It minimizes :math:`\int_0^\infty (x^T Q x + u^T R u + 2 x^T N u) \, dt`. In ``lqr(sys, Q, R,
    N)`` a model stands for A and B, and one with a sample time gets the discrete regulator.

    Parameters
    ----------
    $A_B
    $weights
    $N
    $marginal

    Returns
    -------
    $regulator

    Raises
    ------
    $riccati_errors

    Notes
    -----
    S is the X of `care` or `dare`, and has its accuracy. The design is that of [1]_.

    References
    ----------
    $franklin

    Examples
    --------
    >>> K, S, P = pyricc.lqr([[0, 1], [0, 0]], [[0], [1]], [[1, 0], [0, 2]], 1)
    >>> K.tolist()
    [[1.0, 2.0]]
    """
    return regulator(*LQR.bind(args, named), marginal)


@twin_of(lqr)
@takes_as(lqr)
def dlqr(*args: Matrix, marginal: bool = False, **named: Matrix) -> Regulator:
    r"""Design the linear-quadratic regulator u = -Kx for ``x[k + 1] = Ax[k] + Bu[k]``.

    It minimizes :math:`\sum_k (x^T Q x + u^T R u + 2 x^T N u)`. In ``dlqr(sys, Q, R, N)`` a model
    stands for A and B.

    Examples
    --------
    >>> pyricc.dlqr(2, 1, 0, 1)[0].tolist()
    [[1.5]]
    """
    return regulator(*DLQR.bind(args, named), marginal)


@twin_of(lqr)
def lqi(
    sys: System, Q: Matrix, R: Matrix = None, N: Matrix = None, *, marginal: bool = False
) -> Regulator:
    """Design a regulator with integral action, ``u = -K [x; xi]``.

    The state xi is the integral of r - y, or its forward Euler sum in discrete time. Below, n
    counts both x and xi.

    Parameters
    ----------
    $sys

    Examples
    --------
    >>> plant = scipy.signal.StateSpace(0, 1, 1, 0)
    >>> pyricc.lqi(plant, [[2, 0], [0, 1]], 1)[0].tolist()
    [[2.0, -1.0]]
    """
    plant = read_states(sys)
    model = with_integrators(plant)
    Q, R, N = _cost(model.B.shape, "states and integrators").matrices(Q, R, N)
    with blaming_integrators(plant):
        return regulator(model.discrete, [model.A, model.B, Q, R, N, model.E], marginal)


@twin_of(lqr)
def lqry(
    sys: System, Q: Matrix, R: Matrix = None, N: Matrix = None, *, marginal: bool = False
) -> Regulator:
    """Design the regulator u = -Kx for a cost on the outputs y = Cx + Du.

    It minimizes the integral, or the sum, of :math:`y^T Q y + u^T R u + 2 y^T N u`.

    Parameters
    ----------
    $sys
    Q : (p, p) array_like
        The weight of the outputs.
    N : (p, m) array_like, optional
        The cross term. By default zero.

    Examples
    --------
    >>> pyricc.lqry(scipy.signal.StateSpace(0, 1, 3, 0), 1, 1)[0].tolist()
    [[3.0]]
    """
    model = read_states(sys)
    Q, R, N = _cost(model.D.shape, "outputs").matrices(Q, R, N)
    A, B, C, D, E = (M if M is None else adjoint(M) for M in model[:5])
    values = [A, C, B, Q, R, N if N.any() else None, E, D if model.D.any() else None]
    solution = Solution(*solved_dual(model.discrete, values, marginal, CALLER))
    return _as_regulator(solution, solution._request.matrices()["R"], model.E, CALLER)


@overload
def lqrd(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, Ts: float, *, marginal: bool = ...
) -> Regulator: ...
@overload
def lqrd(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix, Ts: float, *, marginal: bool = ...
) -> Regulator: ...
@overload
def lqrd(sys: System, /, Q: Matrix, R: Matrix, Ts: float, *, marginal: bool = ...) -> Regulator: ...
@twin_of(lqr)
@takes("A, B, Q, R, N=None, Ts=None, *, marginal=False")
def lqrd(*args: Any, marginal: bool = False, **named: Any) -> Regulator:
    """Design the sampled regulator ``u[k] = -Kx[k]`` for a continuous plant and the cost of `lqr`.

    The call is ``lqrd(A, B, Q, R, [N,] Ts)`` or ``lqrd(sys, Q, R, [N,] Ts)``. The poles are those
    of the sampled loop. Stacks of matrices give stacks of results, as in `lqr`.

    Parameters
    ----------
    Ts : float
        How long each input is held.

    Notes
    -----
    The samples are taken in twice the working precision if rounding them may move K or S by 1e-10,
    and there is a warning if it still may.

    Examples
    --------
    >>> pyricc.lqrd(0, 1, 1, 1, 0.1)[0].round(4).tolist()
    [[0.952]]
    """
    is_last = "Ts" not in named and bool(args)
    if is_last:
        *first, named["Ts"] = args
        args = tuple(first)
    step = named.pop("Ts", None)
    try:
        discrete, (A, B, Q, R, N, E) = LQR.bind(args, named)
    except TypeError:
        raise CallError("call lqrd(A, B, Q, R, [N,] Ts) or lqrd(sys, Q, R, [N,] Ts)") from None
    if discrete:
        raise InputError("sys must be continuous for lqrd; lqr takes a sampled one")
    if is_last and "R" not in named and R is None and (not args or args[-1] is not None):
        warn(
            "the last argument of lqrd is taken for Ts, which leaves no R, so R = I. Call "
            "lqrd(A, B, Q, R, Ts), or name the sample time: Ts=..."
        )
    given, step = (A, B, Q, R, N, E), sample_time(step)
    matrices, stack = _SAMPLED.matrices(*given), _SAMPLED.plan(given).stack
    if not stack:
        return _sampled_regulator(matrices, step, marginal)
    n, m = matrices[1].shape[-2:]
    kind = np.result_type(*(M for M in matrices if M is not None))
    K, S = (np.empty((*stack, rows, n), kind) for rows in (m, n))
    poles = np.empty((*stack, n), complex)
    matrices = [M if M is None else np.broadcast_to(M, stack + M.shape[-2:]) for M in matrices]
    for index in np.ndindex(stack):
        own = [M if M is None else M[index] for M in matrices]
        K[index], S[index], poles[index] = _sampled_regulator(own, step, marginal, index)
    return K, S, poles


def _sampled_regulator(
    matrices: list[Any], step: float, marginal: bool, index: tuple[int, ...] = ()
) -> Regulator:
    A, B, Q, R, N, E = matrices
    n, rates = len(A), twofold(np.block([[Q, N], [adjoint(N), R]]))
    plant = explicit(Model(A, B, A[:0], B[:0], E, 0.0), "sys").twofold()
    unsampled = *np.hsplit(plant[0], [n]), Q, R, N
    found = solved_on_samples(
        lambda hold: hold.sampled(plant, rates), unsampled, step, marginal, CALLER, index
    )
    solution = Solution(*found)
    K, S, poles = _as_regulator(solution, solution._request.matrices()["R"], None, CALLER)
    return K[:, :n].copy(), S[:n, :n].copy(), poles[:n]


def regulator(
    discrete: bool, values: list[Matrix], marginal: bool, caller: Caller = CALLER
) -> Regulator:
    """For the values A, B, Q, R, N and E."""
    A, B, Q, R, N, E = values
    options = DEFAULTS if marginal is False else checked_options(marginal=marginal)
    solution = solve(discrete, (A, B, Q, R, N, E, None, None), options, _SOLVER, caller)
    return _as_regulator(solution, R, E, caller)


def _as_regulator(solution: Solution, R: Matrix, E: Matrix, caller: Caller) -> Regulator:
    X, poles, K = solution
    if not _is_plainly_positive(R) and isinstance(solution, Solution):
        _warn_unless_minimum(solution, caller)
    if E is not None:
        E = np.atleast_2d(in_double(as_array("E", E)))
        X = hermitian(adjoint(E) @ X @ E)
    return K, X, poles


def _is_plainly_positive(R: Matrix) -> bool:
    """A test that is quick for the usual R."""
    if type(R) is np.ndarray:
        if R.size == 1:
            return R.item().real > 0
        return R.ndim == 2 and R.size > 0 and R.dtype.kind in "fi" and dpotrf(R)[1] == 0
    return R is None or (isinstance(R, int | float) and R > 0)


def _warn_unless_minimum(solution: Solution, caller: Caller) -> None:
    request = solution._request
    shapes = request.fields.shapes().values()
    _, B, _, R, *_ = split_row(request.packed, shapes, request.fields.embedded)
    X = solution.X.reshape(len(B), request.order, request.order)
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(R + request.fields.discrete * adjoint(B) @ X @ B)
    if not all(map(is_semidefinite, weights)):
        what = "{R} + B'SB" if request.fields.discrete else "{R}"
        warn(
            caller.says(
                f"the gain does not minimize the cost, since {what} has a negative eigenvalue"
            )
        )


def _cost(sizes: tuple[int, ...], weighted: str) -> Signature:
    return weight_signature("km", sizes, f"{weighted} of the model", "inputs of the model")

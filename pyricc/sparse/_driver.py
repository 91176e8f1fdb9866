"""The way through for every sparse equation: iterate, stabilize, settle, compress, verify."""

from __future__ import annotations

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError, warn
from .._fortran.limits import WORK_PER_ENTRY, has_room
from .._fortran.threads import serial_blas
from .._inputs.arrays import Array
from .._inputs.options import checked_options
from .._progress import falling
from .._results.trace import Attempt
from ._compression import as_given, compress
from ._convergence import MOST_STEPS, Convergence
from ._dense import by_dense_solver
from ._equation import Equation
from ._loop import Loop
from ._results import LowRankSolution
from ._stability import has_stable_blocks, stabilize

# The dense solver takes a model of up to the first order at once, and of up to the second when the
# iteration fails. That takes about a minute.
_SMALL_ORDER, _LARGEST_DENSE = 64, 2500
# Before the dense solver takes over, so many steps are spent on looking for a reason not to.
_BRIEF_SEARCH = 60
# NumPy and SciPy each bring a BLAS, whose idle threads spin and keep the other's waiting. SciPy's
# are worth that only to a factorization of so many multiplications.
_WORTH_THREADS = 1e9
# The shares of the tolerance that the iteration and the compression may use.
_ITERATED, _DROPPED = 0.5, 0.25
# An error may be this many times the tolerance without being worth more columns.
_SPARE = 100
# A converged Z with a larger residual and error than this is made of rounding.
_MEANINGLESS = 1e-3
_PROMISED_ERROR = 1e-6
_EPS = np.finfo(float).eps


class Goals(NamedTuple):
    """For the residual and for the error. A caller who gives an `error` gets every column of Z."""

    tol: float
    max_iter: int | None = None
    error: float | None = None

    @property
    def promised(self) -> float:
        return max(self.tol, _PROMISED_ERROR)


class _Found(NamedTuple):
    Z: Array
    gain: Array
    residual: float = np.inf
    error: float = np.inf
    is_stable: bool = False

    def meets(self, goals: Goals) -> bool:
        return self.is_stable and self.residual <= goals.tol and self.error <= goals.promised


def solve(
    equation: Equation, tol: float, max_iter: int | None, progress: bool, error: float | None = None
) -> LowRankSolution:
    options = checked_options("auto", True, True, False, False, None, tol, max_iter)
    goals = Goals(1e-10 if options.tol is None else options.tol, options.max_iter, error)
    n = len(equation.B) - len(equation.parts.algebraic)
    doubles = n * (WORK_PER_ENTRY * n + 4 * len(equation.B))
    may_be_dense = n <= _LARGEST_DENSE and not goals.max_iter and has_room(doubles)
    history: list[float] = []
    found, method = _Found(equation.B, equation.B), "adi"
    with falling("residual", progress) as report, np.errstate(all="ignore"):
        try:
            if n > _SMALL_ORDER:
                steps = Convergence(equation, Loop(equation), goals.max_iter, report)
                history, is_large = steps.history, steps.main.loop.fill.work > _WORTH_THREADS
                with nullcontext() if is_large else serial_blas:
                    found = _iterate(equation, goals, may_be_dense, steps)
        except ConvergenceError:
            if not may_be_dense:
                raise
        if n <= _SMALL_ORDER or (may_be_dense and not found.meets(goals)):
            (Z, gain), method = by_dense_solver(equation, goals.tol), "dense"
            residual = equation.gain_and_residual(Z)[1]
            found = _Found(Z, gain, residual, max(min(residual, goals.tol), n * _EPS), True)
        report(len(history), found.residual)
    if not found.meets(goals):
        warn(_shortfalls(equation, found, goals, history if method == "adi" else []))
    rows = equation.parts.rows
    Z = found.Z[np.argsort(rows)] if (np.diff(rows) != 1).any() else found.Z
    K = None if equation.is_lyapunov else found.gain
    solution = LowRankSolution(Z, K, found.residual, tuple(history), method)
    vars(solution)["_error"] = found.error
    vars(solution)["trace"] = _trace(solution, n > _SMALL_ORDER, found.meets(goals))
    return solution


def _iterate(equation: Equation, goals: Goals, may_be_dense: bool, steps: Convergence) -> _Found:
    main, loop, history = steps.main, steps.main.loop, steps.history
    if may_be_dense:
        steps.most_columns = 2 * (len(loop.B) - len(loop.algebraic))
    if not equation.is_lyapunov:
        main.new_probe()
    goal = _ITERATED * max(goals.tol, _EPS)
    converged = steps.reach(goal)
    # Whatever has kept the iteration from converging may be an unstable mode.
    if equation.is_lyapunov and not converged:
        main.new_probe()
    if may_be_dense and not converged:
        stabilize(main, _BRIEF_SEARCH)
        raise ConvergenceError("X has no thin factor")
    is_cut_short = not converged and len(history) == goals.max_iter
    # The probe is mostly near its end already. If not, the structure may spare it the rest.
    is_stable = not is_cut_short and (
        stabilize(main, 2) or has_stable_blocks(equation) or stabilize(main, MOST_STEPS)
    )
    main.probe_size = 0.0
    before = np.inf
    while True:
        if converged:
            error = steps.settle(goals.error or goals.promised)
        else:
            error = sum(steps.errors_since(3 * len(history) // 4))
        if main.has_diverged:
            raise ConvergenceError("the iteration diverged, as it does on a very unstable model")
        loop.kept.clear()
        found = _thin_factor(equation, steps, goals, goal, error)
        residual = found.residual
        # In discrete time, the residual that is tracked is a multiple of the true one.
        if residual <= goals.tol or not converged or not residual < before / 2:
            return found._replace(is_stable=is_stable)
        before, goal = residual, goal * max(min(0.1, _ITERATED * goals.tol / residual), 1e-4)
        converged = steps.reach(min(goal, main.size / 10))


def _thin_factor(
    equation: Equation, steps: Convergence, goals: Goals, goal: float, error: float
) -> _Found:
    """Z with its gain and its true residual."""
    main, loop, thin = steps.main, steps.main.loop, _Found(equation.B, equation.B)
    tolerable = max(goals.promised, 2 * error)
    if goals.error is None:
        tol = goal / _ITERATED
        allowed = _DROPPED * tol * main.constant, _DROPPED * min(max(error, _SPARE * tol), 1.0)
        Z = compress(loop, main.Zt, steps.ports, *allowed)
        gain, residual = equation.gain_and_residual(Z)
        thin = _Found(Z, gain, residual, error + steps.lost_in(Z, gain))
        if (residual <= goals.tol and thin.error <= tolerable) or not has_room(main.Zt.size):
            return thin
    # Compressing mixes columns, whose sizes may be far apart in a stiff model.
    Z = as_given(loop, main.Zt)
    whole = _Found(Z, *equation.gain_and_residual(Z), error)
    is_better = whole.residual <= max(goals.tol, thin.residual / 10) or thin.error > tolerable
    return whole if is_better else thin


def _trace(solution: LowRankSolution, has_iterated: bool, is_done: bool) -> tuple[Attempt, ...]:
    outcome = "converged" if is_done else "short"
    last = Attempt(solution.method, 53, 0, solution._error, outcome, solution.method, "none", 0)
    adi = last._replace(method="adi", start="adi", iterations=solution.iterations)
    if solution.method == "adi":
        return (adi,)
    return (adi._replace(error_estimate=np.inf, outcome="rejected"),) * has_iterated + (last,)


def _shortfalls(equation: Equation, found: _Found, goals: Goals, history: list[float]) -> str:
    loop, result = ("A", "X") if equation.is_lyapunov else ("the closed loop", "the gain")
    faults = [] if found.is_stable else [f"{loop} could not be shown to be stable"]
    if not found.residual <= goals.tol:
        why = _why(history, goals.max_iter, goals.tol, min(found.residual, found.error))
        faults.append(f"the residual is {found.residual:.1e}, not tol = {goals.tol:.1e}: {why}")
    elif not found.error <= goals.promised:
        faults.append(
            f"{result} may have a relative error of {found.error:.1e}, although the residual is "
            "within tol. A smaller tol or a larger max_iter helps, unless the model is too stiff"
        )
    return ", and ".join(faults)


def _why(history: list[float], max_iter: int | None, tol: float, shortfall: float) -> str:
    if len(history) == max_iter:
        return f"max_iter = {max_iter} ended the iteration. Raise it"
    if not history or history[-1] <= max(tol, _EPS):
        if history and not shortfall < _MEANINGLESS:
            raise ConvergenceError(
                "X is too ill-conditioned for a factor in double precision, as it is when few "
                "inputs have to stabilize many modes. Add inputs, or reduce the model and use the "
                "dense solver"
            )
        return (
            "rounding Z to double precision leaves that much in so stiff a model. Raise tol, "
            "and see error_estimate"
        )
    return (
        "X has no factor that is thin enough, as happens with lightly damped models. Raise tol, "
        "or max_iter"
    )

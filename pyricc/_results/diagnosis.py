"""Why an equation was not solved. None of this runs unless it was not."""

from functools import partial, reduce
from typing import Any

import numpy as np

from .._errors import (
    ConvergenceError,
    InputError,
    NoSolutionError,
    UnsuitableMethodError,
    Witness,
    blame,
    listing,
    no_solution,
    out_of_range,
    show,
    traced,
)
from .._inputs.arrays import Array, adjoint, value_fault
from .._inputs.options import METHODS
from .._inputs.request import NAMES, Fields, Request, request_for
from .._vocabulary import Equation, Obstacle, RiccatiHeader, Status
from . import records
from .callers import PLAIN, Caller
from .evidence import Evidence, find_obstacle, negative_direction
from .history import replay
from .modes import distinct, name_modes, singular_e
from .poles import critical_pair, eigenvalues, not_stable, unselected_modes
from .trace import retrace

_CANNOT_BEGIN = {
    Status.SINGULAR_A: "it inverts A (or A - B R^-1 S'), which is singular",
    Status.SINGULAR_R: "it inverts R, which is singular",
    Status.INDEFINITE_WEIGHTS: "it factors Q and B R^-1 B', and one of them is indefinite",
}
_GAVE_UP = {
    Status.NO_CONVERGENCE: "did not converge in {iterations} iterations",
    Status.BREAKDOWN: "broke down on a singular or overflowing matrix",
    Status.QR_FAILED: "failed: the QR iteration did not converge",
    Status.EXCHANGE_FAILED: "failed: eigenvalues were too close to be reordered",
    Status.SPLIT_PAIR: "could not tell the stable eigenvalues from the others",
    Status.SINGULAR_U11: "found a basis from which X cannot be recovered",
}
_ENDS = {
    Status.FINITE_ESCAPE: "the solution escapes to infinity",
    Status.OVERFLOW: "the solution grows beyond the range of double precision",
    Status.BREAKDOWN: "the solution grows beyond the range of double precision",
    Status.SINGULAR_R: "R + B'XB becomes singular",
}
_GAME = "If that is an H-infinity level, it is infeasible: raise gamma."
# By the weight that lets the cost be negative.
_NEGATIVE = {
    "R": f", since {{R}} has a negative eigenvalue. {_GAME}",
    "G": f", since {{G}} has a positive eigenvalue. Make that smaller. {_GAME}",
    "Q": ", since {Q} has a negative eigenvalue. Make that smaller in size.",
    "S": ": the cross term {S} is too large beside {Q} and {R}. Make it smaller, or them larger.",
}


def explain(
    request: Request, record: Array, caller: Caller = PLAIN, when: float | None = None
) -> Exception:
    """The exception for the failed record of one problem, of any kind. A horizon or a period has a
    `when`: the step or the time at which it has ended."""
    fields, status = request.fields, record[RiccatiHeader.STATUS]
    if status == Status.UNKNOWN_START:
        return RuntimeError("a plan names a start that fortran/start/starts.f90 has no case for")
    if fields.is_cyclic and status == Status.OVERFLOW:
        return out_of_range("the solution or the gain")
    if fields.degree and (status == Status.SINGULAR_R or not fields.is_cyclic):
        return _why_a_sweep_ends(status, when or 0.0)
    if fields.is_cyclic:
        return _why_no_periodic_flow(request) if fields.degree else _why_no_period(request, status)
    if when is not None:
        return _why_it_ends(request, status, when)
    if fields.equation != Equation.RICCATI:
        return traced(_why_not_linear(request, status, caller), partial(retrace, request))
    return traced(_why_not_riccati(request, record, caller), partial(retrace, request))


def cause_of(error: Exception) -> str:
    """What errors="mask" reports in its place."""
    if isinstance(error, InputError):
        return "bad_input"
    return getattr(error, "cause", "no_convergence")


def _why_not_riccati(request: Request, record: Array, caller: Caller) -> Exception:
    status = Status(int(record[RiccatiHeader.STATUS]))
    fields = request.fields
    method = METHODS[fields.method]
    if fault := input_fault(request, status, int(record[RiccatiHeader.ARGUMENT]), caller):
        return fault
    if status == Status.OVERFLOW:
        return out_of_range("the solution or the gain")
    best_effort = request.by_default_method()
    if best_effort.fields == fields:
        return _why_none(request, status, caller)
    other = records.solve(best_effort)[0][0]
    if other[RiccatiHeader.STATUS] != Status.SUCCESS:
        why_not = why_no_game if method == "recursive" else _why_not_riccati
        return why_not(best_effort, other, caller)
    if status == Status.NOT_POSITIVE:
        X = records.solutions(best_effort, other[None])
        return _gamma_too_small(Witness(direction=negative_direction(X, 0.0)))
    if status in _CANNOT_BEGIN:
        able = "sign" if method.startswith("sign_") and not fields.discrete else "qz"
        return UnsuitableMethodError(
            f'method="{method}" cannot solve this problem: {_CANNOT_BEGIN[status]}. '
            f'Use method="{able}" or "auto"'
        )
    iterations = int(record[RiccatiHeader.ITERATIONS])
    able = METHODS[int(other[RiccatiHeader.METHOD])]
    what = _GAVE_UP.get(status, "ended at an X that is not the solution asked for")
    subject = f'method="{method}"'
    advice = "the default options do" if method == "auto" else 'method="auto" does'
    if method == "recursive":
        subject, advice = "the recursion", "leave tol, max_iter and refine at their defaults"
    elif able != method and other[RiccatiHeader.LIMBS] <= records.USUAL_LIMBS:
        advice += f', through "{able}"'
    return ConvergenceError(
        f"{subject} {what.format(iterations=iterations)}. The problem can be solved: {advice}",
        partial(replay, request, iterations),
    )


def why_marginal(request: Request, caller: Caller) -> Exception:
    """What a caller who has not asked for a marginal solution would be told."""
    return traced(_why_none(request, Status.ON_BOUNDARY, caller), partial(retrace, request))


def input_fault(
    request: Request, status: int, argument: int = 0, caller: Caller = PLAIN
) -> InputError | None:
    """The exception for a status that blames an argument."""
    if status in (Status.INPUT_NOT_FINITE, Status.INPUT_ASYMMETRIC):
        matrix = request.matrices()[NAMES[argument - 1]]
        return value_fault(status, caller.names[argument - 1], matrix)
    if status == Status.SINGULAR_E:
        return singular_e(caller.says("{E}"))
    if status == Status.SINGULAR_R and not request.fields.discrete:
        return blame(
            caller.says("{R}"),
            "singular",
            caller.says(
                "{R} must be invertible in continuous time, but it is singular to working "
                f"precision; {caller.wording.singular_r}"
            ),
        )
    if status == Status.BAD_SELECTION:
        return InputError("select does not pick the poles of any solution")
    if status == Status.BAD_GUESS:
        side = "anti-stabilize" if request.fields.anti else "stabilize"
        return InputError(f"x0 must {side} the closed loop, but does not; leave it out")
    return None


def _why_none(request: Request, status: int, caller: Caller) -> Exception:
    """For an algebraic or a periodic equation, on which every attempt has failed."""
    if request.fields.has_selection:
        return _why_not_selected(request)
    found, words = find_obstacle(request, status), caller.wording
    negative = found.weight and caller.says(words.negative_cost + _NEGATIVE[found.weight])
    if found.obstacle == Obstacle.NONE:
        if negative or request.fields.anti:
            return ConvergenceError(
                "no solution could be certified, and nothing shows that there is none: X may be "
                f"infinite, or too ill-conditioned. {negative}".strip()
            )
        return ConvergenceError(
            "a stabilizing solution should exist, but the problem is so ill-conditioned that none "
            f"could be certified. That can be so if an unstable mode {words.barely_controllable}"
        )
    offer = ""
    if status == Status.ON_BOUNDARY and caller.marginal:
        offer = f" Pass {caller.marginal} to accept the solution that leaves it there."
    return no_solution(*_in_words(found, request, caller, negative, offer), found.witness)


def _in_words(
    found: Evidence, request: Request, caller: Caller, negative: str, offer: str
) -> tuple[str, str]:
    """The message and the cause. `negative` says why the cost can be so, and `offer` how to ask for
    a marginal solution."""
    fields, words = request.fields, caller.wording
    nearly = ", but for rounding errors," if found.is_nearly else ""
    boundary = "unit circle" if fields.discrete else "imaginary axis"
    match found.obstacle:
        case Obstacle.IDLE_INPUT | Obstacle.FREE_INPUT:
            reason = words.idle_input if found.obstacle == Obstacle.IDLE_INPUT else words.free_input
            return f"the pencil is singular: {caller.says(reason)}", "singular_pencil"
        case Obstacle.UNCONTROLLABLE:
            how, where = words.uncontrollable, words.uncontrollable_from
            if fields.is_cyclic:
                how, where = "cannot be moved", "by any input over the period"
            goal = "anti-stabilizing" if fields.anti else "stabilizing"
            offer = f".{offer}" if offer and found.undamped == len(found.modes) else ""
            return (
                f"{name_modes(found, request)} {how}{nearly} {where}, so no {goal} solution "
                f"exists. {words.make_controllable}{offer}"
            ), "unstabilizable"
        case Obstacle.UNOBSERVABLE:
            how = words.unobservable
            if fields.is_cyclic:
                how = "is unobservable in the cost, so the optimal loop"
            return (
                f"{name_modes(found, request)}{nearly} {how} keeps it on the {boundary} and no "
                f"stabilizing solution exists. {caller.says(words.make_observable)}{offer}"
            ), "boundary"
        case Obstacle.BOUNDARY:
            return (
                f"the {'symplectic pencil' if fields.discrete else 'Hamiltonian'} has eigenvalues "
                f"on the {boundary}, at {listing(distinct(found.modes, request))}, so a pole stays "
                "on the stability boundary and no stabilizing solution exists. "
                f"{negative or caller.says(words.free_motion)}{offer}"
            ), "boundary"
    reason = "An anti-stabilizing loop would need a pole at infinity."
    if found.obstacle == Obstacle.CANCELLING_INPUTS:
        modes = listing(distinct(found.modes, request))
        reason = f"The inputs cancel one another on the mode at {modes}. {negative}".strip()
    claim = "no finite solution exists: the invariant subspace of the poles has a singular U11."
    return f"{claim} {reason}", "not_finite"


def _why_not_selected(request: Request) -> Exception:
    data, fields = request.matrices(), request.fields
    inputs = np.hstack([data["B"], data["G"]]) if fields.has_g else data["B"]
    lists = np.split(request.selection[0], 2)
    return not_selected(unselected_modes(data["A"], inputs, data["E"], fields.discrete, *lists))


def not_selected(fixed: Array) -> Exception:
    """`fixed` has the eigenvalues that belong to every solution, and were not selected."""
    if fixed.size == 0:
        return ConvergenceError(
            "no solution with the selected eigenvalues was found: U11 is singular for them or "
            "nearly so, or they cannot be told from the others. Select other ones"
        )
    return no_solution(
        "no finite solution has the selected eigenvalues: U11 is singular for them, since every "
        f"solution has the eigenvalue {show(fixed[0])}. Select that too",
        "not_finite",
        Witness(fixed),
    )


def _gamma_too_small(witness: Witness) -> Exception:
    return no_solution(
        "no positive semidefinite stabilizing solution exists: the disturbance is stronger than "
        "any control. Ask for less attenuation, which means a smaller B1",
        "not_positive",
        witness,
    )


def why_no_game(
    request: Request, failed: Array, caller: Caller, witness: Witness | None = None
) -> Exception:
    """An H-infinity equation has no stabilizing solution, or none that is a saddle point by the
    `witness`. The fault may lie with the regulator that has the controls alone."""
    data = request.matrices()
    B2 = data["B"][:, data["R"].diagonal().real > 0]
    with np.errstate(all="ignore"):
        Q = data["S"] @ adjoint(data["S"])
    if not np.isfinite(Q).all():
        return out_of_range("C'C")
    first = request_for(request.fields.discrete, (data["A"], B2, Q, None, None, None, None, None))
    record = records.solve(first)[0][0]
    if record[RiccatiHeader.STATUS] == Status.SUCCESS:
        status = int(failed[RiccatiHeader.STATUS])
        return _gamma_too_small(witness or find_obstacle(request, status).witness)
    return _why_not_riccati(first, record, caller)


def _why_no_period(request: Request, status: int) -> Exception:
    if request.fields.equation == Equation.CYCLIC:
        return _why_none(request, status, Caller(marginal=""))
    A = request.matrices()["A"]
    with np.errstate(all="ignore"):
        whole = reduce(np.matmul, np.broadcast_to(A, (request.fields.steps, *A.shape[1:]))[::-1])
    if np.isfinite(whole).all():
        values = eigenvalues(whole)
        first, second, gap = critical_pair(values, values.conj(), True)
        # Rounding scatters a triple multiplier this far.
        if gap < 1e-4:
            second = second.conjugate()
            pair = f"the multiplier {show(first)} and the conjugate of {show(second)}"
            return _not_unique(f"{pair} multiply to one", first, second)
    return ConvergenceError("A grows so much over a period that no solution could be found")


def _not_unique(relation: str, *modes: complex) -> Exception:
    return no_solution(
        f"the equation has no unique solution: {relation}, or come nearer to it than working "
        "precision can resolve for these matrices",
        "singular_operator",
        Witness(modes),
    )


def _why_no_periodic_flow(request: Request) -> Exception:
    """A numerical integration proves nothing. But with constant data a unique periodic solution
    is constant, so what rules out the algebraic equation's rules it out too."""
    data, is_linear = request.matrices(), request.fields.equation == Equation.CYCLIC_LYAPUNOV
    if all((data[name] == data[name][0]).all() for name in ("A" if is_linear else "ABQRS")):
        if is_linear:
            n, embedded = request.fields.n, request.fields.embedded
            fields = Fields(n=n, m=n, embedded=embedded, equation=Equation.LYAPUNOV)
            algebraic = Request(fields, np.r_[request.packed[0, : n * n], np.eye(n).ravel()][None])
        else:
            algebraic = request_for(False, (*(data[k][0] for k in "ABQRS"), None, None, None))
        record = records.solve(algebraic)[0][0]
        error = explain(algebraic, record) if record[RiccatiHeader.STATUS] else None
        if isinstance(error, NoSolutionError):
            return error
    reasons = (
        "two multipliers have the product one"
        if is_linear
        else "an unstable mode is uncontrollable, if the cost does not see a mode whose multiplier "
        "is on the unit circle, or if the cost is indefinite and X escapes to infinity"
    )
    return ConvergenceError(
        f"no periodic solution could be certified. There is none if {reasons}, and the integration "
        "cannot tell that from a solution that is too sensitive or changes too fast"
    )


def _why_it_ends(request: Request, status: int, when: float) -> Exception:
    """For a finite horizon in discrete time, or with constant data."""
    has_steps = request.fields.equation == Equation.TRAJECTORY
    where = f"at step {when:.0f}" if has_steps else f"by t = {when:.6g}"
    if fault := input_fault(request, status):
        return fault
    if status == Status.NO_CONVERGENCE:
        return ConvergenceError(f"an unstable mode keeps doubling from getting anywhere {where}")
    if status == Status.NOT_CERTIFIED and has_steps and _has_idle_input(request, int(when)):
        status = Status.NOT_POSITIVE
    if status == Status.NOT_CERTIFIED:
        return ConvergenceError(
            f"rounding keeps R + B'XB from being definite {where}, in every precision that was "
            "tried. Raise R, or give every unstable mode a cost in Q or the terminal weight"
        )
    return _ends_at(status, "R + B'XB", where, when, step=int(when) if has_steps else None)


def _has_idle_input(request: Request, step: int) -> bool:
    """Whether some input of that step has neither a cost nor an effect, whatever X is."""
    data = request.matrices()
    stage = [data[name][min(step, len(data[name]) - 1)] for name in "ABQR"]
    found = find_obstacle(request_for(True, (*stage, None, None, None, None)))
    return found.obstacle == Obstacle.IDLE_INPUT


def _why_a_sweep_ends(status: int, when: float) -> Exception:
    """For data that vary in continuous time."""
    where = f"at t = {when:.10g}"
    if status == Status.SINGULAR_R:
        return blame("R", "singular", f"R must be invertible, but it is singular {where}")
    if status == Status.NO_CONVERGENCE:
        return ConvergenceError(
            f"the solution changes so fast {where}, or is so sensitive, that the steps to the "
            "next of the times would be too many. If it only oscillates, give more times"
        )
    return _ends_at(status, "R", where, when, time=float(when))


def _ends_at(status: int, weight: str, where: str, when: float, **attributes: Any) -> Exception:
    """`weight` names the matrix that has to be positive definite."""
    cause = "not_finite"
    message = f"{_ENDS.get(status)} {where}; shorten the horizon, or change the weights"
    if status == Status.NOT_POSITIVE:
        cause = "not_positive"
        message = (
            f"{weight} is not positive definite {where}, so the cost has no unique minimum. Add a "
            "multiple of the identity to R there"
        )
    error = no_solution(message, cause, Witness(point=when))
    vars(error).update(attributes)
    return error


def _why_not_linear(request: Request, status: int, caller: Caller) -> Exception:
    """The caller's names are those of A, B, C, L and M."""
    given, discrete = request.matrices(), request.fields.discrete
    names = dict(zip("ABCLM", caller.names, strict=False))
    if status == Status.OVERFLOW:
        return out_of_range("the solution")
    if status == Status.UNSTABLE:
        worst, modes = not_stable(given["A"], given.get("E"), discrete)
        return no_solution(
            f"A must be stable for X to have a Cholesky factor, but it has the eigenvalue "
            f"{worst}; {'dlyap' if discrete else 'lyap'} takes an unstable A",
            "not_positive",
            Witness(modes),
        )

    def pencil(main: str, other: str) -> str:
        return f"({names[main]}, {names[other]})" if other in given else names[main]

    left = eigenvalues(given["A"], given.get("L"))
    right = eigenvalues(given["B"], given.get("M")) if "B" in given else left.conj()
    first, second, _ = critical_pair(left, right, discrete)
    other_side = pencil("B", "M") if "B" in given else pencil("A", "L") + "'"
    verb = "multiply to one" if discrete else "add up to zero"
    pair = f"{show(first)} of {pencil('A', 'L')} and the eigenvalue {show(second)} of {other_side}"
    return _not_unique(f"the eigenvalue {pair} {verb}", first, second)

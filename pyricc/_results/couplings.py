"""The results of coupled equations and of games, and why one has none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError, Witness, listing, no_solution, out_of_range, show
from .._inputs.arrays import Array, adjoint
from .._inputs.request import Request, request_for
from .._vocabulary import Equation, Obstacle, RiccatiHeader, Status
from . import horizons, records
from .callers import Caller
from .diagnosis import explain
from .evidence import find_obstacle, is_semidefinite
from .modes import name_modes, name_states


class CoupledSolution(horizons.Pair, horizons.Reported):
    """The result of coupled Riccati equations. It unpacks as ``X, gain``, and has `error_estimate`,
    `trace`, `ok` and `cause`."""

    def __repr__(self) -> str:
        return self._described("Coupled solution", X=self.X, gain=self.gain)


class _Triple(NamedTuple):
    X: Array
    poles: Array
    gain: list[Array]


class Equilibrium(_Triple, horizons.Reported):
    """The result of a Nash game. It unpacks as ``X, poles, gain``, with X and the gain by player,
    and has `error_estimate` and `trace`."""

    def __repr__(self) -> str:
        poles = listing([show(pole) for pole in self.poles]) if len(self.poles) else "none"
        return f"{self._described('Nash equilibrium', X=self.X)}\n  poles           {poles}"


def why_no_coupling(request: Request, record: Array, when: float) -> Exception:
    """The exception for the failed record of one problem."""
    fields, status = request.fields, record[RiccatiHeader.STATUS]
    if status == Status.OVERFLOW:
        return out_of_range("the solution or the gain")
    data = {
        name: np.broadcast_to(M, (fields.steps, *M.shape[1:])) if M.ndim == 3 else M
        for name, M in request.matrices().items()
    }
    data["S"] = np.broadcast_to(data["S"], data["B"].shape)
    if fields.equation == Equation.NASH:
        # Players who have one cost are one regulator.
        is_team = _are_alike(data, "QRS")
        return _of_one_mode(data, 0, fields.discrete, fields.discrete, is_team) or ConvergenceError(
            "no stabilizing Nash equilibrium was reached as the horizon grew. There may be none, "
            "as where a player's cost has no minimum, or there may be one that the horizon does "
            "not lead to"
        )
    is_linear = fields.equation == Equation.COUPLED_LYAPUNOV
    if not is_linear and (alone := _of_the_modes(data, fields.discrete)):
        return alone
    if status == Status.UNSTABLE:
        direction = np.linalg.norm(record[-fields.n :].reshape(-1, request.order), axis=0)
        return _unstable_in_mean_square(is_linear, direction)
    weights = np.block([[data["Q"], data["S"]], [adjoint(data["S"]), data["R"]]])
    is_cost = all(map(is_semidefinite, weights))
    if status == Status.NOT_POSITIVE and not is_cost:
        return no_solution(
            "the cost has no minimum: under gains that stabilize, some input lowers it without "
            "bound. Raise R",
            "not_positive",
            Witness(point=0),
        )
    if is_linear:
        return ConvergenceError(
            "the model could be shown neither to be stable in mean square nor not to be. It is at "
            "the threshold, or too ill-conditioned"
        )
    return ConvergenceError(
        "no solution that stabilizes in mean square could be certified. There is none if the jumps "
        "or the noise are too strong, if the cost does not see a motion that never dies out, or if "
        + ("some input has neither a cost nor an effect" if is_cost else "the cost can be negative")
    )


def _unstable_in_mean_square(is_linear: bool, direction: Array) -> Exception:
    grows = f"the mean square of the state ({name_states(direction)}) does not die out"
    if is_linear:
        message = f"the model is not stable in mean square, so it has no covariance: {grows}"
        return no_solution(message, "not_positive", Witness(direction=direction))
    return no_solution(
        f"no feedback stabilizes the model in mean square: whatever the inputs are, {grows}. The "
        "jumps, the noise or the losses are too strong for these actuators",
        "unstabilizable",
        Witness(direction=direction),
    )


def _are_alike(data: dict[str, Array], names: str) -> bool:
    return all((data[name] == data[name][0]).all() for name in names)


def _of_the_modes(data: dict[str, Array], discrete: bool) -> Exception | None:
    """A mode that cannot be stabilized while it lasts, even without noise, cannot be stabilized
    at all. Modes that are all alike are one mode, whose discount is the sum of a row of P."""
    P = data["P"].real
    with np.errstate(over="ignore", invalid="ignore"):
        sums, rounding = P.sum(axis=1), np.finfo(float).eps * abs(P).sum(axis=1).max()
        is_one = _are_alike(data, "ABQRS") and np.ptp(sums) <= rounding
    if is_one:
        stay = float(discrete) if abs(sums[0] - discrete) <= rounding else sums[0]
        return _of_one_mode(data, 0, stay, discrete, not (data["C"].any() or data["D"].any()))
    for k, stay in enumerate(P.diagonal()):
        where = f" while the plant stays in its mode {k}"
        if error := _of_one_mode(data, k, stay, discrete, False, where):
            return error
    return None


def _of_one_mode(
    data: dict[str, Array], k: int, stay: float, discrete: bool, is_whole: bool, where: str = ""
) -> Exception | None:
    """Mode k, which lasts with that probability or rate. If it is the whole model, it fails as the
    plain equation does. Else only an uncontrollable mode counts."""
    A, B, Q, R, S = (data[name][k] for name in "ABQRS")
    with np.errstate(over="ignore", invalid="ignore"):
        A, B = (stay**0.5 * A, stay**0.5 * B) if discrete else (A + stay / 2 * np.eye(len(A)), B)
    weights = (Q, R, S) if is_whole else (1.0, None, None)
    request = request_for(discrete, (A, B, *weights, None, None, None))
    record = records.solve(request.changed(is_trial=not is_whole))[0][0]
    if record[RiccatiHeader.STATUS] == Status.SUCCESS:
        return None
    if record[RiccatiHeader.STATUS] == Status.INPUT_NOT_FINITE:
        return out_of_range("a product of the transitions and the plant")
    if is_whole:
        return explain(request, record, Caller(marginal=""))
    found = find_obstacle(request)
    if found.obstacle != Obstacle.UNCONTROLLABLE or found.is_nearly:
        return None
    with np.errstate(all="ignore"):
        modes = found.modes / stay**0.5 if discrete else found.modes - stay / 2
    found = found._replace(modes=modes, undamped=found.undamped * (stay == discrete))
    return no_solution(
        f"no feedback stabilizes the model: {name_modes(found, request)} cannot be reached from "
        f"any input{where}",
        "unstabilizable",
        found.witness,
    )

"""Closes the loop of a trial's controller on the true plant, and measures it."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError, InputError, NoSolutionError, warn
from .._inputs.arrays import Array
from .._models import measures
from .._models.connections import balanced, closed
from .._models.systems import Model
from .._results.poles import stability_margin
from .._vocabulary import Measure, ModelHeader
from .plants import Trial

# What a controller leaves of a sum that it cancels, by rounding alone, beside the terms.
_ROUNDING = 1e-12
# How closely the norm of the loop must be known, and how far rounding may move it.
_AGREEMENT = 1e-6
# A pole of a weight for integral action, beside the plant's fastest.
_SLOW = 1e-5


class Loop(NamedTuple):
    """The `norm` is that of the twofold `model`, with its peak at this frequency. In double
    precision a loop that `survives_rounding` keeps its norm, and another may not even stay stable.
    """

    K: Model
    model: Model
    norm: float
    frequency: float
    survives_rounding: bool
    stays_stable: bool
    trial: Trial
    measure: Measure

    @property
    def is_negligible(self) -> bool:
        """Whether the controller cancels the disturbances, as far as its entries can."""
        A, B, C = self.model[:3]
        point = np.exp(1j * self.frequency) if self.model.discrete else 1j * self.frequency
        states = np.linalg.lstsq(point * np.eye(len(A)) - A, B)[0] if abs(point) < 1e300 else 0 * B
        plant = self.trial.plant
        terms = max((abs(C) @ abs(states)).max(), abs(plant.whole[plant.z, plant.w]).max())
        return bool(self.norm <= _ROUNDING * terms)


def measured_loop(P: Model, trial: Trial, what: Measure = Measure.STABLE_PEAK) -> Loop | None:
    """None unless the trial has a controller, and its loop is stable."""
    if not trial.is_met:
        return None
    plant = trial.plant
    D22 = plant.whole[plant.y, plant.u]
    if D22.any() and _is_nearly_ill_posed(_controller(trial, P.step).D, D22):
        trial = plant.trial(trial.level, softens=True)
    K = balanced(_loop_shifted(_controller(trial, P.step), D22))
    loop = closed(P, K)
    has_feedthrough = what == Measure.H2 and not P.discrete and loop.D.any()
    if has_feedthrough:
        z, w = loop.D.shape
        terms = (abs(P.D[:z, :w]) + abs(P.D[:z, w:]) @ abs(K.D) @ abs(P.D[z:, :w])).max()
        has_feedthrough = abs(loop.D).max() > _ROUNDING * terms > 0
        whole = loop.twofold()
        whole[:, len(loop.A) :, len(loop.A) :] *= has_feedthrough
        loop = Model.of(whole, len(loop.A), loop.step)
    norm, frequency, limbs = _measure(loop, Measure.STABILITY if has_feedthrough else what)
    if np.isnan(norm):
        return None
    stays_stable = _stays_stable(P, K)
    if has_feedthrough:
        return Loop(K, loop, np.inf, 0.0, stays_stable, stays_stable, trial, what)
    survives_rounding = limbs == 1 or all(
        abs(_measure(rounded, what)[0] - norm) <= _AGREEMENT * norm for rounded in _roundings(loop)
    )
    return Loop(
        K, loop, norm, frequency, survives_rounding and stays_stable, stays_stable, trial, what
    )


def _controller(trial: Trial, step: float) -> Model:
    return Model.of(trial.matrix(trial.controller), trial.plant.n, step)


def _is_nearly_ill_posed(D: Array, D22: Array) -> bool:
    loop = np.eye(len(D)) + D @ D22
    return bool(np.isfinite(loop).all() and abs(np.linalg.eigvals(loop)).min() < 1e-4)


def _stays_stable(P: Model, K: Model) -> bool:
    """Whether a user who closes the loop in double precision finds its poles stable."""
    controls, measured = K.D.shape
    B, C, D = P.B[:, -controls:], P.C[-measured:], P.D[-measured:, -controls:]
    try:
        u = np.linalg.solve(np.eye(controls) - K.D @ D, np.hstack([K.D @ C, K.C]))
        A = np.vstack([B, K.B @ D]) @ u
        n = len(P.A)
        A[:n, :n] += P.A
        A[n:, :n] += K.B @ C
        A[n:, n:] += K.A
        least = stability_margin(np.linalg.eigvals(A), P.discrete).min(initial=np.inf)
        if least > 0:
            return True
        # A weight's pole next to the boundary stays where it is, and is no part of the user's loop.
        own = stability_margin(np.linalg.eigvals(P.A), P.discrete)
    except np.linalg.LinAlgError:
        return False
    is_of_a_weight = ((own > 0) & (own < _SLOW * abs(own).max())).any()
    return bool(is_of_a_weight and _measure(Model.of(A, len(A), P.step), Measure.STABILITY)[0] >= 0)


def warn_if_fragile(loop: Loop) -> None:
    if not loop.stays_stable:
        largest = max(abs(M).max(initial=0) for M in loop.K[:4])
        warn(
            f"the controller has entries of {largest:.0e}. It stabilizes the plant, but a loop "
            "that is closed with it in double precision may not be stable. A higher gamma, or a "
            "weight on every control and noise on every measurement, gives a gentler one"
        )


def rounded_loop(loop: Loop) -> Model:
    """In double precision. If that would move its norm, it is balanced first, and if that does not
    help, there is a warning."""
    if loop.survives_rounding or loop.norm == np.inf:
        return loop.model
    forms = [loop.model._replace(rest=None)]
    with contextlib.suppress(ConvergenceError):
        forms.insert(0, measures.reduced(loop.model, Measure.TRUNCATION).model)
    moved = [abs(_measure(form, loop.measure)[0] - loop.norm) for form in forms]
    best = np.nan_to_num(moved, nan=np.inf).argmin()
    if not (moved[best] <= _AGREEMENT * loop.norm or loop.is_negligible):
        warn(
            "CL does not have the norm gamma, since rounding its entries moves its slowest poles. "
            "The loop that K closes has it"
        )
    return forms[best]


def _measure(loop: Model, what: Measure) -> tuple[float, float, float]:
    """The norm, which is NaN unless it is finite and accurate, its frequency, and the limbs."""
    try:
        record, plan = measures.measured(loop, what)
    except (ConvergenceError, InputError, NoSolutionError):
        return np.nan, np.nan, 0
    norm = record.item(ModelHeader.NORM) / (plan.doubling**0.5 if what == Measure.H2 else 1)
    if record.item(ModelHeader.STATUS) or record.item(ModelHeader.ERROR) > _AGREEMENT:
        norm = np.nan
    return norm, record.item(ModelHeader.FREQUENCY), record.item(ModelHeader.LIMBS)


def _roundings(loop: Model) -> list[Model]:
    """The loop as it is rounded here, and as other arithmetic might round it."""
    whole = loop.twofold()[0]
    signs = np.where(np.sin(np.arange(whole.size) ** 2.0) > 0, 1, -1).reshape(whole.shape)
    return [Model.of(M, len(loop.A), loop.step) for M in (whole, whole * (1 + 2.0**-52 * signs))]


def _loop_shifted(K: Model, D22: Array) -> Model:
    """The controller for the plant with D22, from that for the plant without."""
    if not D22.any():
        return K
    C, D = (np.linalg.solve(np.eye(len(K.D)) + K.D @ D22, M) for M in (K.C, K.D))
    return K._replace(A=K.A - K.B @ D22 @ C, B=K.B - K.B @ D22 @ D, C=C, D=D)

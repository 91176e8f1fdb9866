"""The search for a controller: over the level, and for a singular plant over its regularization.

A controller is accepted only if its closed loop with the given plant is measured to be stable, and
gamma is that loop's norm. Only bounds.py declares a gamma infeasible. The tolerances here affect
the effort and the choice of controller, and not what is reported of it. A level of 0 stands for an
infinite gamma, which is the H2 problem.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from .._errors import ConvergenceError, Witness, no_solution, warn
from .._models.conditioning import well_conditioned
from .._models.systems import Model
from .._vocabulary import Measure
from .bounds import Bound, require_stabilizable
from .loops import Loop, measured_loop
from .plants import Plant, bisect
from .regularization import extra_errors, regularized

# A regularization shrinks by the first number of decades, and up to the second while gamma
# falls towards a bound.
_DECADES, _MOST_DECADES = 12, 40
# A smaller regularization raises the controller's gain, so it must lower gamma by this fraction.
_LEAST_IMPROVEMENT = 2e-3
# A regularized plant is bisected only to this fraction of the decrease in gamma.
_ROUGH = 0.03
# A gamma within this share of the least is near it. An improvement below the second is small.
_NEAR, _SMALL = 0.01, 0.05
# Once regularization has lowered gamma by this factor, its infimum is taken to be zero.
_FLOOR = 1e-5
# A reciprocal condition number that twice the working precision cannot make up for.
_BEYOND_TWOFOLD = 1e-32
# For the H2 norm: the least improvement, the distance from the bound that is enough, and the floor.
_H2_IMPROVEMENT, _H2_NEAR, _H2_FLOOR = 5e-4, 1e-3, 1e-6


class Search:
    def __init__(self, model: Model, nmeas: int, ncon: int) -> None:
        self.model, self.given = model, Plant.of(model, nmeas, ncon)
        rebased = well_conditioned(model, for_integrators=True)
        self.plant = self.given if rebased is model else Plant.of(rebased, nmeas, ncon)
        self.bound = Bound(self.plant)
        # The new basis separates integrators from the stable poles. Next to a slow pole the parts
        # cancel, and the given basis is the better one.
        if rebased is not model and self.bound.regularity()[1] < _BEYOND_TWOFOLD:
            self.bound = max(self.bound, Bound(self.given), key=Bound.regularity)
            self.plant = self.bound.plant
        # The lowest level at which the Riccati conditions have held.
        self.feasible = np.inf
        # The highest level at which they have failed for a regular plant, with or without a proof.
        self.failed = 0.0
        self.saw_sensitive_loop = False
        if self.bound.is_singular:
            require_stabilizable(self.given)

    def least_h2_norm(self) -> Loop:
        best, floor = None, (bound := self.bound.on_h2_norm())
        for plant in self._regular_plants():
            trial = self.bound.at_infinity if plant is self.plant else plant.trial(0.0)
            if trial.is_met and (
                best is None or trial.cost < (1 - _H2_IMPROVEMENT) * self.feasible
            ):
                self.feasible = trial.cost
                best = _better(best, measured_loop(self.model, trial, Measure.H2), _H2_IMPROVEMENT)
            if best is None:
                continue
            floor = floor or _H2_FLOOR * best.norm
            if not (1 + _H2_NEAR) * floor < best.norm < np.inf or best.is_negligible:
                break
        best = best or self._give_up()
        self.bound.level = min(bound, best.norm)
        return self.checked(best, 0.0)

    def at_level(self, level: float, tol: float) -> Loop:
        if not self.bound.refutes(level):
            for plant in self._regular_plants():
                found = measured_loop(self.model, plant.trial(level))
                if found and found.norm <= level and found.survives_rounding:
                    return found
            least = self.least_level(tol, level)
            if least.norm <= level:
                return least
            if self.bound.raise_below(least.norm, tol) < level:
                raise ConvergenceError(
                    f"no controller could be verified for gamma = {level:.6g}, and nothing shows "
                    f"that there is none: the least gamma lies between {self.bound.level:.6g} and "
                    f"{least.norm:.6g}. Leave gamma out to get the controller for the latter"
                )
        if self.plant is not self.given:
            # Rounding in the new basis may have put a mode faintly in reach.
            require_stabilizable(self.given)
        raise no_solution(
            f"gamma = {level:.6g} cannot be met: {self.bound.reason}. Raise gamma, or leave it out "
            "to find the least",
            "not_positive",
            Witness(point=self.bound.level),
        )

    def least_level(self, tol: float, enough: float = 0.0) -> Loop:
        best: Loop | None = None
        floor, bound = enough, self.bound
        for plant in self._regular_plants():
            is_given = plant is self.plant
            width = tol if is_given else max(tol, _LEAST_IMPROVEMENT)
            start = (1 - 2 * width) * best.norm if best else self._first_level(plant)
            if start is None or (best and not plant.trial(start).is_met):
                continue
            least = max(bound.level, floor, _FLOOR**4 * start)
            low, high = bisect(plant, least, start, width / 2, rough=0 if is_given else _ROUGH)
            if is_given and low > least:
                bound.raise_to(plant, low, width)
                self.failed = low
            elif not is_given and self.feasible == np.inf:
                bound.raise_below(high, width)
            self.feasible, before = min(self.feasible, max(high, enough)), best
            found = self._backing_off(plant, low, max(width, 2 * (high / low - 1)), best)
            if (best := _better(best, found, width)) is None:
                continue
            if not (is_given or before or bound.level):
                floor = max(floor, _FLOOR * best.norm)
            slack = max(_NEAR / 2 if is_given else 0, 2 * width)
            if best.norm <= (1 + slack) * max(floor, bound.level) or best.is_negligible:
                break
            # Stop if gamma barely improves and a controller was already sensitive to rounding.
            has_stalled = before and before.norm < (1 + _SMALL) * best.norm
            if has_stalled and self.saw_sensitive_loop and (1 + _SMALL) * bound.level < best.norm:
                break
        return best or self._give_up()

    def near_known_level(self, least: float, tol: float) -> Loop:
        """For a plant whose least level has a closed form, or 0 if that could not be found."""
        best = self._backing_off(self.plant, least, tol, None) if least else None
        if best is None or best.norm > (1 + max(tol, _NEAR)) * least:
            best = _better(best, self.least_level(tol), 0.0) or self._give_up()
        if least:
            self.bound.level, self.feasible = min(least, best.norm), least
        return self.checked(best, tol)

    def checked(self, best: Loop, tol: float) -> Loop:
        """Warns if the loop falls short of what theory allows."""
        if best.norm < self.bound.level:
            # The measured norm contradicts the bound, which rests on a rounded plant.
            self.bound.level = 0.0
        if (1 + max(tol, _NEAR)) * self.feasible < best.norm < np.inf and not best.is_negligible:
            warn(
                f"gamma is {best.norm:.6g}, although the Riccati conditions hold at "
                f"{self.feasible:.6g}: the controllers for lower levels could not be verified"
            )
        elif (1 + max(tol, _SMALL)) * self.bound.level < self.failed and not best.is_negligible:
            warn(
                f"gamma is {best.norm:.6g}, and may not be the least: down to "
                f"{self.bound.level:.6g}, the Riccati equations could be neither solved nor refuted"
            )
        return best

    def _regular_plants(self) -> Iterator[Plant]:
        """The given one if it is regular, and then ever smaller regularizations."""
        if not self.bound.is_singular:
            yield self.plant
        errors, disturbances = (extra_errors(*side) for side in self.bound.sides)
        if not len(errors) + len(disturbances):
            errors, disturbances = (extra_errors(side, False) for side, _ in self.bound.sides)
        for decade in range(1, _MOST_DECADES + 1):
            before = self.feasible
            yield regularized(self.plant, errors, disturbances, 10.0**-decade)
            if decade >= _DECADES and not (self.bound.level and self.feasible < before):
                return

    def _first_level(self, plant: Plant) -> float | None:
        """A feasible gamma, sought upward from the least H2 norm plus the largest entry of D11."""
        at_infinity = self.bound.at_infinity if plant is self.plant else plant.trial(0.0)
        level = at_infinity.cost + abs(plant.whole[plant.z, plant.w]).max() or 1.0
        for factor in (2, 4, 16, 256, 256, 65536, 65536, 1e10, 1e10) if at_infinity.is_met else ():
            if plant.trial(level := level * factor).is_met:
                return float(level)
        return None

    def _backing_off(
        self, plant: Plant, least: float, width: float, to_beat: Loop | None
    ) -> Loop | None:
        """The central controller degenerates at the optimal gamma. So this tries 1 + width times
        that, and triples the width until the closed loop is verified."""
        best, highest = None, to_beat.norm if to_beat else 1e6 * least
        while (level := (1 + width) * least) < highest:
            found = measured_loop(self.model, plant.trial(level))
            self.saw_sensitive_loop |= found is not None and not found.survives_rounding
            best, width = _better(best, found, 0.0), 3 * width
            if (
                best
                and best.norm <= (1 + width) * least
                and (best.survives_rounding or width > _NEAR)
            ):
                break
        return best

    def _give_up(self) -> NoReturn:
        require_stabilizable(self.given)
        why = "the Riccati equations of the plant could not be solved"
        if self.feasible < np.inf:
            why = f"the Riccati conditions hold at {self.feasible:.6g}, but no loop was stable"
        raise ConvergenceError(f"no controller could be verified, although one should exist: {why}")


def _better(best: Loop | None, other: Loop | None, margin: float) -> Loop | None:
    """The other must win by this share. A loop that rounding can move counts as somewhat worse."""
    if best is None or other is None:
        return best or other
    old, new = (
        loop.norm
        * (1 + _NEAR / 2 * (not loop.survives_rounding) + _SMALL / 2 * (not loop.stays_stable))
        for loop in (best, other)
    )
    return other if new < (1 - margin) * old else best

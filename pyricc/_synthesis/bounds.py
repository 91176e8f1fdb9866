"""What no controller can do: the levels that are refuted, and the modes that are fixed."""

from __future__ import annotations

import functools

from .._equations.stabilizability import fixed_modes
from .._errors import Witness, listing, no_solution
from .._inputs.request import plant_request
from .._results.modes import distinct
from .._vocabulary import Level
from .plants import Plant, bisect

# A bound is not sought below this share of a level that can be met.
_LOWEST = 1e-15


class Bound:
    """The highest `level` that is refuted so far, and the `reason`. The trials of a regular plant
    count, and of a singular one those of a side that is regular, since its controller would know
    more than any real one."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.at_infinity = plant, plant.trial(0.0)
        self.is_singular = not self.at_infinity.is_met
        self.level, self.reason = 0.0, ""

    @functools.cached_property
    def sides(self) -> list[tuple[Plant, bool]]:
        """The plant and its dual, and whether the solver finds the control of each regular."""
        dual = self.plant.dual()
        return [
            (self.plant, self.at_infinity.verdicts[0, 0] == Level.MET),
            (dual, dual.trial(0.0, one_sided=True).is_met),
        ]

    def regularity(self) -> tuple[int, float]:
        """How many of the plant, its control and its estimation the solver finds regular, and if
        all, the least reciprocal condition number."""
        if self.is_singular:
            return sum(int(is_regular) for _, is_regular in self.sides), 0.0
        return 3, float(self.at_infinity.reciprocal_conditions().min())

    def on_h2_norm(self) -> float:
        if not self.is_singular:
            return self.at_infinity.cost
        return max((side.trial(0.0, True).cost for side in self._refuting_plants()), default=0.0)

    def raise_below(self, feasible: float, width: float) -> float:
        """To the highest level that can be refuted, within that share."""
        self.refutes(0.0)
        for plant in self._refuting_plants():
            least = max(self.level, _LOWEST * feasible)
            if (low := bisect(plant, least, feasible, width / 2, self.is_singular)[0]) > least:
                self.raise_to(plant, low, width)
        return self.level

    def raise_to(self, plant: Plant, level: float, width: float) -> None:
        """Or nearly, since a failure right at the edge is hard to prove."""
        while not self._is_refuted(plant, level) and width < 10:
            level, width = level / (1 + width), 3 * width

    def refutes(self, level: float) -> bool:
        passed = max(side.feedthrough_bound() for side in (self.plant, self.plant.dual()))
        if passed > self.level:
            self.level = passed
            self.reason = f"D11 alone passes a gain of {passed:.6g}, which no controller can cancel"
        plants = self._refuting_plants()
        return self.level >= level or any(self._is_refuted(plant, level) for plant in plants)

    def _refuting_plants(self) -> list[Plant]:
        """The plants whose trials count. Those for a singular plant are one-sided."""
        if not self.is_singular:
            return [self.plant]
        return [side for side, is_regular in self.sides if is_regular]

    def _is_refuted(self, plant: Plant, level: float) -> bool:
        if level > self.level and (trial := plant.trial(level, self.is_singular, True)).is_refuted:
            self.level, self.reason = level, trial.reason(plant is not self.plant)
        return self.level >= level


def require_stabilizable(plant: Plant) -> None:
    sides = (
        (plant, "cannot be reached from the controls", "an actuator that acts on it"),
        (plant.dual(), "cannot be seen in the measurements", "a sensor that shows it"),
    )
    for side, fault, remedy in sides:
        A, B = side.whole[side.x, side.x], side.whole[side.x, side.u]
        if (modes := fixed_modes(A, B, None, plant.discrete)).size:
            modes = modes if side is plant else modes.conj()
            named = listing(distinct(modes, plant_request(plant.discrete, A, B)))
            raise no_solution(
                f"the mode at {named} is not stable and {fault}, so no controller stabilizes the "
                f"plant. Add {remedy}, or, if the mode belongs to a weight, make that stable",
                "unstabilizable",
                Witness(modes),
            )

"""The generalized plant, and the trial of one level, a value of gamma, on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._inputs.arrays import Array, adjoint
from .._models.connections import as_complex, as_real
from .._models.systems import Model
from .._vocabulary import Level

_trial = _core.synthesis_calls.trial
_EQUATIONS = "state-feedback", "estimator"
_MOST_TRIALS = 80


class Trial(NamedTuple):
    """The results of `trial` in fortran/bindings/synthesis_calls.f90, for the control and for the
    estimation. `level` is 0 for an infinite one."""

    plant: Plant
    level: float
    is_met: bool
    verdicts: Array
    numbers: Array
    controller: Array
    laws: Array

    @property
    def failing(self) -> int:
        return int(self.verdicts[0, 0] == Level.MET)

    @property
    def is_refuted(self) -> bool:
        """Whether it is proved that no controller meets the level."""
        return not self.is_met and bool(self.verdicts[self.failing, 1])

    @property
    def cost(self) -> float:
        """The least H2 norm, or a bound on it if only the first equation was solved."""
        return float(np.sqrt(max(0, self.numbers[:, 0].sum() / (1 + self.plant.is_complex))))

    def reason(self, is_dual: bool = False) -> str:
        verdict, name = self.verdicts[self.failing, 0], _EQUATIONS[self.failing or is_dual]
        if verdict == Level.PASSES_THROUGH:
            return "the disturbances pass to the errors with more gain before any control can act"
        if verdict != Level.INDEFINITE:
            return f"the {name} Riccati equation has no stabilizing solution"
        coupled = ", as when the spectral radius of XY exceeds gamma^2" if self.failing else ""
        return f"the solution of the {name} Riccati equation is not semidefinite{coupled}"

    def matrix(self, found: Array) -> Array:
        return as_complex(found) if self.plant.is_complex else found

    def reciprocal_conditions(self) -> Array:
        """Of the weights of the controls and of the measurements, and of the two equations."""
        numbers = self.plant.trial(self.level, conditions=True).numbers
        return 1 / np.maximum(1, np.nan_to_num(numbers[:, :0:-1].T.ravel(), nan=np.inf))


class Plant:
    """x' = Ax + B1 w + B2 u, z = C1 x + D11 w + D12 u, y = C2 x + D21 w + D22 u, as one matrix."""

    def __init__(self, whole: Array, n: int, nmeas: int, ncon: int, discrete: bool) -> None:
        self.whole, self.n, self.nmeas, self.ncon, self.discrete = whole, n, nmeas, ncon, discrete
        self.is_complex = whole.dtype.kind == "c"
        self.x, self.z, self.y = slice(n), slice(n, -nmeas), slice(-nmeas, None)
        self.w, self.u = slice(n, -ncon), slice(-ncon, None)
        real, times = (as_real(whole), 2) if self.is_complex else (whole, 1)
        self._arguments = np.asfortranarray(real), times * n, times * nmeas, times * ncon, discrete

    @staticmethod
    def of(model: Model, nmeas: int, ncon: int) -> Plant:
        return Plant(model.twofold()[0], len(model.A), nmeas, ncon, model.discrete)

    def trial(
        self,
        level: float,
        one_sided: bool = False,
        proves: bool = False,
        conditions: bool = False,
        softens: bool = False,
    ) -> Trial:
        """`one_sided` leaves the estimation out. With `proves`, a failure is looked into.
        `softens` lowers the controller's D a little."""
        found = _trial(*self._arguments, level, one_sided, proves, conditions, softens)
        return Trial(self, level, found[0].item(0 if one_sided else 1, 0) == Level.MET, *found)

    def dual(self) -> Plant:
        """The adjoint, in which estimating is controlling."""
        return Plant(adjoint(self.whole), self.n, self.ncon, self.nmeas, self.discrete)

    def with_errors(self, rows: Array) -> Plant:
        """With further errors, as rows [C1 D11 D12]."""
        whole = np.vstack([self.whole[: -self.nmeas], rows, self.whole[self.y]])
        return Plant(whole, self.n, self.nmeas, self.ncon, self.discrete)

    def feedthrough_bound(self) -> float:
        """The part of D11 that no control can cancel, in continuous time (Parrott's theorem). Where
        D12 is short of rank, the bound is lower than it could be."""
        D11, D12 = self.whole[self.z, self.w], self.whole[self.z, self.u]
        if self.discrete or not D11.any():
            return 0.0
        basis = np.linalg.qr(D12[:, D12.any(axis=0)])[0]
        left = np.linalg.norm(D11 - basis @ (adjoint(basis) @ D11), 2)
        # What rounding may have left proves nothing.
        return max(0.0, float(left - 1e-13 * np.linalg.norm(D11)))


def bisect(
    plant: Plant, low: float, high: float, width: float, one_sided: bool = False, rough: float = 0.0
) -> tuple[float, float]:
    """Narrows the levels to that share, or to the share `rough` of the improvement. `high` is
    met. It is left by growing steps, since the least level is seldom far below."""
    factor, start = 2.0, high
    for _ in range(_MOST_TRIALS):
        if high <= (1 + max(width, rough * (1 - high / start))) * low:
            break
        level = max(high / factor, low**0.5 * high**0.5)
        if plant.trial(level, one_sided).is_met:
            high, factor = level, min(factor**2, 1e3)
        else:
            low = level
    return low, high

"""How long the iteration goes on: until the residual is small, and the gain has settled."""

from __future__ import annotations

import numpy as np

from .._fortran.limits import has_room
from .._inputs.arrays import Array, adjoint
from .._progress import Report
from ._adi import Iteration
from ._equation import Equation
from ._loop import Loop

MOST_STEPS = 4000
# The iteration has stalled if so many steps, or the later half of all, have left this share of the
# residual.
_PATIENCE, _STALLED = 100, 0.9
# For the sake of the gain, the steps may be this many times as many, and `_PATIENCE` more.
_CHEAP = 4
# A shift this far below the others shows the slow modes that the residual hides.
_FAR_BELOW = 1e-6
# A sweep leaves out a shift at whose modes another one leaves less than this share.
_APART = 0.7
_EPS = np.finfo(float).eps


class Convergence:
    """`history` gets the residual of each iterate. The error is judged on X times the `ports`,
    which are B if that gives the gain."""

    def __init__(self, given: Equation, loop: Loop, max_iter: int | None, report: Report) -> None:
        self._given, self._max_iter, self._report = given, max_iter, report
        self.main = Iteration(loop)
        self.history: list[float] = []
        # Beyond so many columns of Z, the iteration gives up.
        self.most_columns = np.inf
        ports = given.B if given.watched is None else given.watched
        self.ports = ports[loop.fill.order] * loop.z_units[:, None]
        # The columns of Z before each step.
        self._columns: list[int] = []
        self._latest: Array | None = None

    def reach(self, goal: float, most_steps: int = MOST_STEPS) -> bool:
        """Whether steps have brought the residual down to the goal."""
        main, history = self.main, self.history
        while main.size > goal:
            if len(history) >= (self._max_iter or most_steps) or not self._may_arrive(goal):
                return False
            self._step(goal, None)
        return True

    def settle(self, wanted: float) -> float:
        """Goes on while that is cheap and the error is more than is wanted, and estimates it."""
        main, most_steps = self.main, _CHEAP * len(self.history) + _PATIENCE
        while True:
            left, rounding = self.errors_since(self._sweep())
            if not left > wanted or len(self.history) >= most_steps:
                return left + rounding
            first, goal = len(self.history), main.size * min(wanted / left, 0.1)
            if not (goal > 0 and self.reach(goal, most_steps)) or first == self._max_iter:
                return sum(self.errors_since(self._sweep()))

    def errors_since(self, step: int) -> tuple[float, float]:
        """The error that more steps would remove, judged by what those since this one have changed,
        and the error that rounding has left."""
        main, loop, history = self.main, self.main.loop, self.history
        if not main.columns:
            return float(main.size > 0), 0.0
        first = self._columns[step] if step < len(history) else main.columns
        shares = main.Zt.conj() @ self.ports
        before, change = (
            main.Zt[own].T @ shares[own] for own in (slice(first), slice(first, None))
        )
        old, new = self._watched(before), self._watched(before + change)
        self._latest = new
        moved = self._distance(old)
        # Steps that leave most of the residual also leave most of the error.
        left = min(main.size / ([1.0, *history][step] or 1.0), 1 - _EPS)
        rounding = 4 * (_EPS + loop.error_of_a_solve((before + change).sum(axis=1)))
        return float(moved * max(1, left / (1 - left))), float(rounding)

    def lost_in(self, Z: Array, gain: Array) -> float:
        """The error that the caller's Z has added to that of the last estimate."""
        ports = self._given.watched
        return self._distance(gain if ports is None else adjoint(ports) @ Z @ adjoint(Z))

    def _distance(self, other: Array) -> float:
        if self._latest is None:
            return 0.0
        return float(np.linalg.norm(other - self._latest) / (np.linalg.norm(self._latest) or 1.0))

    def _watched(self, product: Array) -> Array:
        """The gain, or else that product of X, in the caller's units."""
        loop = self.main.loop
        product = (product * loop.z_units[:, None])[loop.fill.places]
        return self._given.feedback(product)[1] if self._given.watched is None else adjoint(product)

    def _sweep(self) -> int:
        """Applies the shifts that are factored once more, which removes most of what is left.
        Returns the step since which X is to be compared."""
        main, first = self.main, len(self.history)
        shifts: list[complex] = []
        for shift in sorted(main.loop.kept, key=abs):
            if all(
                abs(shift - other) > _APART * abs(shift + other.conjugate()) for other in shifts
            ):
                shifts.insert(0, shift)
        if self._max_iter and first + len(shifts) + 2 > self._max_iter:
            return max(first - len(shifts) - 1, 0)
        for shift in shifts:
            self._step(0, shift)
        # For a Riccati equation, the test of stability has already asked for the slow shifts.
        if shifts and self._given.is_lyapunov and main.size > 0:
            self._step(0, complex(_FAR_BELOW * abs(shifts[-1])))
            del main.loop.kept[complex(_FAR_BELOW * abs(shifts[-1]))]
            values, errors, *_ = main.shifts.modes()
            is_slow = (abs(values) < abs(shifts[-1]) / 4) & (errors < -values.real)
            for mode in values[is_slow & ((values.imag >= 0) | (not main.loop.is_real))][:1]:
                self._step(0, complex(-mode.conjugate()))
        return first

    def _step(self, goal: float, shift: complex | None) -> None:
        main = self.main
        self._columns.append(main.columns)
        main.step(goal, shift)
        self.history.append(main.size)
        self._report(len(self.history), main.size)

    def _may_arrive(self, goal: float) -> bool:
        main, history, columns = self.main, self.history, self.main.columns
        n, p = main.loop.W.shape
        if main.has_diverged or (
            len(history) % 16 == 15 and not has_room(3 * n * (columns + 32 * p))
        ):
            return False
        if self._max_iter:
            return True
        patience = max(_PATIENCE, len(history) // 2)
        best = [min(history[:end], default=np.inf) for end in (-patience, None)]
        if best[1] > _STALLED * best[0] or columns > self.most_columns:
            return False
        # At the rate of the later half, it would not arrive in twice the steps allowed.
        is_late = len(history) > MOST_STEPS / 4
        return not (
            is_late and main.size * (best[1] / best[0]) ** (2 * MOST_STEPS / patience) > goal
        )

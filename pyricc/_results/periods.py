"""Solves periodic equations in either kind of time, and holds their results."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .._errors import InputError, show
from .._inputs import arrays
from .._inputs.arrays import Array, Matrix
from .._inputs.timed import TimedData
from .._vocabulary import Equation
from . import horizons, sweeps
from .policies import ContinuousPolicy


class _Triple(NamedTuple):
    X: Array
    multipliers: Array
    gain: Array


class PeriodicSolution(_Triple, horizons.Reported):
    """The result of a periodic Riccati equation. It unpacks as ``X, multipliers, gain``, and has
    `error_estimate`, `trace`, `ok` and `cause`."""

    def __repr__(self) -> str:
        text = self._described("Periodic solution", X=self.X, gain=self.gain)
        if self.multipliers.ndim > 1 or not self.ok:
            return text
        shown = [*map(show, self.multipliers[:4]), *["..."] * (len(self.multipliers) > 4)]
        return f"{text}\n  multipliers     {', '.join(shown) or 'none'}"


class ContinuousPeriodicSolution(PeriodicSolution):
    """The result of `periodic_care`, which also has `at`."""

    _data: TimedData
    _tol: float

    def at(self, t: Matrix) -> tuple[Array, Array]:
        """The solution at any time, in any period.

        Parameters
        ----------
        t : float or array_like
            The time. The axes of an array follow those of the stack.

        Returns
        -------
        X : (n, n) ndarray
            The solution.
        gain : (m, n) ndarray
            The feedback gain.

        Examples
        --------
        >>> X, gain = pyricc.periodic_care(0, 1, 4, times=[0, 1]).at(-7.5)
        >>> round(gain.item(), 9)
        2.0
        """
        given = arrays.in_double(arrays.as_array("t", t))
        if np.iscomplexobj(given) or not np.isfinite(given).all():
            raise InputError(f"t must be a finite real time, not {t!r}")
        first, last = self._data.times[[0, -1]]
        folded = np.minimum(first + (given - first) % (last - first), last)
        times = np.where((first <= given) & (given <= last), given, folded)
        if self._policy is not None:
            return self._policy.at(times)[:2]
        data = self._data.on(np.union1d(self._data.knots, times), self._data.degree)
        found = sweeps.solve(data, self._tol, self._causes is not None, equation=Equation.CYCLIC)[1]
        places = np.searchsorted(data.knots, times)
        return found.X.take(places, axis=-3), found.K.take(places, axis=-3)

    @functools.cached_property
    def _policy(self) -> ContinuousPolicy | None:
        """The period as a horizon that ends at the periodic X. None if its sweep strays from that X
        on the way, as where X grows by many orders: `at` then solves the equation again."""
        data, X = self._data, self.X
        values = [*data.values, X[..., -1, :, :]]
        problem = sweeps.Problem(data.knots, data.degree, values, self._tol, (("is_game", True),))
        found = problem.solve(True, history=1, omits_transitions=True)
        swept = data.at_times(found.request.as_given(found.X))
        distance, size = (abs(M).max(axis=(-2, -1), initial=0) for M in (swept - X, X))
        allowed = np.fmax(self._tol, self.error_estimate)[..., None] * size
        if not np.all(distance <= allowed, where=np.array(self.ok)[..., None]):
            return None
        problem = problem._replace(steps=int(found.swept["step_count"].max(initial=1)))
        affine = 0 * self.gain.sum(-1), 0 * X.sum(-1), 0 * X.sum((-2, -1)).real
        policy = ContinuousPolicy(data.times, X, self.gain, *affine, tuple(problem))
        return policy._with_report({"_summary": self._summary, "_causes": self._causes})


def solve_in_discrete_time(
    equation: int, values: tuple[Matrix, ...], promised: float, masking: bool
) -> horizons.Found:
    plan, packed = sweeps.PERIODIC.pack(values)
    if (period := plan.step_count()) == 0:
        raise InputError("the axis of steps is the period, and must not be empty")
    fields = horizons.fields_for(plan, equation, period or 1)
    return horizons.solve(plan, packed, fields, promised, masking)

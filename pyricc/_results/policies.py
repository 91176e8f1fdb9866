"""The control laws that `tvlqr` returns."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from .._errors import WARNING_LEVEL, InputError, warn
from .._inputs import arrays
from .._inputs.arrays import Array, Matrix, common_stack, without_zero
from .._inputs.signatures import Default, Signature, Slot
from .._inputs.timed import TimedData
from . import horizons, sweeps

# A rollout is checked by a second one if it has more cancellation than this, or X a larger error.
_CANCELLATION, _X_TOL = 10, 1e-11
# The relative error of the states from which on there is a warning.
_STATE_TOL = 1e-8


@dataclasses.dataclass(eq=False, repr=False)
class TimeVaryingPolicy(horizons.Reported):
    """The result of `tvlqr`: the control law ``u[k] = -gain[k] @ x - offset[k]``, in forward time.

    The cost to go from step k is ``x' X[k] x + 2 linear[k]' x + constant[k]``. For a stack, every
    attribute has the stack's dimensions in front.

    Attributes
    ----------
    X : (T + 1, n, n) ndarray
        The quadratic part of the cost to go from each step.
    gain : (T, m, n) ndarray
        The feedback gains.
    offset : (T, m) ndarray
        The feedforward terms, which are zero without linear costs and drift.
    linear : (T + 1, n) ndarray
        The linear part of the cost to go. None in a policy that was stored without it.
    constant : (T + 1,) ndarray
        Its constant part, likewise.
    """

    X: Array
    gain: Array
    offset: Array
    # A, B and c, each with an axis of steps whose length is T or one.
    _plant: tuple[Array, ...]
    linear: Array | None = None
    constant: Array | None = None

    def rollout(self, x0: Matrix) -> tuple[Array, Array]:
        """Simulate the plant under this law.

        Parameters
        ----------
        x0 : (n,) array_like
            The first state. Leading dimensions broadcast with the stack.

        Returns
        -------
        x : (T + 1, n) ndarray
            The states.
        u : (T, m) ndarray
            The inputs.

        Examples
        --------
        >>> pyricc.tvlqr(1, 1, 0, terminal=1, steps=1).rollout(4)[0].tolist()
        [[4.0], [2.0]]
        """
        *stack, count, m, n = self.gain.shape
        state = _first_state(x0, n, tuple(stack))
        A, B, c = (np.broadcast_to(M, (*stack, count, *M.shape[-2:])) for M in self._plant)
        stack, kind = list(state.shape[:-2]), np.result_type(state, self.gain)
        x, u = np.empty((*stack, count + 1, n), kind), np.empty((*stack, count, m), kind)
        x[..., 0, :] = state[..., 0]
        for k in range(count):
            control = -self.gain[..., k, :, :] @ state - self.offset[..., k, :, None]
            state = A[..., k, :, :] @ state + B[..., k, :, :] @ control + c[..., k, :, :]
            x[..., k + 1, :], u[..., k, :] = state[..., 0], control[..., 0]
        return x, u

    def __repr__(self) -> str:
        title = f"Policy for {self.gain.shape[-3]} steps"
        return self._described(title, X=self.X, gain=self.gain, offset=self.offset)


def _path_from(first: Array, maps: Array) -> Array:
    """The states at the knots. The columns of a map beyond those of the states are its drift."""
    states, n = [first], first.shape[-2]
    for k in range(maps.shape[-3]):
        states.append(maps[..., k, :, :n] @ states[-1] + maps[..., k, :, n:].sum(-1, keepdims=True))
    return np.stack(np.broadcast_arrays(*states), axis=-3)


def _first_state(x0: Matrix, n: int, stack: tuple[int, ...]) -> Array:
    """As a column, for each member of the stack and of its own."""
    signature = Signature(Slot("x0", "n", Default.ZERO), stacks=True, known=(("n", n, "states"),))
    (state,) = signature.matrices(without_zero(x0))
    own = () if state.shape[:-2] == (1,) else state.shape[:-2]
    return np.broadcast_to(
        state.reshape(*own, n, 1), (*common_stack({"the policy": stack, "x0": own}), n, 1)
    )


def _relative(errors: Array, M: Array, n: int) -> Array:
    """For each matrix, the larger of that in the first n columns and that in all."""
    found = []
    for part, whole in (errors, M), (errors[..., :n], M[..., :n]):
        sizes = (np.hypot.reduce(abs(each), axis=(-2, -1), initial=0) for each in (part, whole))
        found.append(next(sizes) / np.maximum(next(sizes), 1e-280))
    return np.maximum(*found)


@dataclasses.dataclass(eq=False, repr=False)
class ContinuousPolicy(horizons.Reported):
    """The result of `tvlqr` with `times`: the control law ``u = -gain @ x - offset``.

    The cost to go is ``x' X x + 2 linear' x + constant``. For a stack, every attribute but `times`
    has the stack's dimensions in front.

    Attributes
    ----------
    times : (T,) ndarray
        The times of the other attributes.
    X : (T, n, n) ndarray
        The quadratic part of the cost to go.
    gain : (T, m, n) ndarray
        The feedback gains.
    offset : (T, m) ndarray
        The feedforward terms, which are zero without linear costs and drift.
    linear : (T, n) ndarray
        The linear part of the cost to go.
    constant : (T,) ndarray
        Its constant part.
    """

    times: Array
    X: Array
    gain: Array
    offset: Array
    linear: Array
    constant: Array
    # The fields of a `sweeps.Problem`.
    _problem: tuple[Any, ...]

    def at(self, t: Matrix) -> tuple[Array, Array, Array]:
        """The law at any time of the horizon.

        It is as accurate as at the `times`. The first call between them takes the steps of `tvlqr`
        again, and keeps the polynomial of each.

        Parameters
        ----------
        t : float or array_like
            The time. The axes of an array follow those of the stack.

        Returns
        -------
        X : (n, n) ndarray
            The quadratic part of the cost to go.
        gain : (m, n) ndarray
            The feedback gain.
        offset : (m,) ndarray
            The feedforward term.

        Examples
        --------
        >>> X, gain, offset = pyricc.tvlqr(0, 1, 0, terminal=1, times=[0, 2]).at(1)
        >>> round(X.item(), 9)
        0.5
        """
        given = arrays.in_double(arrays.as_array("t", t))
        first, last = self.times[[0, -1]]
        # An integrator's last step may overshoot the end by rounding.
        slack = 4 * np.spacing(max(abs(first), abs(last)))
        if np.iscomplexobj(given) or not ((first - slack <= given) & (given <= last + slack)).all():
            raise InputError(f"t must be a real time from {first:g} to {last:g}, not {t!r}")
        times, (*stack, _, m, n) = np.clip(given.ravel(), first, last), self.gain.shape
        nearest = np.searchsorted(self.times, times)
        law = [M[..., nearest, :, :] for M in (self.X, self.gain, self.offset[..., None])]
        if (is_between := self.times[nearest] != times).any() and self.X.size:
            for whole, part in zip(law, self._between(times[is_between]), strict=True):
                whole[..., is_between, :, :] = part
        shape = (*stack, *given.shape)
        return law[0].reshape(*shape, n, n), law[1].reshape(*shape, m, n), law[2].reshape(*shape, m)

    def _between(self, times: Array) -> list[Array]:
        """X, the gain and the offset from the polynomials of the steps. Where those are not good
        enough, as for a gain that is only just leaving zero, a sweep stops at the times."""
        problem, data, history = self._history
        values, remainder, errors = history.interpolated(problem.knots, times)
        (X, K), (other_X, other_K) = self._law_of(values), self._law_of(values + remainder)
        n, promised = self.X.shape[-1], np.fmax(problem.tol, self.error_estimate)[..., None, None]
        allowed = np.maximum(promised, [1e-14, WARNING_LEVEL])
        of_gain = _relative(other_K - K, K, n)
        if (of_gain > allowed[..., 1] / 100).any():
            # The steps follow X, and may be too long for a B or an R that varies.
            formed, rounding = sweeps.gains_of(data, times, X)
            gap = abs(sweeps.gains_of(data, times, other_X)[0] - formed) + rounding
            is_better = (own := _relative(gap, formed, n)) < of_gain
            K, of_gain = np.where(is_better[..., None, None], formed, K), np.fmin(own, of_gain)
        errors = np.maximum(errors, np.stack([_relative(other_X - X, X, n), of_gain], axis=-1))
        is_short = (errors > allowed).any(axis=-1)
        if (again := is_short.reshape(-1, len(times)).any(axis=0)).any():
            found = problem.solved_at(times[again])
            if (is_short[..., again] & np.isnan(found[..., 0, 0])).any():
                warn(f"X and the gain may have a relative error of {np.nanmax(errors):.1e}")
            for whole, part in zip((X, K), self._law_of(found), strict=True):
                whole[..., again, :, :] = np.where(np.isnan(part), whole[..., again, :, :], part)
        return [X[..., :n], K[..., :n], K[..., n:].sum(axis=-1, keepdims=True)]

    def _law_of(self, values: Array) -> tuple[Array, Array]:
        """X and the gain, of X above K. With affine terms each has one more column."""
        X, K = values[..., : self._states, :], values[..., values.shape[-1] :, :]
        return self._as_given(X), self._as_given(K)

    def rollout(self, x0: Matrix) -> tuple[Array, Array]:
        """Simulate the plant under this law.

        Parameters
        ----------
        x0 : (n,) array_like
            The first state. Leading dimensions broadcast with the stack.

        Returns
        -------
        x : (T, n) ndarray
            The states at the `times`.
        u : (T, m) ndarray
            The inputs.

        Examples
        --------
        >>> x, u = pyricc.tvlqr(0, 1, 0, terminal=1, times=[0, 1]).rollout(4)
        >>> x.round(9).tolist()
        [[4.0], [2.0]]
        """
        n, problem = self.X.shape[-1], sweeps.Problem(*self._problem)
        first, maps = _first_state(x0, n, self.X.shape[:-3]), self._transitions
        path = _path_from(first, maps)
        terms = abs(maps[..., :n]) @ abs(path[..., :-1, :, :])
        if self._norm_ratio(terms, path) > _CANCELLATION or np.any(self.error_estimate > _X_TOL):
            other = self._transitions_of(problem._replace(tol=3 * problem.tol))
            error = 10 * self._norm_ratio(_path_from(first, other) - path, path)
            if error > max(_STATE_TOL, 100 * problem.tol):
                warn(f"the states may have a relative error of {error:.1e}, far more than X")
        x = path[..., np.searchsorted(problem.knots, self.times), :, :]
        return x[..., 0], (-self.gain @ x)[..., 0] - self.offset

    def _norm_ratio(self, part: Array, path: Array) -> float:
        """The largest ratio of their norms, in the caller's units and in those of the cost."""
        costs = abs(self.X.diagonal(axis1=-2, axis2=-1)).max(axis=-2, keepdims=True, initial=0)
        with np.errstate(all="ignore"):
            ratios = [
                np.divide(*(np.linalg.norm(units * M[..., 0], axis=(-2, -1)) for M in (part, path)))
                for units in (1, np.sqrt(costs))
            ]
        return float(np.max(ratios, where=np.isfinite(ratios), initial=0))

    @functools.cached_property
    def _history(self) -> tuple[sweeps.Problem, TimedData, sweeps.History]:
        problem = sweeps.Problem(*self._problem)
        return problem, problem.data(), problem.history(self._causes is not None)

    @functools.cached_property
    def _transitions(self) -> Array:
        return self._transitions_of(sweeps.Problem(*self._problem))

    def _transitions_of(self, problem: sweeps.Problem) -> Array:
        found = problem.transitions(self._causes is not None)
        return self._as_given(found[..., : self._states, :])

    @property
    def _states(self) -> int:
        """Their number in the Fortran."""
        return self.X.shape[-1] * (1 + np.iscomplexobj(self.X))

    def _as_given(self, rows: Array) -> Array:
        """The columns of the states and those of the affine terms are embedded apart."""
        if not np.iscomplexobj(self.X):
            return rows
        return np.concatenate([*map(arrays.unembed, np.split(rows, [self._states], -1))], axis=-1)

    def __repr__(self) -> str:
        title = f"Policy from t = {self.times[0]:g} to {self.times[-1]:g}"
        return self._described(title, X=self.X, gain=self.gain, offset=self.offset)

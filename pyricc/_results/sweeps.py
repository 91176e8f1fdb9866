"""Sweeps a Riccati differential equation whose data vary: see fortran/drivers/sweep.f90."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from .._errors import NO_BETTER, ConvergenceError, warn
from .._inputs.arrays import Array, adjoint
from .._inputs.curves import Curve, lagrange
from .._inputs.request import stage_slots
from .._inputs.signatures import Default, Signature, Slot, by_step, weight
from .._inputs.timed import TimedData
from .._vocabulary import Equation, HorizonHeader
from . import horizons

_QUADRATIC = *stage_slots("N"), weight("terminal", "n", Default.ZERO)
_LINEAR = by_step(
    *(Slot(name, size, Default.ZERO) for name, size in zip("cqr", "nnm", strict=True))
)
PERIODIC = Signature(*stage_slots(), stacks=True)
PLAIN = Signature(*_QUADRATIC, stacks=True)
AFFINE = Signature(*_QUADRATIC, *_LINEAR, Slot("terminal_q", "n", Default.ZERO), stacks=True)
_BY_COUNT = {len(signature.slots): signature for signature in (PERIODIC, PLAIN, AFFINE)}
_R_LINEAR = [slot.name for slot in AFFINE.slots].index("r")

# The largest tolerance with which transition matrices are tried.
_COARSEST = 1e-4


@functools.cache
def _nodes() -> Array:
    """Zero, and the Radau points of a step of fortran/horizon/collocation.f90."""
    roots = np.sort(np.polynomial.Legendre([0] * 7 + [-1, 1], [0, 1]).roots().real)
    return np.array([0, *roots[:-1], 1])


@functools.cache
def _last_coefficients() -> Array:
    """Takes the values at the nodes to their last two Chebyshev coefficients."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _nodes() - 1, 8))[-2:]


class History(NamedTuple):
    """A row for each step, as `horizon_outcome` describes it, their number, and the order of X."""

    steps: Array
    counts: Array
    order: int

    def interpolated(self, knots: Array, times: Array) -> tuple[Array, Array, Array]:
        """X above K at the times, the likely error of the interpolation in each entry, and the
        relative errors of X and K that the steps had already."""
        n, stack, nodes = self.order, self.counts.shape, _nodes()
        piece = np.searchsorted(knots[1:-1], times, "right")
        to_go = knots[piece + 1] - times
        own = np.full((*stack, len(times), self.steps.shape[-1]), np.nan)
        for index in np.ndindex(stack):
            if len(steps := self.steps[index][: int(self.counts[index])]):
                # Complex numbers are sorted by their real parts first, and the sweep runs backward.
                keys = 1j * steps[:, 1] - steps[:, 0]
                own[index] = steps[np.searchsorted(keys, 1j * to_go - piece, "right") - 1]
        entries = (own.shape[-1] - 5) // len(nodes)
        values = own[..., 5:].reshape(*own.shape[:-1], len(nodes), entries)
        found = lagrange(nodes, (to_go - own[..., 1]) / own[..., 2])[..., None, :] @ values
        # The error is a part of the last Chebyshev coefficient, and the rounding of the values. A
        # step is often long because that coefficient is small by chance, so the one before counts.
        before, last = np.moveaxis(_last_coefficients() @ values / [[40], [8]], -2, 0)
        sizes = (abs(M).max(axis=-1, keepdims=True, initial=0) for M in (before, last))
        errors = np.where(np.greater(*sizes), before, last)
        errors += np.finfo(float).eps * abs(values).max(axis=-2) * np.cos(range(entries))
        shape = *own.shape[:-1], entries // n, n
        # A step has them beside its last values, and a gain may all but vanish before that. They
        # are only estimates, so such a time counts as worse still.
        end, now = (
            np.maximum.reduceat(abs(M), [0, n * n][: 1 + (shape[-2] > n)], axis=-1)
            for M in (values[..., -1, :], found[..., 0, :])
        )
        shrinking = np.divide(end, now, out=np.ones_like(now), where=(now > 0) & (now < end))
        return found.reshape(shape), errors.reshape(shape), own[..., 3:5] * shrinking**2


class Problem(NamedTuple):
    """A sweep takes the same `steps` whatever it keeps of them, so a policy holds only this until
    more is asked of it. The `values` are those of `PERIODIC`, `PLAIN` or `AFFINE`."""

    knots: Array
    degree: int
    values: list[Any]
    tol: float
    options: tuple[tuple[str, Any], ...] = ()
    steps: int = 1

    def solve(self, masking: bool, **more: Any) -> horizons.Found:
        """Nothing is warned of if `more` asks for a history."""
        plan, packed = _BY_COUNT[len(self.values)].pack(tuple(self.values))
        points = (len(self.knots) - 1) * self.degree + 1
        more |= {"equation": Equation.TRAJECTORY, **dict(self.options)}
        fields = horizons.fields_for(plan, steps=points, degree=self.degree, tol=self.tol, **more)
        promised = np.inf if fields.history else self.tol
        return horizons.solve(plan, packed, fields, promised, masking, self.knots[None])

    def data(self) -> TimedData:
        arguments = [
            Curve(self.knots, self.degree, M) if slot.steps and M is not None else M
            for slot, M in zip(AFFINE.slots, self.values, strict=False)
        ]
        return TimedData(self.knots, arguments)

    def history(self, masking: bool) -> History:
        found = self.solve(masking, history=self.steps, omits_transitions=True)
        counts = np.nan_to_num(found.swept["step_count"])
        # A stored policy may have taken other steps where it was made.
        if counts.max(initial=0) > self.steps:
            return self._replace(steps=int(counts.max())).history(masking)
        return History(found.swept["steps"], counts, found.X.shape[-1])

    def transitions(self, masking: bool) -> Array:
        """The closed loop's transition matrix over each piece, still embedded. The noise in a huge
        gain can keep it from the accuracy that X has."""
        try:
            return self.solve(masking, history=1).swept["transitions"]
        except ConvergenceError:
            if self.tol >= _COARSEST:
                raise
        coarse = self._replace(tol=min(1e3 * self.tol, _COARSEST))
        warn(f"the states may have a relative error of {100 * coarse.tol:.1e}: the gain is noisy")
        return coarse.transitions(masking)

    def solved_at(self, times: Array) -> Array:
        """X above K from a sweep that stops at these times, or NaN where that fails."""
        knots = np.union1d(self.knots[self.knots > times.min()], times)
        values = self.data().on(knots, self.degree).values
        found = self._replace(knots=knots, values=values).solve(True)
        own = np.searchsorted(knots, times)
        return np.concatenate([M[..., own, :, :] for M in (found.X, found.K)], axis=-2)


def solve(
    data: TimedData, tol: float, masking: bool, **options: Any
) -> tuple[Problem, horizons.Found]:
    """X and K are those at the knots. Their error counts what fitting functions may have done."""
    # Nothing is gained by following noisy functions more closely than they are known.
    reachable = tol if data.error <= tol else 100 * data.error
    options["fit_error"] = data.fit_error
    problem = Problem(data.knots, data.degree, data.values, reachable, tuple(options.items()))
    found = problem.solve(masking)
    found.report["_summary"][..., HorizonHeader.ERROR] += data.error
    if data.error > tol:
        warn(
            f"X may have a relative error of {min(data.error, 1):.1e}, since a function of t is "
            f"too noisy or too rough to be followed more closely{NO_BETTER}. Raise tol, or give "
            "samples"
        )
    return problem, found


def gains_of(data: TimedData, times: Array, X: Array) -> tuple[Array, Array]:
    """R^-1 (B'X + N') at the times, and a bound on what rounding does to it. If X has a column of
    linear terms, the last column is the offset R^-1 (B' linear + r)."""
    _, B, _, R, N = data.arguments[:5]
    n, B, R = X.shape[-2], adjoint(B.at(times)), R.at(times)
    coupling = B @ X
    if N is not None:
        coupling[..., :n] += adjoint(N.at(times))
    if X.shape[-1] > n:
        coupling[..., n:] += data.arguments[_R_LINEAR].at(times)
    # What errors="mask" has hidden may be singular.
    known = np.isfinite(coupling).all(axis=(-2, -1), keepdims=True)
    K = np.linalg.solve(R := np.where(known, R, np.eye(R.shape[-1])), coupling)
    terms = abs(B) @ abs(X) + abs(R) @ abs(K)
    return K, 4 * np.finfo(float).eps * abs(np.linalg.inv(R)) @ terms

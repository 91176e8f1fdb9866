"""Matrices that are polynomials on each piece of a span of time, and those of a function.

A polynomial is held as its values at the Chebyshev points of its piece, the ends among them.
"""

from __future__ import annotations

import bisect
import functools
import itertools
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array

DEGREE = 16
_EPS = float(np.finfo(float).eps)
# What is taken for rounding in a polynomial, relative to the size of each entry.
ROUNDING = 4 * _EPS
# A function is first fitted on so many pieces, and checked at up to so many of the caller's times.
_FIRST_PIECES, _MOST_CHECKS = 4, 128
# Beyond a piece for each of the times. One that needs more is noisy, and its error is reported.
_MOST_PIECES = 4000
# So many pieces are interpolated at once, which bounds the memory that it takes.
_BLOCK = 256


class Curve(NamedTuple):
    """`values` is (..., pieces * degree + 1, rows, columns), since neighbours share an end, or has
    one matrix that holds throughout."""

    knots: Array
    degree: int
    values: Array

    @property
    def is_constant(self) -> bool:
        return self.values.shape[-3] == 1

    def on(self, knots: Array, degree: int) -> Curve:
        """The same curve on finer pieces up to its end, with at least their `degree_on`."""
        if self.is_constant or (degree == self.degree and np.array_equal(knots, self.knots)):
            return Curve(knots, degree, self.values)
        *stack, _, rows, columns = self.values.shape
        found = np.empty((*stack, (len(knots) - 1) * degree + 1, rows, columns), self.values.dtype)
        for k in range(0, len(knots) - 1, _BLOCK):
            ends = knots[k : k + _BLOCK + 1]
            own = self._within(ends[:-1], np.outer(np.diff(ends), points(degree)[:-1]))
            own = own.reshape(*stack, (len(ends) - 1) * degree, rows, columns)
            found[..., k * degree : k * degree + own.shape[-3], :, :] = own
        found[..., -1, :, :] = self.values[..., -1, :, :]
        return Curve(knots, degree, found)

    def degree_on(self, knots: Array) -> int:
        """The least degree that holds a function's curve on finer pieces, but for rounding."""
        degree = 1
        for k in range(0, 0 if self.is_constant else len(knots) - 1, _BLOCK):
            ends = knots[k : k + _BLOCK + 1]
            own = self._within(ends[:-1], np.outer(np.diff(ends), points(self.degree)))
            terms = abs(_coefficients(self.degree) @ own.reshape(*own.shape[:2], -1))
            sizes = abs(self._of_pieces(self._piece_at(ends[:-1]))).max(axis=1)
            counts = (terms > ROUNDING * sizes.reshape(len(own), 1, -1)).any(axis=(0, 2))
            if (degree := int(np.flatnonzero(counts).max(initial=degree))) == self.degree:
                break
        return degree

    def at(self, times: Array) -> Array:
        """With an axis for the times, whose length is one for a constant."""
        if self.is_constant:
            return self.values
        return self._within(times, np.zeros((len(times), 1)))[..., 0, :, :]

    def _of_pieces(self, pieces: Array) -> Array:
        return self.values[..., self.degree * pieces[:, None] + np.arange(self.degree + 1), :, :]

    def _piece_at(self, times: Array) -> Array:
        return np.searchsorted(self.knots[1:-1], times, "right")

    def _within(self, starts: Array, offsets: Array) -> Array:
        # The offsets stay apart from the starts, which may be large beside a piece.
        piece = self._piece_at(starts)
        first, length = self.knots[piece], self.knots[piece + 1] - self.knots[piece]
        places = ((starts - first)[:, None] + offsets) / length[:, None]
        basis = lagrange(points(self.degree), places)
        values = self._of_pieces(piece)
        found = basis @ values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
        return found.reshape(*found.shape[:-1], *values.shape[-2:])


@functools.cache
def points(degree: int) -> Array:
    """Chebyshev's, on [0, 1]."""
    return np.sin(np.pi / 2 * np.arange(degree + 1) / degree) ** 2


def lagrange(places: Array, t: Array) -> Array:
    """The Lagrange basis polynomials of the `places` at each t, by the barycentric formula."""
    weights = 1 / (places[:, None] - places + np.eye(len(places))).prod(axis=1)
    gaps = t[..., None] - places
    hits = abs(gaps) < 1e-150
    basis = np.where(hits.any(axis=-1, keepdims=True), hits, weights / np.where(hits, 1, gaps))
    return basis / basis.sum(axis=-1, keepdims=True)


def sampled(times: Array, values: Array) -> Curve:
    """The lines that join the values, or the constant that they all are."""
    first = values[..., :1, :, :]
    is_constant = (values[..., -1:, :, :] == first).all() and (values == first).all()
    return Curve(times, 1, first if is_constant else values)


class _Samples:
    """A function that is called once for each time. Every fit must agree with all its `times`."""

    def __init__(self, function: Callable[[float], Array], times: Array) -> None:
        self.function, self.times = function, times.tolist()
        self.values: dict[float, Array | None] = dict.fromkeys(self.times)

    def __call__(self, t: float) -> Array:
        if t not in self.values:
            bisect.insort(self.times, t)
        if (found := self.values.get(t)) is None:
            found = self.values[t] = self.function(t)
        return found

    def others(self, at: list[float]) -> list[float]:
        """The times between these points."""
        span = slice(bisect.bisect(self.times, at[0]), bisect.bisect(self.times, at[-1]))
        return sorted(set(self.times[span]).difference(at))


def fitted(function: Callable[[float], Array], times: Array, tol: float) -> tuple[Curve, float]:
    """The curve of a function over the `times`, and its mean relative error, which is to be below
    `tol`. Pieces are split until their polynomials converge, at one of the times if there is one,
    since that is where the kinks of interpolated data are."""
    value, span = _Samples(function, times[:: -(-len(times) // _MOST_CHECKS)]), times[-1] - times[0]
    pending = deque((*ends, DEGREE) for ends in _split(times[0], times[-1], _FIRST_PIECES, times))
    done: dict[float, Array] = {}
    error = 0.0
    while pending:
        first, last, degree = pending.popleft()
        at = [*(first + (last - first) * points(degree)[:-1]).tolist(), float(last)]
        values, share = np.array([value(t) for t in at]), (last - first) / span
        distance = max(abs(first), abs(last)) / (last - first)
        # The piece is so short that its points differ only in their last digits.
        is_tiny = distance * _EPS > 1e-4
        values = values if is_tiny else _at_exact_points(values, at)
        tail, middle = _tails(values, distance)
        if tail <= tol:
            tail = max(tail, _error_between(value, values, at, distance) / 100)
        has_times = _between(times, first, last).size > 0
        is_narrow = not has_times and (share * tail <= tol / 100 or is_tiny)
        if tail <= tol or is_narrow or len(done) + len(pending) > _MOST_PIECES + 2 * len(times):
            # A polynomial through a jump would overshoot, and might make R indefinite.
            values = values[[0, -1]] if is_tiny or (is_narrow and tail > 0.01) else values
            done[first] = Curve(points(1), len(values) - 1, values).on(points(1), DEGREE).values
            # What is left out goes on falling as the coefficients have since the middle.
            error += share * tail * (tail / middle if 0 < tail < middle else 1) ** (4 / degree)
        elif degree < DEGREE and tail**2 <= 1e3 * tol and tail <= middle / 30:
            pending.appendleft((first, last, DEGREE))
        else:
            parts = _around_jump(value, at, values) or _split(
                first, last, 4 if has_times and tail > middle / 100 else 2, times
            )
            pending.extend((*ends, DEGREE // 2) for ends in parts)
    if all(np.array_equal(value(t), values[0]) for t in value.times):
        return Curve(times, 1, values[:1]), 0.0
    starts = sorted(done)
    whole = np.concatenate([*(done[start][:-1] for start in starts), done[starts[-1]][-1:]])
    return Curve(np.array([*starts, times[-1]]), DEGREE, whole), max(error, _EPS / 4)


def _at_exact_points(values: Array, at: list[float]) -> Array:
    """The times `at` are Chebyshev's points but for rounding, which matters for times that are far
    from zero. Only differences are interpolated, so that a constant entry stays as it is."""
    places = (np.array(at) - at[0]) / (at[-1] - at[0])
    basis = lagrange(places, points(len(at) - 1))
    return values + np.einsum("ij,ij...->i...", basis, values[None] - values[:, None])


@functools.cache
def _coefficients(degree: int) -> Array:
    """Takes values to Chebyshev coefficients."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * points(degree) - 1, degree))


def _tails(values: Array, distance: float) -> tuple[float, float]:
    """The last Chebyshev coefficients and those halfway, relative to the entry that has converged
    least. What rounding explains does not count: that of a larger entry, and that of a time whose
    `distance` from zero is so many lengths of the piece."""
    flat, degree = values.reshape(len(values), -1), len(values) - 1
    sizes, terms = abs(flat).max(axis=0), abs(_coefficients(degree) @ flat)
    tail, middle = terms[-2:].max(axis=0), terms[degree // 2 - 1 : degree // 2 + 1].max(axis=0)
    noise = _EPS * (20 * sizes.max(initial=0) + 4 * distance * terms[1:].sum(axis=0))
    counts = (sizes > 0) & ((tail > noise) | (tail < middle / 100))
    return tuple((M[counts] / sizes[counts]).max(initial=0) for M in (tail, middle))


def _error_between(value: _Samples, values: Array, at: list[float], distance: float) -> float:
    """How far the polynomial is off at the other times in its piece, in its worst entry."""
    if not (others := value.others(at)) or not values.size:
        return 0.0
    true = np.array([value(t) for t in others])
    fit = Curve(np.array([at[0], at[-1]]), len(values) - 1, values).at(np.array(others))
    gaps, sizes = abs(fit - true).max(axis=0), abs(np.vstack([true, values])).max(axis=0)
    counts = gaps > 100 * _EPS * sizes.max() * distance
    return float((gaps[counts] / sizes[counts]).max(initial=0))


def _between(times: Array, first: float, last: float) -> Array:
    return times[np.searchsorted(times, first, "right") : np.searchsorted(times, last)]


def _split(first: float, last: float, count: int, times: Array) -> list[tuple[float, float]]:
    """Into about so many equal parts, which end at the times as far as there are any."""
    cuts, inside = np.linspace(first, last, count + 1)[1:-1], _between(times, first, last)
    if inside.size:
        cuts = inside[abs(inside - cuts[:, None]).argmin(axis=1)]
    return _parts(first, *cuts.tolist(), last)


def _around_jump(
    value: Callable[[float], Array], at: list[float], values: Array
) -> list[tuple[float, float]]:
    """If most of the change is between two points, the parts on either side of it and in it.
    Bisection on the values finds a jump with one call for each bit."""
    changes = abs(np.diff(values, axis=0)).reshape(len(at) - 1, -1).max(axis=1)
    k = changes.argmax()
    if changes[k] <= 0.7 * changes.sum():
        return []
    low, high = at[k : k + 2]
    while low < (half := (low + high) / 2) < high and high - low > _EPS**2 * (at[-1] - at[0]):
        before, after = (abs(value(half) - value(end)).max() for end in (low, high))
        if max(before, after) < changes[k] / 2:
            return []
        low, high = (low, half) if before > after else (half, high)
    return _parts(at[0], low, high, at[-1])


def _parts(*cuts: float) -> list[tuple[float, float]]:
    return list(itertools.pairwise(sorted(set(map(float, cuts)))))

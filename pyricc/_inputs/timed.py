"""Arguments in continuous time: constants, samples that lines join, or functions of t."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._fortran.limits import require_room
from . import arrays, curves
from .arrays import Array
from .curves import Curve
from .signatures import Default, Plan, Signature, Slot

# Functions are fitted to this share of the tolerance, since the equation may amplify their errors.
_SHARE_OF_DATA = 1e-3
# An error in the data is counted so many times in X, beside what the sweep finds.
_TYPICAL_GROWTH = 10


class TimedData(NamedTuple):
    """A curve for each argument that may vary, a matrix for each other, and None for one that is
    absent. The curves have the same pieces. `error` is what fitting functions may do to X."""

    times: Array
    arguments: list[Any]
    error: float = 0.0

    @property
    def knots(self) -> Array:
        return self.arguments[0].knots

    @property
    def degree(self) -> int:
        return self.arguments[0].degree

    @property
    def fit_error(self) -> float:
        """The mean relative error of the functions' polynomials, with their rounding."""
        return self.error / _TYPICAL_GROWTH + curves.ROUNDING * bool(self.error)

    @property
    def values(self) -> list[Any]:
        """The arguments, with its values for each curve."""
        return [M.values if isinstance(M, Curve) else M for M in self.arguments]

    def on(self, knots: Array, degree: int) -> TimedData:
        varying = [M for M in self.arguments if isinstance(M, Curve) and not M.is_constant]
        each_point = sum(M.values[..., 0, :, :].nbytes // 8 for M in varying)
        # They are held three times: here, packed, and by the Fortran.
        require_room("the data on the pieces of time", 3 * each_point * degree * len(knots))
        finer = [M.on(knots, degree) if isinstance(M, Curve) else M for M in self.arguments]
        return self._replace(arguments=finer)

    def at_times(self, results: Array) -> Array:
        """Of matrices at the knots, those at the caller's times."""
        if len(self.knots) == len(self.times):
            return results
        return results[..., np.searchsorted(self.knots, self.times), :, :]


def checked_times(times: Any) -> Array:
    given = arrays.in_double(arrays.as_array("times", times))
    given = np.array(given.ravel() if given.size in given.shape else given)
    if given.ndim != 1 or len(given) < 2 or np.iscomplexobj(given):
        what = "complex" if np.iscomplexobj(given) else arrays.describe(given.shape)
        raise InputError(
            "times must be a vector of at least two real numbers, the start and the end among "
            f"them, but it is {what}"
        )
    arrays.require_finite("times", given)
    if (wrong := np.flatnonzero(given[1:] <= given[:-1])).size:
        k = wrong[0]
        raise InputError(
            f"times must increase, but times[{k}] is {given[k]:g} and times[{k + 1}] is "
            f"{given[k + 1]:g}"
        )
    return given


def read_timed(
    signature: Signature, values: tuple[Any, ...], times: Any, tol: float, masking: bool
) -> TimedData:
    """Checks the shapes, and calls the functions. The Fortran checks the values of samples."""
    times, slots = checked_times(times), signature.slots
    start = float(times[0])
    functions = {k: value for k, value in enumerate(values) if slots[k].steps and callable(value)}
    first = {k: function(start) for k, function in functions.items()}
    given = tuple(_none_if_zero(slots[k], first.get(k, value)) for k, value in enumerate(values))
    try:
        plan, packed = signature.pack(given)
    except InputError as error:
        if any(str(error).startswith(f"{slots[k].name} ") for k in functions):
            error.args = (f"{error}, at t = {start:.15g}",)
        else:
            error.args = (f"{error}{_hint_at_samples(str(error), slots, given, len(times))}",)
        raise
    plan.step_count(len(times), "times has")
    matrices = plan.unpacked(packed.reshape(*plan.stack, plan.length))
    if functions and not masking:
        zeros = {part.position: np.zeros(part.shape) for part in plan.parts}
        signature.matrices(*(zeros.get(k) if k in functions else M for k, M in enumerate(given)))
    arguments: list[Any] = [
        curves.sampled(times, matrices[k]) if slot.steps and k in matrices else matrices.get(k)
        for k, slot in enumerate(slots)
    ]
    worst = 0.0
    for k, function in functions.items():
        value = _checked(function, slots[k], plan, {start: first[k]})
        arguments[k], own = curves.fitted(value, times, max(min(tol, 1e-6) * _SHARE_OF_DATA, 1e-15))
        worst = max(worst, own)
    data = TimedData(times, arguments, _TYPICAL_GROWTH * worst)
    if not functions:
        return data
    knots = functools.reduce(np.union1d, (arguments[k].knots for k in functions), times)
    return data.on(knots, max(arguments[k].degree_on(knots) for k in functions))


def _hint_at_samples(fault: str, slots: Any, given: tuple[Any, ...], count: int) -> str:
    """For a refused vector that has an entry for each of the times."""
    for slot, value in zip(slots, given, strict=False):
        is_blamed = slot.steps and fault.startswith(f"{slot.name} must be 1x1 ")
        if is_blamed and arrays.as_array(slot.name, value).shape == (count,):
            return f". Samples at the times have the shape (T, 1, 1), here ({count}, 1, 1)"
    return ""


def _none_if_zero(slot: Slot, value: Any) -> Any:
    """A scalar zero is no term, of whatever size."""
    may_be_zero = slot.default in (Default.ZERO, Default.ABSENT) and not slot.symmetric
    return arrays.without_zero(value) if may_be_zero else value


def _checked(
    function: Callable[[float], Any], slot: Slot, plan: Plan, seen: dict[float, Any]
) -> Callable[[float], Array]:
    """The function, with each result as one matrix of the sizes that the plan has settled. It is
    not called again at a time that has been `seen`."""
    known = (("n", plan.sizes["n"], "states"), ("m", plan.sizes["m"], "inputs"))
    signature = Signature(slot._replace(default=Default.NOTHING, steps=False), known=known)
    shape = [*(plan.sizes[letter] for letter in slot.sizes), 1][:2]

    def read(t: float) -> Array:
        value = seen[t] if t in seen else function(t)
        if value is not None and _none_if_zero(slot, value) is None:
            return np.zeros(shape)
        try:
            # A copy, since a function may return the same array each time, with new entries.
            return np.array(signature.matrices(value)[0])
        except InputError as error:
            error.args = (f"{error}, at t = {t:.15g}",)
            raise

    return read

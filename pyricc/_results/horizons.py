"""Solves horizons and periods, and reads the records of fortran/bindings/horizon_tasks.f90."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._errors import name_slice, traced
from .._fortran.jobs import NOTHING
from .._fortran.limits import require_room
from .._inputs.arrays import Array
from .._inputs.request import Fields, Request
from .._inputs.signatures import Plan
from .._vocabulary import AttemptHeader, Equation, HorizonHeader, Status
from . import diagnosis
from .results import Result
from .trace import Attempt, read_trace
from .verdicts import slice_index, warn_of_shortfalls

# The header and the trace.
SUMMARY = Fields(equation=Equation.TRAJECTORY).layout.starts["multipliers"]
# The doubles that are held while one problem is solved, for each entry of X and K and each step.
_HELD = {Equation.RICCATI_FLOW: (4, 6), Equation.TRAJECTORY: (6, 2)}
_HELD_IN_A_PERIOD = 24, 200
_QUALITY = np.array([HorizonHeader.ERROR, HorizonHeader.GAIN_ERROR, HorizonHeader.VERDICT])
_FAILURE = [HorizonHeader.STATUS, HorizonHeader.ARGUMENT, HorizonHeader.WHEN]
_MOST_STEPS = 2**31 - 2
_NAMES = HorizonHeader.NAMES, AttemptHeader.NAMES
# The first release with a summary stored it without names, in this order.
_FIRST_HEADER = "status argument when error gain_error verdict"
_FIRST_COLUMNS = "method limbs steps error outcome start solver iterations"


class Reported(Result):
    """A result over a horizon or a period."""

    # The header and the trace of each record, and the cause of each failure.
    _summary: Array = np.where(np.arange(SUMMARY) == HorizonHeader.STATUS, 0, np.nan)
    _causes: Array | None = None

    def _stack(self) -> tuple[int, ...]:
        return self._summary.shape[:-1]

    def _statuses(self) -> Array:
        return self._summary[..., HorizonHeader.STATUS].ravel()

    def _errors(self) -> Array:
        return self._summary[..., HorizonHeader.ERROR].ravel()

    def _trace_of(self, k: int) -> tuple[Attempt, ...]:
        return read_trace(self._summary.reshape(-1, SUMMARY)[k, HorizonHeader.LENGTH :])

    def _cause_of(self, k: int) -> str | None:
        return None if self._causes is None else self._causes.item(k)

    def __getstate__(self) -> dict[str, Any]:
        """What is computed on first use is left out, and the summary is stored by name."""
        state = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }
        return state | {"_summary": _by_name(self._summary, *_NAMES)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        named = state.get("_summary")
        if isinstance(named, np.ndarray):
            named = _by_name(named, _FIRST_HEADER.split(), _FIRST_COLUMNS.split())
        if named is not None:
            self._summary = np.zeros((*named["status"].shape, SUMMARY))
            for name, view in _by_name(self._summary, *_NAMES).items():
                view[...] = named.get(name, 0)

    def _with_report(self, report: dict[str, Any], **more: Any) -> Any:
        vars(self).update(report, **more)
        return self

    def _described(self, title: str, **arrays: Array) -> str:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        lines = [title, f"  shapes          {shapes}"]
        if np.any(self.ok):
            worst = np.max(self.error_estimate, where=self.ok, initial=0)
            lines += [f"  error estimate  {worst:.1e}"]
        if np.ndim(self.ok):
            lines += [f"  solved          {np.sum(self.ok)} of {np.size(self.ok)}"]
        elif not self.ok:
            lines += [f"  not solved      {self.cause}"]
        return "\n".join(lines)


def _by_name(summary: Array, header: Sequence[str], columns: Sequence[str]) -> dict[str, Array]:
    """A view of each number of the header, and of each column of the trace."""
    lines = summary[..., len(header) :]
    return {name: summary[..., k] for k, name in enumerate(header)} | {
        f"trace.{name}": lines[..., k :: len(columns)] for k, name in enumerate(columns)
    }


class Pair(NamedTuple):
    X: Array
    gain: Array


class Found(NamedTuple):
    """The results, each with the stack's dimensions in front. X and K have an axis of steps. Those
    of a trajectory, which affine terms may border, are still embedded. `report` has the attributes
    of `Reported`, and `swept` the `step_count` of a sweep and its history."""

    X: Array
    K: Array
    multipliers: Array
    report: dict[str, Any]
    swept: dict[str, Array]
    request: Request


def fields_for(plan: Plan, equation: int, steps: int, **others: Any) -> Fields:
    """The request for the packed data with so many steps, unless that is too many."""
    n, m = (plan.doubling * plan.sizes[letter] for letter in "nm")
    per_entry, per_step = _HELD.get(equation, _HELD_IN_A_PERIOD)
    order = n + plan.doubling * (equation == Equation.TRAJECTORY)
    counted = min(steps, 10**30)
    doubles = counted * (order * (order + m) * (per_entry + 2 * plan.count - 1) + per_step)
    doubles += plan.count * others.get("history", 0) * 9 * order * (order + m)
    what = f"a result for {'at least ' * (counted < steps)}{counted:.3g} steps or times"
    require_room(what, doubles, counted * (counted > _MOST_STEPS))
    return _fields(plan, equation, steps, **others)


@functools.lru_cache(maxsize=64)
def _fields(plan: Plan, equation: int, steps: int, discrete: bool = True, **more: Any) -> Fields:
    fields = Fields.of(equation, plan, discrete, steps=steps, varies=plan.varies, **more)
    order = fields.n + fields.is_affine * plan.doubling
    if not fields.degree:
        x_count = steps + (equation == Equation.TRAJECTORY)
        return fields.changed(order=order, x_count=x_count, gain_count=steps)
    pieces = (steps - 1) // fields.degree
    kept = pieces if fields.history else 0
    return fields.changed(order=order, x_count=pieces + 1, gain_count=pieces + 1, kept_pieces=kept)


def solve(
    plan: Plan,
    packed: Array,
    fields: Fields,
    promised: float,
    masking: bool = False,
    extra: Array = NOTHING,
    explain: Callable[..., Exception] = diagnosis.explain,
) -> Found:
    """Raise for the first failure, unless `masking`, and warn if an X has more than the `promised`
    error."""
    request, stack = Request(fields, packed, plan.stack), plan.stack
    records, failure = fields.job.run(packed, extra)
    report: dict[str, Any] = {"_summary": records[:, :SUMMARY].reshape(*stack, SUMMARY).copy()}
    quality = records.take(_QUALITY, axis=1)
    if failure:
        report["_causes"] = _judge(plan, request, records, masking, explain).reshape(stack)
        quality = np.where(records[:, [HorizonHeader.STATUS]], 0, quality)
    warn_of_shortfalls(quality, stack, promised)
    layout, shaped, swept = fields.layout, records.reshape(*stack, fields.job.width), {}
    if fields.degree:
        swept = {name: layout.view(shaped, name) for name in ("transitions", "steps")}
        swept["step_count"] = shaped[..., HorizonHeader.STEP_COUNT]
    multipliers = _core.unpack(records, layout.starts["multipliers"], stack, request.order, None)
    X, K = layout.view(shaped, "X"), layout.view(shaped, "K")
    if fields.equation != Equation.TRAJECTORY:
        X, K = request.as_given(X), request.as_given(K)
    return Found(X, K, multipliers, report, swept, request)


def _judge(
    plan: Plan, request: Request, records: Array, masking: bool, explain: Callable[..., Exception]
) -> Array:
    """The cause of each failure."""
    causes = np.full(len(records), None)
    for k in np.flatnonzero(records[:, HorizonHeader.STATUS]):
        status, argument, when = records[k, _FAILURE]
        error: Exception
        if status in (Status.INPUT_NOT_FINITE, Status.INPUT_ASYMMETRIC):
            error = plan.value_fault(request.packed[k], status, int(argument) - 1, int(when))
        else:
            error = explain(request.one(k), records[k], when=when)
        if not masking:
            lines = records[k, HorizonHeader.LENGTH : SUMMARY].copy()
            error = traced(error, functools.partial(read_trace, lines))
            raise name_slice(error, slice_index(k, request.stack))
        causes[k] = diagnosis.cause_of(error)
    return causes

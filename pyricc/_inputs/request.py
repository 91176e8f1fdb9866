"""A checked Riccati problem, or a stack of them, in the form that the Fortran reads."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, SupportsIndex

import numpy as np

from .. import _core
from .._errors import UnsuitableMethodError
from .._fortran.jobs import Job
from .._vocabulary import SCHEMAS, Equation, Mode, RequestRecord, Task
from . import arrays
from .arrays import Array, Matrix
from .options import DEFAULTS, METHODS, METHODS_WITH_X0, Options
from .signatures import Default, Plan, Signature, Slot, by_step, weight

NAMES = tuple(slot.name for slot in SCHEMAS[Equation.RICCATI].slots)


def riccati_signature(
    names: tuple[str, ...] = NAMES,
    *,
    expands_scalars: bool = False,
    stacks: bool = False,
    lazy: bool = False,
) -> Signature:
    """With `expands_scalars`, a scalar E is that multiple of I, and a scalar S fills its matrix."""
    a, b, q, r, s, e, g, x0 = names
    return Signature(
        Slot(a, "nn"),
        Slot(b, "nm", Default.EMPTY),
        weight(q, "n"),
        weight(r, "m", Default.IDENTITY),
        Slot(s, "nm", Default.ABSENT, Mode.FILL if expands_scalars else Mode.SHARED),
        Slot(e, "nn", Default.ABSENT, Mode.DIAGONAL if expands_scalars else Mode.SHARED),
        weight(g, "n", Default.ABSENT),
        Slot(x0, "nn", Default.ABSENT, Mode.DIAGONAL),
        stacks=stacks,
        lazy=lazy,
    )


def stage_slots(cross: str = "S") -> list[Slot]:
    """A, B, Q, R and the cross term, where each may vary by step."""
    return by_step(*riccati_signature((*NAMES[:4], cross, *NAMES[5:])).slots[:5])


RICCATI = riccati_signature(stacks=True, lazy=True)
PLANT = Signature(Slot("A", "nn"), Slot("B", "nm", Default.EMPTY), Slot("E", "nn", Default.ABSENT))


class Layout(NamedTuple):
    """Where each array of a record starts, its shape, and the width of the whole record."""

    starts: dict[str, int]
    shapes: dict[str, tuple[int, ...]]
    width: int

    def view(self, records: Array, name: str) -> Array:
        start, shape = self.starts[name], self.shapes[name]
        return records[..., start : start + math.prod(shape)].reshape(records.shape[:-1] + shape)


@dataclasses.dataclass(frozen=True)
class Fields(RequestRecord):  # type: ignore[misc]
    """The sizes, flags and options of a request. fortran/check/schema.toml explains each."""

    def __post_init__(self) -> None:
        # What other layers derive from these fields, kept here because hashing them is slow.
        self.derived: dict[str, Any]
        object.__setattr__(self, "derived", {})

    @staticmethod
    def of(equation: int, plan: Plan, discrete: bool, **options: Any) -> Fields:
        """For a plan whose signature has the equation's slots and the letters of its sizes."""
        found: dict[str, Any] = {name: plan.doubling * size for name, size in plan.sizes.items()}
        for slot, is_present in zip(SCHEMAS[equation].slots, plan.present, strict=False):
            found |= dict.fromkeys(slot.flags, is_present)
        return Fields(
            equation=equation, discrete=discrete, embedded=plan.embedded, **found | options
        )

    def changed(self, **changes: Any) -> Fields:
        return Fields(**dict(zip(MEMBERS, _members_of(self), strict=True)) | changes)

    def with_options(self, options: Options) -> Fields:
        if self.has_x0 and options.method not in METHODS_WITH_X0:
            raise UnsuitableMethodError(
                f'method="{options.method}" takes no x0. Use method="newton" or "auto"'
            )
        return self.changed(
            method=METHODS.index(options.method),
            refine=options.refine,
            balance=options.balance,
            anti=options.anti,
            marginal=options.marginal,
            max_iter=options.max_iter or 0,
            tol=options.tol or 0.0,
        )

    def encoded(self) -> Array:
        """The record as the Fortran holds it, in words of four bytes."""
        record = np.zeros(1, _RECORD)
        record[0] = _members_of(self)
        return record.view(np.intc)

    @staticmethod
    def decoded(words: bytes) -> Fields:
        return Fields(*np.frombuffer(words, _RECORD)[0].item())

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The slots that are packed, in order. One that may vary has an axis of steps."""
        return self._shapes(SCHEMAS[self.equation].slots)

    @property
    def row_length(self) -> int:
        """That of a packed problem, with what is appended to its slots."""
        schema = SCHEMAS[self.equation]
        return sum(map(math.prod, self._shapes(schema.slots + schema.appended).values()))

    @functools.cached_property
    def layout(self) -> Layout:
        """That of the record."""
        schema = SCHEMAS[self.equation]
        shapes, starts, width = self._shapes(schema.record), {}, schema.header.LENGTH
        for name, shape in shapes.items():
            starts[name], width = width, width + math.prod(shape)
        return Layout(starts, shapes, width)

    @functools.cached_property
    def job(self) -> Job:
        """What solves the equation, and writes a record with the `layout` for each problem."""
        if self.equation in (Equation.SYLVESTER, Equation.LYAPUNOV, Equation.GRAMIAN):
            return Job(Task.LINEAR, self.encoded(), self.layout.width, max(self.n, self.m))
        task = Task.RICCATI if self.equation == Equation.RICCATI else Task.HORIZON
        return Job(task, self.encoded(), self.layout.width, max(self.n, self.order))

    @functools.cached_property
    def poles_job(self) -> Job:
        """What finds the poles from the records of a Riccati equation."""
        return Job(Task.POLES, self.job.request, self.n if self.embedded else 2 * self.n, self.n)

    @functools.cached_property
    def triple(self) -> Callable[..., Any] | None:
        """For a single problem, what reads X, the poles and the gain at once. packing.c looks for
        it."""
        place = self.job.request, self.layout.starts["X"], self.n, self.m
        is_plain = self.job.is_quick and not self.embedded
        return functools.partial(_core.triple, *place) if is_plain else None

    def _shapes(self, entries: list[Any]) -> dict[str, tuple[int, ...]]:
        return {
            name: (self.steps if self.varies >> k & 1 else 1,) * by_step + shape(self)
            for k, (name, shape, flags, by_step) in enumerate(entries)
            if shape and all(getattr(self, flag) for flag in flags)
        }

    @property
    def is_cyclic(self) -> bool:
        return self.equation in (Equation.CYCLIC, Equation.CYCLIC_LYAPUNOV)


MEMBERS = {field.name: field.type for field in dataclasses.fields(Fields)}
_members_of = operator.attrgetter(*MEMBERS)
_RECORD = np.dtype(
    [(name, float if kind is float else np.intc) for name, kind in MEMBERS.items()], align=True
)


class Request(NamedTuple):
    """`packed` has a row per problem. It is a private copy, so what is computed on first use is
    not affected by what the caller does to the arguments meanwhile."""

    fields: Fields
    packed: Array
    stack: tuple[int, ...] = ()

    def one(self, index: SupportsIndex) -> Request:
        """Problem k of the flattened stack."""
        k = int(index)
        return Request(self.fields, self.packed[k : k + 1])

    def changed(self, **fields: Any) -> Request:
        return Request(self.fields.changed(**fields), self.packed, self.stack)

    def by_default_method(self) -> Request:
        """The same problem, to be solved as well as it can be."""
        return self.changed(method=0, refine=True, balance=True, has_x0=False, max_iter=0, tol=0.0)

    @property
    def arguments(self) -> tuple[Array, Array]:
        """The leading arguments of the routines in analysis_calls.f90."""
        return self.packed[0], self.fields.encoded()

    @property
    def order(self) -> int:
        """The caller's n."""
        return self.fields.n // (2 if self.fields.embedded else 1)

    @property
    def selection(self) -> Array:
        """For each problem the 2n eigenvalues, the selected ones first."""
        return self.packed[:, self.packed.shape[1] - 4 * self.fields.n :].copy().view(complex)

    def as_given(self, matrix: Array) -> Array:
        """A part of a record with the caller's kind of numbers, and no gaps within a problem."""
        if self.fields.embedded:
            return arrays.unembed(matrix)
        is_whole = matrix.size and matrix[(0,) * len(self.stack)].flags.c_contiguous
        return matrix if is_whole else np.ascontiguousarray(matrix)

    def matrices(self) -> dict[str, Array]:
        """The data of the first problem as the caller gave them, with S and E if it has a Q."""
        shapes = self.fields.shapes()
        parts = arrays.split_row(self.packed[0], shapes.values(), self.fields.embedded)
        found = dict(zip(shapes, parts, strict=True))
        if "Q" not in found:
            return found
        return {"S": np.zeros_like(found["B"]), "E": np.eye(self.order)} | found


def request_for(
    discrete: bool,
    values: tuple[Matrix, ...],
    options: Options = DEFAULTS,
    signature: Signature = RICCATI,
) -> Request:
    """The values are in the order of NAMES."""
    plan, packed = signature.pack((*values[:4], arrays.without_zero(values[4]), *values[5:]))
    return Request(fields_for(plan, discrete, options), packed, plan.stack)


def plant_request(discrete: bool, A: Matrix, B: Matrix = None, E: Matrix = None) -> Request:
    """For what is asked of a plant without a cost."""
    return request_for(discrete, (A, B, 0.0, None, None, E, None, None))


@functools.lru_cache(maxsize=256)
def fields_for(plan: Plan, discrete: bool, options: Options) -> Fields:
    return Fields.of(Equation.RICCATI, plan, discrete).with_options(options)

"""What is behind Solution.jvp and Solution.vjp."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

import numpy as np

from .._errors import InputError
from .._inputs import arrays
from .._inputs.arrays import Array, Matrix
from .._inputs.request import Fields, Request
from .._inputs.signatures import Default, Signature, Slot
from .._vocabulary import Mode
from .linearized import Linearized, data_shapes, solution_shapes


class Derivative:
    """Of a request, at the solutions in its `records`."""

    def __init__(self, request: Request, records: Array) -> None:
        starts = request.fields.layout.starts
        self._request = request
        self._solutions = np.ascontiguousarray(records[:, starts["X"] : starts["iterates"]])
        doubling = 2 if request.fields.embedded else 1
        self._changes, self._weights = _signatures(request.order, request.fields.m // doubling)
        self._linearized: dict[tuple[bool, bool], Linearized] = {}

    def jvp(self, values: tuple[Matrix, ...]) -> tuple[Array, Array]:
        if self._request.fields.discrete and values[-1] is not None:
            raise InputError("G is a term of care alone, and this is a solution of dare")
        found = self._take(False, self._changes, values)
        return found["X"], found["K"]

    def vjp(self, X: Matrix, gain: Matrix) -> dict[str, Array]:
        return self._take(True, self._weights, (X, gain))

    def _take(
        self, adjoint: bool, signature: Signature, values: tuple[Matrix, ...]
    ) -> dict[str, Array]:
        request, seeds = self._request, signature.matrices(*values)
        given = {
            slot.name: M for slot, M in zip(signature.slots, seeds, strict=True) if M is not None
        }
        stack = arrays.common_stack(
            {"the solution": request.stack}
            | {name: M.shape[:-2] for name, M in given.items() if M.ndim > 2}
        )
        embedded = request.fields.embedded or any(map(np.iscomplexobj, given.values()))
        fields, inputs, outputs = _layout(request.fields, adjoint, embedded)
        rows = np.zeros((*stack, sum(map(math.prod, outputs.values()))))
        if rows.size and fields.n:
            packed = _joined(stack, inputs.values(), seeds, embedded)
            problems = np.broadcast_to(np.arange(len(request.packed)).reshape(request.stack), stack)
            rows = self._at(fields).derivative(fields, packed, problems.ravel()).reshape(*stack, -1)
        return dict(zip(outputs, arrays.split_row(rows, outputs.values(), embedded), strict=True))

    def _at(self, wanted: Fields) -> Linearized:
        key = wanted.adjoint, wanted.embedded
        if key not in self._linearized:
            own, data, solutions = self._request.fields, self._request.packed, self._solutions
            if wanted.embedded != own.embedded:
                data = _embedded(data, data_shapes(own).values())
                solutions = _embedded(solutions, solution_shapes(own).values())
            fields = wanted.changed(has_s=own.has_s, has_e=own.has_e, has_g=own.has_g)
            self._linearized[key] = Linearized(fields, data, solutions)
        return self._linearized[key]


@functools.lru_cache(maxsize=64)
def _layout(
    own: Fields, adjoint: bool, embedded: bool
) -> tuple[Fields, dict[str, tuple[int, ...]], dict[str, tuple[int, ...]]]:
    """The request, and the shapes of its seeds and its results. Absent matrices can change too."""
    n, m = (size * (1 if embedded == own.embedded else 2) for size in (own.n, own.m))
    fields = Fields(n, m, own.discrete, embedded, has_s=True, has_e=True, has_g=not own.discrete)
    data, solution = data_shapes(fields), solution_shapes(fields)
    if adjoint:
        return fields.changed(adjoint=True), solution, data
    return fields.changed(directions=1), data, solution


def _joined(
    stack: tuple[int, ...], shapes: Iterable[tuple[int, ...]], matrices: list[Array], embeds: bool
) -> Array:
    """A row for each member of the stack, with zeros for None."""
    sizes = [*map(math.prod, shapes)]
    rows, start = np.zeros((*stack, sum(sizes))), 0
    for size, matrix in zip(sizes, matrices, strict=False):
        if matrix is not None:
            real = arrays.embed(matrix) if embeds else matrix
            rows[..., start : start + size] = real.reshape(*real.shape[:-2], size)
        start += size
    return rows.reshape(-1, start)


def _embedded(rows: Array, shapes: Iterable[tuple[int, ...]]) -> Array:
    matrices = arrays.split_row(rows, shapes, False)
    return _joined(rows.shape[:1], [(4 * M.shape[1], M.shape[2]) for M in matrices], matrices, True)


@functools.lru_cache(maxsize=64)
def _signatures(n: int, m: int) -> tuple[Signature, Signature]:
    """Those of jvp and of vjp."""

    def signature(**shapes: str) -> Signature:
        slots = [
            Slot(name, sizes, Default.ABSENT, Mode.DIAGONAL if name in "QRG" else Mode.SHARED)
            for name, sizes in shapes.items()
        ]
        return Signature(*slots, stacks=True, known=(("n", n, "states"), ("m", m, "inputs")))

    changes = signature(A="nn", B="nm", Q="nn", R="mm", S="nm", E="nn", G="nn")
    return changes, signature(X="nn", gain="mn")

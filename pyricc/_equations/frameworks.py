"""What pyricc.jax and pyricc.torch share.

Each framework gets two native operations on the rows of _derivatives/linearized.py: a solve, and a
derivative. The derivative of either is again a derivative, so they serve for any order. What is
left to the framework only moves numbers, and so rounds nothing. `xp` has its
`broadcast_to`, `concatenate` and `moveaxis`.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._derivatives.linearized import Linearized, result_length, solution_shapes
from .._errors import WARNING_LEVEL, InputError, warn_if_inaccurate
from .._inputs.arrays import EMPTY, Array
from .._inputs.request import RICCATI, Fields, Request
from .._results.verdicts import judge
from .._vocabulary import Equation, LinearHeader, Mode
from . import linear


def posed(
    xp: Any, eye: Any, is_riccati: bool, discrete: bool, values: Sequence[Any], is_complex: bool
) -> tuple[Fields, Any]:
    """The request and the rows for A, B, Q, R, S and E, or for the A, Q, C and E of lyap. They are
    all of one type, which is that of the identities from `eye`."""
    if is_riccati:
        signature, values = RICCATI, (*values, None, None)
    else:
        A, Q, C, E = values
        C, E = (None if M is None or tuple(M.shape) in EMPTY else M for M in (C, E))
        if C is not None and E is not None:
            raise InputError("C must be None or [] when E is given: the Sylvester form has no E")
        signature = (linear.LYAPUNOV if C is None else linear.SYLVESTER).signature
        values = (A, None, Q, E, None) if C is None else (A, Q, C, None, None)
    zero = np.zeros((), complex if is_complex else float)
    plan = signature.plan(
        tuple(None if M is None else np.broadcast_to(zero, [*map(int, M.shape)]) for M in values)
    )
    if plan.is_large:
        plan.require_room()
    pieces = []
    for position, _, mode, shape, *_ in plan.parts:
        matrix = values[position]
        if mode == Mode.IDENTITY:
            matrix = eye(shape[0])[:, : shape[1]]
        elif mode == Mode.DIAGONAL:
            matrix = matrix * eye(shape[0])
        stack = tuple(matrix.shape[:-2])
        if plan.embedded:
            real, imaginary = (M.reshape(stack + shape) for M in (matrix.real, matrix.imag))
            halves = [xp.concatenate(row, -1) for row in ([real, -imaginary], [imaginary, real])]
            matrix = xp.concatenate(halves, -2)
        size = plan.doubling**2 * math.prod(shape)
        pieces.append(xp.broadcast_to(matrix.reshape((*stack, size)), (*plan.stack, size)))
    if is_riccati:
        fields = Fields.of(Equation.RICCATI, plan, discrete, symmetrizes=True)
    else:
        fields = linear.linear_fields(plan, discrete)
    return fields, xp.concatenate(pieces, -1)


def results(as_complex: Callable[[Any, Any], Any], fields: Fields, rows: Any) -> list[Any]:
    """X, and K if there is one."""
    found, start = [], 0
    for shape in solution_shapes(fields).values():
        matrix = rows[..., start : start + math.prod(shape)].reshape((*rows.shape[:-1], *shape))
        start += math.prod(shape)
        if fields.embedded:
            # Both copies of each part count, so that a gradient is an embedding too.
            top, left = (size // 2 for size in shape)
            upper, lower = matrix[..., :top, :] / 2, matrix[..., top:, :] / 2
            real = upper[..., :left] + lower[..., left:]
            matrix = as_complex(real, lower[..., :left] - upper[..., left:])
        found.append(matrix)
    return found


def solve(fields: Fields, masking: bool, data: Array) -> Array:
    """A failure raises, or with `masking` gives NaN."""
    stack, rows = data.shape[:-1], _flat(data)
    found, error = fields.job.run(rows)
    if error > WARNING_LEVEL and masking:
        warn_of_accuracy(fields, found)
    elif error > WARNING_LEVEL and fields.equation == Equation.RICCATI:
        judge(Request(fields, rows, stack), found)
    elif error > WARNING_LEVEL:
        solver = linear.SYLVESTER if fields.equation == Equation.SYLVESTER else linear.LYAPUNOV
        linear.judge(solver, Request(fields, rows, stack), found)
    # Each record ends in the solution.
    length = result_length(fields)
    return np.ascontiguousarray(found[:, found.shape[1] - length :]).reshape(*stack, length)


def warn_of_accuracy(fields: Fields, found: Array) -> None:
    if fields.equation == Equation.RICCATI:
        judge(Request(fields, found, (len(found),) * (len(found) > 1)), found, masking=True)
    else:
        errors = found[found[:, LinearHeader.STATUS] == 0, LinearHeader.ERROR]
        warn_if_inaccurate(errors.max(initial=0))


def derivative(fields: Fields, data: Array, solution: Array, seeds: Sequence[Array]) -> Array:
    """The dimensions of a seed are any others, then those of the stack, then the row."""
    joined = np.concatenate(seeds, -1)
    shape = (*joined.shape[:-1], result_length(fields))
    if not (solution.size and joined.size):
        return np.zeros(shape)
    at = Linearized(fields, _flat(data), _flat(solution))
    return np.where(vanishes(seeds), 0, at.derivative(fields, _flat(joined)).reshape(shape))


def vanishes(seeds: Sequence[Any]) -> Any:
    """Whether some seed is zero, for each row. The derivative then is, even where the problem has
    failed: else a member that a loss leaves out would put NaN into the gradient of shared data."""
    return functools.reduce(operator.or_, ((seed == 0).all(-1, keepdims=True) for seed in seeds))


def along(fields: Fields, seeds: Sequence[Any], change: Any) -> tuple[Fields, list[Any]]:
    """The request and the seeds for how a solution, or a derivative, changes with the data."""
    return fields.changed(directions=fields.directions + 1), [*seeds, change]


def tangent(
    xp: Any, derive: Any, fields: Fields, seeds: Sequence[Any], of_data: Any, of_seeds: Any
) -> Any:
    """How the result of ``derive(fields, seeds)`` changes with the data and the seeds, by the
    product rule. A change that is None is zero."""
    terms = [
        derive(fields, [*seeds[:place], change, *seeds[place + 1 :]])
        for place, change in enumerate(of_seeds)
        if change is not None
    ]
    if of_data is not None:
        shape = *(seeds[0] if seeds else of_data).shape[:-1], of_data.shape[-1]
        terms.append(derive(*along(fields, seeds, xp.broadcast_to(of_data, shape))))
    return sum(terms[1:], terms[0]) if terms else None


def batched(xp: Any, derive: Any, fields: Fields, arrays: Any, axes: Any) -> tuple[Any, int]:
    """The result of ``derive(data, solution, fields, seeds)`` under vmap, and its mapped axis. The
    `arrays` are the data, the solution and each seed."""
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    data, solution, *seeds = (
        xp.broadcast_to(a, (size, *a.shape)) if axis is None else xp.moveaxis(a, axis, 0)
        for a, axis in zip(arrays, axes, strict=True)
    )
    if axes[0] is None and axes[1] is None:
        # Many directions for the same problems share their factorizations.
        return derive(arrays[0], arrays[1], fields, seeds), 0
    axis = seeds[0].ndim - data.ndim
    return derive(data, solution, fields, [xp.moveaxis(seed, 0, axis) for seed in seeds]), axis


def transposed(
    fields: Fields, seeds: Sequence[Any], place: int, weights: Any
) -> tuple[Fields, list[Any]]:
    """The same for the gradient, by the seed at `place`, of a derivative times `weights`. A
    derivative is linear in each seed, and symmetric in its directions."""
    others = [*seeds[:place], *seeds[place + 1 :]]
    if not fields.adjoint:
        return fields.changed(directions=fields.directions - 1, adjoint=True), [weights, *others]
    if place == 0:
        return along(fields.changed(adjoint=False), others, weights)
    return fields, [*others, weights]


def _flat(rows: Array) -> Array:
    return np.ascontiguousarray(rows, float).reshape(math.prod(rows.shape[:-1]), rows.shape[-1])

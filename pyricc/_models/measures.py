"""Asks the Fortran about a model, and reads the record."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._errors import ConvergenceError, InputError, out_of_range, traced
from .._fortran.jobs import Job
from .._inputs.arrays import Array, adjoint, embed, unembed
from .._inputs.options import is_real
from .._inputs.request import Fields
from .._inputs.signatures import Plan
from .._results.modes import singular_e
from .._results.trace import Attempt, trace_of
from .._vocabulary import Equation, Measure, ModelHeader, Status, Task
from .connections import series, static
from .reading import MATRICES
from .systems import NO_NAMES, Model

# The relative error that is promised. The Fortran aims at a tenth of it.
PROMISED = dict.fromkeys(Measure, 1e-8) | dict.fromkeys((Measure.STABLE_PEAK, Measure.PEAK), 1e-6)
ALL_STATES = 10**9
_NO_SETTINGS = np.zeros((1, 3))
# Looking these up, or the constructor of a named tuple, would show in the time of a small model.
_REALIZE, _PROMISED_VALUES = Measure.REALIZATION, PROMISED[Measure.HANKEL]
_LENGTH, _ORDER, _KEPT = ModelHeader.LENGTH, ModelHeader.ORDER, ModelHeader.KEPT
_ERROR, _EXCESS = ModelHeader.ERROR, ModelHeader.EXCESS
_new, _unpack = tuple.__new__, _core.unpack


class Offset(NamedTuple):
    """A stable pole is kept if it is within this `distance` of the boundary, or in continuous time
    within the share `damping` of its frequency."""

    distance: float = 0
    damping: float = 0

    @staticmethod
    def of(given: Any, grows_with_frequency: bool = False) -> Offset:
        if given is None:
            return NO_OFFSET
        if not (is_real(given) and 0 <= given < 1e308):
            raise InputError(f"offset must be a distance, of 0 or more, not {given!r}")
        return Offset(given, grows_with_frequency * given)


NO_OFFSET = Offset()
# For a model that was made stable, however near to the boundary rounding could take a pole.
KNOWN_STABLE = Offset(-1)


class Reduced(NamedTuple):
    """The first states of the model are the `kept` modes. The Hankel `values` of the whole model
    have that `error`, and the reduced one was seen to pass its bound by the share `excess`. Its
    states are `left` x, and x is about `right` times them."""

    model: Model
    values: Array
    kept: int
    error: float
    excess: float
    left: Any = None
    right: Any = None

    @property
    def is_accurate(self) -> bool:
        return self.error <= _PROMISED_VALUES and self.excess <= _PROMISED_VALUES


def measured(
    model: Model, what: Measure, settings: Array = _NO_SETTINGS, wants_basis: bool = False
) -> tuple[Array, Plan]:
    """The record of an unchecked model, as a row. The status is SUCCESS, or UNSTABLE for an
    infinite norm. A complex model is measured as its embedding."""
    plan, packed = MATRICES.pack(model[:5]) if model.rest is None else _packed_twofold(model)
    job, fields = _job(plan, model.step != 0, model.rest is not None, what, wants_basis)
    if job is None:
        return _of_gain(MATRICES.matrices(*model[:5])[3], model.discrete, what)[None], plan
    if plan.embedded:
        settings = settings * [1, 1, 2]
    records, error = job.run_one(packed, settings)
    if error > 1 and (failure := _failure(records[0], plan, packed[0], what)):
        raise traced(failure, functools.partial(trace_of, Task.MEASURE, fields, packed, settings))
    return records, plan


def attempts(model: Model, what: Measure) -> tuple[Attempt, ...]:
    """The trace of a measurement."""
    plan, packed = MATRICES.pack(model[:5]) if model.rest is None else _packed_twofold(model)
    job, fields = _job(plan, model.discrete, model.rest is not None, what, False)
    return trace_of(Task.MEASURE, fields, packed, _NO_SETTINGS) if job else ()


def _packed_twofold(model: Model) -> tuple[Plan, Array]:
    plan, packed = MATRICES.pack(model[:5])
    rests = Model.of(np.asarray(model.rest), plan.sizes["n"], 0)[:4]
    return plan, np.hstack(
        [packed, *((embed(M) if plan.embedded else M).reshape(1, -1) for M in rests)]
    )


def is_stable(model: Model) -> bool:
    return bool(measured(model, Measure.STABILITY)[0].item(ModelHeader.STATUS) == Status.SUCCESS)


def hankel_values(record: Array, plan: Plan) -> Array:
    """With an inf for each mode that is kept."""
    step = plan.doubling
    return record[0, _LENGTH : _LENGTH + step * plan.sizes["n"] : step]


def reduced(
    model: Model,
    what: Measure,
    order: int = ALL_STATES,
    offset: Offset = NO_OFFSET,
    wants_basis: bool = False,
) -> Reduced:
    record, plan = measured(model, what, settings_of(offset, order), wants_basis)
    read, values, (n, m, p) = record.item, hankel_values(record, plan), plan.sizes.values()
    k, kept, error, excess = int(read(_ORDER)), int(read(_KEPT)), read(_ERROR), read(_EXCESS)
    if not (what is _REALIZE or wants_basis or plan.embedded):
        A, B, C, D = _matrices(record, _LENGTH + n, k, m, p, 0)
        own = _new(Model, (A, B, C, D, None, model.step, NO_NAMES, None))
        return _new(Reduced, (own, values, kept, error, excess, None, None))
    n, m, p = (plan.doubling * size for size in (n, m, p))
    more = n * (wants_basis or plan.embedded)
    first = _matrices(record, _LENGTH + n, k, m, p, more)
    second = _matrices(record, _LENGTH + n + sum(M.size for M in first), k, m, p, more)
    A, B, C, D = map(np.array, zip(first, second, strict=True))
    rest = np.block([[A[1], B[1, :, :m]], [C[1, :p], D[1]]]) if what is _REALIZE else None
    own = Model(A[0], B[0, :, :m], C[0, :p], D[0], None, model.step, rest=rest)
    result = Reduced(own, values, kept, error, excess, B[0, :, m:], C[0, p:])
    return _unembedded(result, B[1, :, m:], C[1, p:]) if plan.embedded else result


def _matrices(record: Array, at: int, n: int, m: int, p: int, more: int) -> tuple[Array, ...]:
    """A, B, C and D from that place on. B has so many `more` columns, and C rows."""
    return (
        _unpack(record, at, (), n, n),
        _unpack(record, at := at + n * n, (), n, m + more),
        _unpack(record, at := at + n * (m + more), (), p + more, n),
        _unpack(record, at + (p + more) * n, (), p, m),
    )


@functools.lru_cache(maxsize=256)
def settings_of(offset: Offset, order: int = 0) -> Array:
    return np.array([[*offset, order]], float)


def _unembedded(found: Reduced, rest_of_left: Array, rest_of_right: Array) -> Reduced:
    """The complex model acts on the states that the embedding J of j multiplies by j. Its conjugate
    has the others. The terms of J cancel where the caller's basis is poor, so they are twofold."""
    A, B, C, D = found.model[:4]
    k, pairs = found.kept, (len(A) - found.kept) // 2
    first, second = np.split(np.array([found.right, rest_of_right]), 2, axis=1)
    factors = np.hstack([-second, first]), np.array([found.left, rest_of_left])
    projector = (np.eye(len(A)) - 1j * series(*map(static, factors)).D) / 2
    kept = np.linalg.svd(projector[:k, :k])[0][:, : k // 2]
    stable = np.linalg.svd(projector[k:, k:])[0][:, :pairs]
    # Of all bases of those states, the one in which the Gramians are diagonal.
    values = np.repeat(found.values[k // 2 :], 2)[: len(stable), None]
    stable = stable @ np.linalg.eigh(adjoint(stable) @ (values * stable))[1][:, ::-1]
    Z = np.zeros((len(A), k // 2 + pairs), complex)
    Z[:k, : k // 2], Z[k:, k // 2 :] = kept, stable
    W = adjoint(Z) @ projector

    def entering(M: Array) -> Array:
        real, imaginary = np.split(W @ M, 2, axis=1)
        return (real - 1j * imaginary) / 2**0.5

    def leaving(M: Array) -> Array:
        real, imaginary = np.split(M @ Z, 2)
        return (real + 1j * imaginary) / 2**0.5

    shift = found.model.discrete * np.eye(len(A))
    A = W @ (A - shift) @ Z + shift[: len(W), : len(W)]
    model = Model(A, entering(B), leaving(C), unembed(D), None, found.model.step)
    return found._replace(
        model=model, kept=k // 2, left=entering(found.left), right=leaving(found.right)
    )


@functools.lru_cache(maxsize=256)
def _job(
    plan: Plan, discrete: bool, has_rest: bool, what: Measure, wants_basis: bool
) -> tuple[Job | None, Fields]:
    """There is no job for a model without states."""
    # The way back from an embedding needs the basis.
    wants_basis |= plan.embedded and what > Measure.HANKEL
    options = {"has_rest": has_rest, "measure": what, "wants_basis": wants_basis}
    # The Fortran takes an embedding for a real model like any other.
    fields = Fields.of(Equation.MODEL, plan, discrete, tol=PROMISED[what] / 10, **options)
    fields = fields.changed(embedded=False)
    n, m, p = fields.n, fields.m, fields.p
    limbs = (what > Measure.HANKEL) + (what == Measure.REALIZATION or wants_basis)
    width = ModelHeader.LENGTH + n + limbs * ((n + p) * (n + m) + 2 * n * n * wants_basis)
    return Job(Task.MEASURE, fields.encoded(), width, n) if n else None, fields


def _of_gain(D: Array, discrete: bool, what: Measure) -> Array:
    D = embed(D) if D.dtype.kind == "c" else D
    record = np.concatenate([np.zeros(ModelHeader.LENGTH), D.ravel(), np.zeros(D.size)])
    if what == Measure.H2 and D.any() and not discrete:
        record[ModelHeader.STATUS] = Status.UNSTABLE
    elif D.any():
        record[ModelHeader.NORM] = (
            math.hypot(*D.flat) if what == Measure.H2 else np.linalg.norm(D, 2)
        )
    return record


def _failure(record: Array, plan: Plan, packed: Array, what: Measure) -> Exception | None:
    status = record[ModelHeader.STATUS]
    if status == Status.ON_BOUNDARY and what < Measure.HANKEL:
        record[ModelHeader.STATUS], record[ModelHeader.FREQUENCY] = Status.UNSTABLE, np.pi
    if record[ModelHeader.STATUS] in (Status.SUCCESS, Status.UNSTABLE):
        return None
    if status == Status.INPUT_NOT_FINITE:
        return plan.value_fault(packed, int(status), int(record[ModelHeader.ARGUMENT]) - 1)
    if status == Status.SINGULAR_E:
        return singular_e("E")
    if status == Status.OVERFLOW:
        return out_of_range("the result, or a step on the way to it,")
    return ConvergenceError(
        "it could not be decided which poles of the model are stable, in up to eight times the "
        "working precision"
    )

"""Solves the Riccati equation of a Kalman filter, whose weights are products of the data. Its dual
is a regulator with a cost on outputs."""

import functools
from collections.abc import Sequence

import numpy as np

from .. import _core
from .._errors import WARNING_LEVEL, entry, name_slice, out_of_range, warn, warn_if_inaccurate
from .._fortran.jobs import Job
from .._inputs.arrays import Array, Matrix, unembed
from .._inputs.options import DEFAULTS, Options, checked_options
from .._inputs.request import Fields, Request
from .._inputs.signatures import Default, Plan, Signature, Slot, weight
from .._inputs.solvers import Solver
from .._results.callers import ESTIMATOR, Caller
from .._results.verdicts import judge, slice_index
from .._vocabulary import Equation, FilterHeader, Status, Task

_OUT_OF_RANGE = "overflows or is singular in double precision"
_SIGNATURE = Signature(
    Slot("A", "nn"),
    Slot("G", "nq", Default.IDENTITY),
    Slot("C", "pn"),
    weight("Q", "q"),
    weight("R", "p", Default.IDENTITY),
    Slot("N", "qp", Default.ABSENT),
    Slot("E", "nn", Default.ABSENT),
    Slot("H", "pq", Default.ABSENT),
    stacks=True,
)


def solved_dual(
    discrete: bool, values: Sequence[Matrix], marginal: bool, caller: Caller
) -> tuple[Request, Array]:
    """For the values A, G, C, Q, R, N, E and H of ``x' = Ax + Gw, y = Cx + Hw + v``: the dual
    problem and its records."""
    given = tuple(values)
    options = DEFAULTS if marginal is False else checked_options(marginal=marginal)
    (primal, packed, stack), dual, needs_attention = _DUALIZER.run(given, discrete, options)
    fields, solver = primal.derived["dual"]
    if needs_attention:
        is_filter = caller.wording is ESTIMATOR
        # It follows the dual problem, which so can be solved as it stands.
        header = dual[:, -FilterHeader.LENGTH :]
        statuses = header[:, FilterHeader.STATUS]
        for k in np.flatnonzero((statuses != 0) & (statuses != Status.INDEFINITE_WEIGHTS))[:1]:
            error = out_of_range("GQG'" if is_filter else "the cost", _OUT_OF_RANGE)
            if statuses[k] != Status.OVERFLOW:
                position = int(header[k, FilterHeader.ARGUMENT]) - 1
                error = _SIGNATURE.plan(given).value_fault(packed[k], statuses[k], position)
            raise name_slice(error, slice_index(k, stack))
    request = tuple.__new__(Request, (fields, dual, stack))
    found, largest_error = (solver.run if stack else solver.run_one)(dual, dual)
    if largest_error > WARNING_LEVEL:
        judge(request, found, caller)
    if needs_attention and is_filter:
        where = entry(slice_index(statuses.argmax(), stack))
        warn_of_indefinite_covariance(caller, f" of slice {where}" * bool(stack))
    return request, found


def warn_of_indefinite_covariance(caller: Caller, where: str = "") -> None:
    warn(
        caller.says("no noises have the covariances {Q}, {R} and {S}")
        + f"{where}, since together they have a negative eigenvalue. So P is no covariance, and "
        "the filter is not optimal"
    )


def measurement_update(request: Request, found: Array) -> list[Array]:
    """Its gain M and the covariance Z after it, from a dual problem and its records."""
    fields, packed, stack = request
    n, p = fields.n, fields.m
    if "update" not in fields.derived:
        fields.derived["update"] = Job(Task.MEASUREMENT_UPDATE, fields.encoded(), n * (n + p), n)
    job = fields.derived["update"]
    update, largest_error = (job.run if stack else job.run_one)(packed, found)
    if largest_error > WARNING_LEVEL:
        if largest_error > 1:
            raise out_of_range("CPC' + R", _OUT_OF_RANGE)
        warn_if_inaccurate(largest_error, "the gain M")
    M, Z = _core.unpack(update, 0, stack, n, p), _core.unpack(update, n * p, stack, n, n)
    return [unembed(M), unembed(Z)] if fields.embedded else [M, Z]


@functools.lru_cache(maxsize=256)
def _prepare(plan: Plan, discrete: bool, options: Options) -> tuple[Fields, Job]:
    primal = Fields.of(Equation.FILTER, plan, discrete)
    n, p, has_s = primal.n, primal.p, primal.has_n or primal.has_h
    fields = Fields(n, p, discrete, plan.embedded, has_s=has_s, has_e=primal.has_e, has_rest=True)
    fields = fields.with_options(options)
    primal.derived["dual"] = fields, fields.job
    return primal, Job(
        Task.DUAL_PROBLEM, primal.encoded(), fields.row_length + FilterHeader.LENGTH, n
    )


_DUALIZER = Solver(_SIGNATURE, _prepare)

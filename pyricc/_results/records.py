"""Calls the Riccati solver, and reads the record that it writes for each problem."""

import numpy as np

from .. import _core
from .._fortran.jobs import NOTHING, Job
from .._inputs.arrays import Array, unembed
from .._inputs.options import Options
from .._inputs.request import Fields, Request, fields_for
from .._inputs.signatures import Plan, Signature
from .._inputs.solvers import Solver
from .._vocabulary import RiccatiHeader

USUAL_LIMBS = 2

_unpack = _core.unpack


def riccati_solver(signature: Signature) -> Solver:
    """Its variant is the time domain and the options."""
    return Solver(signature, _prepare)


def _prepare(plan: Plan, discrete: bool, options: Options) -> tuple[Fields, Job]:
    fields = fields_for(plan, discrete, options)
    return fields, fields.job


def solve(request: Request) -> tuple[Array, float]:
    """A record per problem, and the largest error, which is huge unless all are certified."""
    job = request.fields.job
    return (job.run if request.stack else job.run_one)(request.packed, NOTHING)


def poles(request: Request, records: Array) -> Array:
    """For each record the closed-loop poles, the slowest first, or NaN."""
    job = request.fields.poles_job
    return _unpack(job.run(request.packed, records)[0], 0, request.stack, job.width // 2, None)


def triple(request: Request, records: Array) -> tuple[Array, Array, Array]:
    """X, the poles and the gain, in less time than one by one, which shows in a small solve."""
    fields, packed, stack = request
    if fields.triple and not stack:
        return fields.triple(packed, records)
    return solutions(request, records), poles(request, records), gains(request, records)


def solutions(request: Request, records: Array) -> Array:
    fields = request.fields
    X = _unpack(records, fields.layout.starts["X"], request.stack, fields.n, fields.n)
    return unembed(X) if fields.embedded else X


def gains(request: Request, records: Array) -> Array:
    fields = request.fields
    K = _unpack(records, fields.layout.starts["K"], request.stack, fields.m, fields.n)
    return unembed(K) if fields.embedded else K


def mark_failed(record: Array, status: int) -> None:
    record[RiccatiHeader.STATUS] = status
    record[RiccatiHeader.LENGTH :] = np.nan

"""Turns a predicate on eigenvalues into the list from which the Fortran chooses."""

from typing import Any

import numpy as np

from .. import _core
from .._errors import InputError, listing, name_slice, show
from .._inputs.arrays import Array
from .._inputs.options import Options, Predicate
from .._inputs.request import Request
from .._results import records
from .._results.diagnosis import input_fault
from .._results.poles import pencil_eigenvalues
from .._vocabulary import RiccatiHeader, Status


def picked_by(select: Predicate, values: Array, count: int) -> Array:
    """Which of the eigenvalues the predicate picks, which must be `count` of them."""
    if not callable(select):
        raise InputError(f"select must be a function of one eigenvalue, not {select!r}")
    with np.errstate(all="ignore"):
        picked = np.array([bool(select(value)) for value in values], dtype=bool)
    if picked.sum() != count:
        raise InputError(
            f"select must pick {count} of the {len(values)} eigenvalues, but it picks "
            f"{picked.sum()} of {listing([show(value) for value in values], 8)}"
        )
    return picked


def wanted_first(values: Array, picked: Array, embedded: bool) -> Array:
    """The list for fortran/start/choices.f90."""
    values = np.where(abs(values) < 1e300, values, 1e300)
    wanted, others = values[picked], values[~picked]
    for value in wanted[abs(wanted.imag) > 1e-10 * abs(wanted)]:
        taken, left = (
            abs(part - value.conjugate()).min(initial=np.inf) for part in (wanted, others)
        )
        if left < taken and left <= 1e-10 * abs(value):
            raise InputError(
                f"select splits a conjugate pair: it picks {show(value)} without "
                f"{show(value.conjugate())}, and must take both or neither"
            )
    parts = [wanted, wanted.conj(), others, others.conj()] if embedded else [wanted, others]
    return np.concatenate(parts)


def solve_selected(request: Request, options: Options) -> tuple[Request, Array, float]:
    """The request with its selection, the records and the largest error. Where errors are masked,
    a problem for which the predicate picks no solution gets a list of zeros."""
    if request.fields.n == 0:
        return request, *records.solve(request)
    request = request.changed(has_x0=False)
    lists = np.zeros((len(request.packed), 4 * request.fields.n))
    for k, index in enumerate(np.ndindex(request.stack)):
        try:
            lists[k] = _listed(request.one(k), options.select).view(float)
        except InputError as error:
            if not (options.errors == "mask" and callable(options.select)):
                raise name_slice(error, index) from None
    packed = np.hstack([request.packed[:, : request.fields.row_length], lists])
    request = Request(request.fields.changed(has_selection=True), packed, request.stack)
    found, largest_error = records.solve(request)
    for k, record in enumerate(found):
        if not lists[k].any():
            records.mark_failed(record, Status.BAD_SELECTION)
        elif record[RiccatiHeader.STATUS] == 0 and _has_other_poles(request.one(k), record):
            records.mark_failed(record, Status.SINGULAR_U11)
            largest_error = np.inf
    return request, found, largest_error


def _listed(request: Request, select: Any) -> Array:
    fields = request.fields
    fault = input_fault(request, *_core.analysis_calls.validate(*request.arguments))
    fault = fault or input_fault(
        request, _core.analysis_calls.scales(*request.arguments, fields.n, fields.m)[-1]
    )
    if fault:
        raise fault
    values = pencil_eigenvalues(request)
    picked = picked_by(select, values, request.order)
    listed = wanted_first(values, picked, fields.embedded)
    with np.errstate(all="ignore"):
        for value in values[picked]:
            image = 1 / value.conjugate() if fields.discrete else -value.conjugate()
            if picked[np.nan_to_num(abs(values - image), nan=np.inf).argmin()] and value != 0:
                raise InputError(
                    f"select picks both {show(value)} and its mirror image {show(image)}, which "
                    "gives an X that is not symmetric; nonsymmetric_riccati finds those"
                )
    return listed


def _has_other_poles(request: Request, record: Array) -> bool:
    """Where U11 is singular, refinement may find its way to another solution."""
    gaps = abs(records.poles(request, record[None])[:, None] - request.selection[0])
    return bool((gaps.argmin(axis=1) >= request.fields.n).any())

"""Turns records that need attention into an exception or a warning."""

from typing import Any

import numpy as np

from .._errors import NO_BETTER, WARNING_LEVEL, entry, name_slice, warn, warn_if_inaccurate
from .._inputs.arrays import Array
from .._inputs.request import Request
from .._vocabulary import RiccatiHeader, Verdict
from .callers import PLAIN, Caller
from .diagnosis import explain


def judge(
    request: Request,
    records: Array,
    caller: Caller = PLAIN,
    masking: bool = False,
    offsets: tuple[int, ...] = (),
) -> None:
    """Raise for the first failure, unless `masking`, and warn of the worst accuracy. `offsets` is
    the place of this stack in a larger one."""
    failed = records[:, RiccatiHeader.STATUS] != 0
    if not masking and failed.any():
        k = failed.argmax()
        error = explain(request.one(k), records[k], caller)
        raise name_slice(error, slice_index(k, request.stack, offsets))
    quality = records[:, [RiccatiHeader.ERROR, RiccatiHeader.GAIN_ERROR, RiccatiHeader.VERDICT]]
    quality[failed] = 0
    quality[:, :2] *= request.fields.refine
    warn_of_shortfalls(quality, request.stack, offsets=offsets)


def slice_index(k: Any, stack: tuple[int, ...], offsets: tuple[int, ...] = ()) -> tuple[int, ...]:
    index = np.unravel_index(k, stack)
    return tuple(map(int, np.add(index, offsets) if offsets else index))


def warn_of_shortfalls(
    quality: Array,
    stack: tuple[int, ...],
    promised: float = WARNING_LEVEL,
    offsets: tuple[int, ...] = (),
) -> None:
    """`quality` has a row for each problem: the errors of X and of the gain, and the verdict."""

    def of_slice(values: Array) -> str:
        return f" of slice {entry(slice_index(values.argmax(), stack, offsets))}" if stack else ""

    errors, gain_errors, fragile = quality[:, 0], quality[:, 1], quality[:, 2] == Verdict.FRAGILE
    if errors.max(initial=0) > promised:
        warn_if_inaccurate(errors.max(), f"X{of_slice(errors)}", promised, NO_BETTER)
    elif gain_errors.max(initial=0) > max(promised, WARNING_LEVEL):
        warn_if_inaccurate(gain_errors.max(), f"the gain{of_slice(gain_errors)}")
    if fragile.any():
        warn(
            f"the gain{of_slice(fragile)} is right, but so sensitive that it no longer "
            "stabilizes the plant once it is rounded to double precision"
        )

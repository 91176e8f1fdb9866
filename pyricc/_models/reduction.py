"""Balanced realizations, and models of lower order."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from .._docstrings import documented
from .._errors import InputError, listing, warn, warn_if_inaccurate
from .._inputs.arrays import Array
from .._inputs.options import is_real
from .._vocabulary import Measure
from .conditioning import minimal_parts
from .connections import parallel
from .measures import ALL_STATES, NO_OFFSET, PROMISED, Offset, Reduced, reduced
from .reading import unchecked_model
from .systems import Names, System, in_class_of, is_transfer_function

_METHODS = {"matchdc": Measure.RESIDUALIZATION, "truncate": Measure.TRUNCATION}
# Values that are this near to each other, or to zero beside the largest, cannot be told apart.
_EQUAL, _ROUNDING = 1e-9, 1e-15


@documented
def balred(
    sys: System, order: int, *, method: str = "matchdc", offset: float | None = None
) -> System:
    """Reduce a model to the states with the largest Hankel singular values.

    Parameters
    ----------
    $any_sys
    order : int
        The number of states that are left, with the modes that are kept as they are.
    method : {"matchdc", "truncate"}, optional
        The other states are held at rest, which keeps the gain at rest, or they are dropped, which
        keeps D.
    offset : float, optional
        Modes that are not stable, or are within rounding of that, are always kept. So are those
        within this distance of the stability boundary.

    Returns
    -------
    state-space model
        The kept modes, and then the others. States whose values are mere rounding are left out, so
        there may be fewer than `order`.

    Raises
    ------
    InputError
        If the model is unfit, or if the order would drop a mode that must be kept or cut between
        equal values. The message names the nearest orders that work.

    See Also
    --------
    hsvd : The values from which to choose the order.

    Notes
    -----
    This is the square-root method [1]_. The peak gain of the error is at most twice the sum of the
    values that are dropped, but for 1e-8 of the largest. The result is held against `sys` at a few
    frequencies, and there is an `AccuracyWarning` if it misses that.

    References
    ----------
    $balancing

    Examples
    --------
    >>> G = scipy.signal.lti([-10, -20.01], [-5, -9.9, -20.1], 1)
    >>> pyricc.balred(G, 1, method="truncate").A.round(2).tolist()
    [[-4.97]]
    """
    return reduction(sys, order, method, NO_OFFSET if offset is None else Offset.of(offset))[0]


@documented
def balreal(sys: System) -> tuple[System, Array]:
    """Find the realization in which both Gramians are the same diagonal matrix.

    Parameters
    ----------
    $any_sys

    Returns
    -------
    balanced : state-space model
        The modes that are not stable, and then the balanced stable part. States whose values are
        mere rounding are left out.
    values : ndarray
        The Hankel singular value of each of its states, which is ``inf`` for those that are not
        stable.

    Raises
    ------
    InputError
        If the model is unfit.

    Notes
    -----
    This is the square-root method [1]_.

    References
    ----------
    $balancing

    Examples
    --------
    >>> balanced, values = pyricc.balreal((-2, 4, 1, 0))
    >>> abs(balanced[1]).round(9).tolist(), values.tolist()
    ([[2.0]], [1.0])
    """
    balanced, found = reduction(sys, ALL_STATES, "truncate")
    return balanced, found.values[: len(found.model.A)]


def reduction(
    sys: System,
    order: Any,
    method: Any,
    offset: Offset = NO_OFFSET,
    *,
    wants_basis: bool = False,
    takes_any_order: bool = False,
) -> tuple[System, Reduced]:
    """The model in the caller's class, and all that was found. The peers take an order that is too
    low, or that cuts between equal values."""
    what = _METHODS.get(method.lower()) if isinstance(method, str) else None
    if what is None:
        raise InputError(f'method must be "matchdc" or "truncate", not {method!r}')
    is_cut = order is not ALL_STATES
    if is_cut:
        order = whole_order(order)
    model = unchecked_model(sys)
    if type(sys) is not tuple and is_transfer_function(sys) and (parts := minimal_parts(model)):
        k = len(parts[0].A)
        found = reduced(parts[1], what, order - k, offset, wants_basis)
        values = np.concatenate([np.full(k, np.inf), found.values])
        found = found._replace(model=parallel(parts[0], found.model), values=values)
    else:
        found = reduced(model, what, order, offset, wants_basis)
    if is_cut and not _is_clean(listed := found.values.tolist(), order):
        # The way back from a complex model's embedding needs a clean cut.
        require_clean_cut(listed, order, takes_any_order and not found.model.is_complex)
    if not found.is_accurate:
        _warn_of(found)
    if type(sys) is tuple:
        return found.model[:4] + sys[4:], found
    if hasattr(sys, "input_labels"):
        names = Names(sys.input_labels, sys.output_labels)
        return in_class_of(sys, found.model._replace(names=names)), found
    return in_class_of(sys, found.model), found


def _warn_of(found: Reduced) -> None:
    warn_if_inaccurate(found.error, "the Hankel singular values", PROMISED[Measure.HANKEL])
    if found.excess > PROMISED[Measure.HANKEL]:
        warn(
            f"the reduced model may pass the bound on its error by {min(found.excess, 1):.1e} of "
            "the gain of sys. Rounding its entries does that to a pole next to the stability "
            "boundary; an offset keeps such poles apart"
        )


def whole_order(order: Any) -> int:
    if not (is_real(order) and 0 <= order < ALL_STATES and order % 1 == 0):
        raise InputError(f"order must be a whole number of states, not {order!r}")
    return int(order)


def _is_clean(values: list[float], order: int) -> bool:
    """Whether a model of that order keeps the infinite values, and parts no equal ones."""
    kept = values.count(math.inf)
    if not kept < order < len(values):
        return order in (kept, len(values))
    largest, last, dropped = values[kept], values[order - 1], values[order]
    return (
        last - dropped > _EQUAL * dropped + _ROUNDING * largest
        or dropped <= _EQUAL * 1e-3 * largest
    )


def require_clean_cut(values: list[float], order: int, only_warns: bool = False) -> None:
    """Between equal values the states are not determined, and the result need not be stable."""
    n, kept = len(values), values.count(np.inf)
    if order > n:
        raise InputError(f"order must be at most {n}, the number of states of sys, not {order}")
    if order < kept:
        modes = "1 mode that is" if kept == 1 else f"{kept} modes that are"
        fault = (
            f"order = {order} is too low: sys has {modes} not stable, or within the offset, and "
            "must be kept"
        )
        if not only_warns:
            raise InputError(f"{fault}. The nearest order that works is {kept}")
        warn(f"{fault}. The result has the order {kept}")
        return
    if not _is_clean(values, order):
        is_clean = functools.partial(_is_clean, values)
        nearest = (
            next(filter(is_clean, side)) for side in (range(order, -1, -1), range(order, n + 1))
        )
        fault = (
            f"order = {order} cuts between equal Hankel singular values, of {values[order]:.6g}, "
            "so the reduced model is one of many and need not be stable. The nearest orders that "
            f"work are {listing([*map(str, nearest)])}"
        )
        if not only_warns:
            raise InputError(fault)
        warn(fault)

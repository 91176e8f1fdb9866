"""Norms and balanced reduction, with MATLAB's arguments and `nargout`."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from .._design import coprime
from .._docstrings import twin_of
from .._errors import InputError
from .._inputs.arrays import Array, Matrix, as_array, is_default
from .._inputs.options import positive_tol
from .._models import bands, norms, reduction
from .._models.conditioning import explicit_model
from .._models.measures import ALL_STATES, KNOWN_STABLE, Offset
from .._models.reading import own_states
from .._models.systems import System, is_transfer_function, model_like
from ._calls import completed, first, output_count, paired_options, scalar

_OFFSET = 1e-8
_METHODS = "matchdc", "truncate"
_OPTIONS = (
    "Offset",
    "StateProjection",
    "StateElimMethod",
    "ErrorBound",
    "AbsTol",
    "RelTol",
    "SepTol",
)


@twin_of(norms.hinfnorm)
def hinfnorm(sys: System, tol: float | None = None, *, nargout: int = 2) -> Any:
    """Call `pyricc.hinfnorm` with MATLAB's arguments.

    Parameters
    ----------
    tol : float, optional
        Has no effect.

    Examples
    --------
    >>> pyricc.matlab.hinfnorm((-2, 6, 1, 0), nargout=1)
    3.0
    """
    _check_tol(tol)
    return first(nargout, norms.hinfnorm(sys))


@twin_of(norms.h2norm)
def h2norm(sys: System, *, nargout: int = 1) -> float:
    """Call `pyricc.h2norm` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.h2norm((-2, 4, 1, 0))
    2.0
    """
    output_count(nargout, 1)
    return norms.h2norm(sys)


@twin_of(norms.hsvd)
def hsvd(sys: System, *options: str | float | SimpleNamespace, nargout: int = 1) -> Any:
    """Call `pyricc.hsvd` with MATLAB's arguments.

    Parameters
    ----------
    *options : str, float or namespace
        Names and values, as for `balred`. The modes within its "Offset" have the value ``inf``.

    Returns
    -------
    hsv : (n,) ndarray
        The values, the largest first.
    baldata : namespace
        With ``nargout=2``: the ``info`` of `balred`.

    Examples
    --------
    >>> pyricc.matlab.hsvd((-2, 4, 1, 0)).tolist()
    [1.0]
    """
    count, near = output_count(nargout, 2), _chosen("hsvd", options)[1]
    values = norms.hankel_singular_values(sys, near)
    return values if count == 1 else (values, _info_of(values, Offset=near.distance))


@twin_of(norms.linfnorm)
def getPeakGain(
    sys: System, tol: float | None = None, fband: Matrix = None, *, nargout: int = 2
) -> Any:
    """Call `pyricc.linfnorm` with MATLAB's arguments, for all frequencies or for a band.

    Parameters
    ----------
    tol : float, optional
        Has no effect.
    fband : (2,) array_like, optional
        The least and the greatest frequency, in radians per unit of time. For a complex model
        their negatives count too.

    Examples
    --------
    >>> numpy.round(pyricc.matlab.getPeakGain((3, 10, 1, 0), [], [4, 9]), 6).tolist()
    [2.0, 4.0]
    """
    _check_tol(tol)
    is_whole = is_default("fband", fband)
    return first(nargout, norms.linfnorm(sys) if is_whole else bands.peak_in_band(sys, fband))


linfnorm = getPeakGain


@twin_of(reduction.balred)
def balred(
    sys: System,
    order: Matrix = None,
    *options: str | float | SimpleNamespace,
    method: str = "matchdc",
    offset: float | None = _OFFSET,
    nargout: int | None = None,
) -> Any:
    """Call `pyricc.balred` with MATLAB's arguments.

    Parameters
    ----------
    order : int or sequence of int, optional
        For a sequence, the result is a list of models. Without an order it is None, and `nargout`
        is 2 by default. An order that is too low is raised, with a warning.
    *options : str, float or namespace
        Names and values as for ``balredOptions``: "Offset", and "StateProjection" or
        "StateElimMethod" for the `method`. "ErrorBound" must be "absolute". "AbsTol", "RelTol" and
        "SepTol" have no effect. Before them may stand a namespace of options, or the ``info`` of an
        earlier call, whose "Offset" then holds.
    offset : float, optional
        A pole is kept unless Re s < -offset max(1, abs(Im s)), or in discrete time
        abs(z) < 1 - offset. By default 1e-8.

    Returns
    -------
    rsys : state-space model
        The reduced model.
    info : namespace
        With ``nargout=2``: the Hankel singular values ``HSV``, and the ``ErrorBound`` of each order
        from 0.

    Examples
    --------
    >>> G = scipy.signal.lti([-0.5, -1.1, -2.9], [-1e-6, -1, -2, -3], 1)
    >>> reduced = pyricc.matlab.balred(G, 2, "Offset", 1e-3, "StateProjection", "Truncate")
    >>> reduced.A.diagonal().round(3).tolist()
    [-0.0, -1.952]
    """
    if isinstance(order, str):
        order, options = None, (order, *options)
    method, near = _chosen("balred", options, method, offset)
    orders = _listed(order)
    count = output_count((1 if orders else 2) if nargout is None else nargout, 2)
    if not orders and count == 1:
        raise InputError("balred needs an order for a reduced model, and draws no plot")
    found = [reduction.reduction(sys, each, method, near, takes_any_order=True) for each in orders]
    values = found[0][1].values if found else norms.hankel_singular_values(sys, near)
    return first(count, (_as_array_of(found), _info_of(values, Offset=near.distance)))


@twin_of(reduction.balreal)
def balreal(sys: System, *options: str | float | SimpleNamespace, nargout: int = 2) -> Any:
    """Call `pyricc.balreal` with MATLAB's arguments and results.

    Parameters
    ----------
    *options : str, float or namespace
        Names and values, as for `balred`. The modes within its "Offset" are not balanced.

    Returns
    -------
    sysb : state-space model
        The balanced realization.
    g : ndarray
        The Hankel singular value of each of its states.
    TL, TR : ndarray
        With ``nargout=4``: its states are TL x, and TL TR = I.

    Examples
    --------
    >>> sysb, g, TL, TR = pyricc.matlab.balreal((-2, 4, 1, 0), nargout=4)
    >>> abs(TL).round(9).tolist()
    [[0.5]]
    """
    count, near = output_count(nargout, 4), _chosen("balreal", options)[1]
    if count > 2 and is_transfer_function(sys):
        # Its states are those of its own state-space form.
        sys = model_like(sys, explicit_model(sys))
    balanced, found = reduction.reduction(sys, ALL_STATES, "truncate", near, wants_basis=count > 2)
    left, right = found.left, found.right
    if count > 2 and (own := own_states(sys)) is not None:
        left, right = left @ np.eye(len(own))[own], np.eye(len(own))[:, own] @ right
    return first(count, (balanced, found.values[: len(found.model.A)], left, right))


@twin_of(coprime.ncfmr)
def ncfmr(sys: System, order: Matrix = None, info: Any = None, *, nargout: int = 2) -> Any:
    """Call `pyricc.ncfmr` with MATLAB's arguments.

    Parameters
    ----------
    order : int or sequence of int, optional
        For a sequence, the result is a list of models. Without an order it is None.
    info : namespace, optional
        That of an earlier call. Has no effect.

    Returns
    -------
    Gred : state-space model
        The reduced model.
    info : namespace
        The factors ``GL = [M N]``, their Hankel singular values ``HSV``, and the ``ErrorBound`` of
        each order from 0.

    Examples
    --------
    >>> pyricc.matlab.ncfmr((0, 1, 1, 0))[1].ErrorBound.round(4).tolist()
    [1.4142]
    """
    if not (isinstance(info, SimpleNamespace) or is_default("info", info)):
        raise InputError(f"info must be that of an earlier call of ncfmr, not {info!r}")
    orders, model = _listed(order), explicit_model(sys)
    factors = coprime.left_factors(model)
    found = [coprime.truncated(sys, model.D, factors, each) for each in orders]
    info = _info_of(
        norms.hankel_singular_values(factors, KNOWN_STABLE), GL=model_like(sys, factors)
    )
    return first(nargout, (_as_array_of(found), info))


def _check_tol(tol: Any) -> None:
    if not is_default("tol", tol):
        positive_tol(np.asarray(scalar(tol)).tolist())


def _chosen(
    name: str, options: tuple[Any, ...], method: str = "matchdc", offset: float | None = _OFFSET
) -> tuple[str, Offset]:
    """The method and the offset."""
    if options and isinstance(options[0], SimpleNamespace):
        # An earlier info has its Offset, and its results are no options.
        own = {} if "HSV" in (held := vars(options[0])) else held
        own |= {"Offset": held["Offset"]} if "Offset" in held else {}
        options = *(each for pair in own.items() for each in pair), *options[1:]
    if options:
        given = paired_options(name, options, _OPTIONS)
        if str(given.get("ErrorBound", "absolute")).lower() != "absolute":
            raise InputError(f'ErrorBound must be "absolute": {name} bounds no relative error')
        chosen = given.get("StateProjection", given.get("StateElimMethod"))
        if chosen is not None and not (method := completed(str(chosen), _METHODS)):
            raise InputError(f'StateProjection must be "MatchDC" or "Truncate", not {chosen!r}')
        offset = given.get("Offset", offset)
    return method, Offset.of(offset, grows_with_frequency=True)


def _listed(order: Matrix) -> list[Any]:
    return [] if order is None else as_array("order", order).ravel().tolist()


def _as_array_of(found: list[tuple[System, Any]]) -> Any:
    """The models of several results, that of a single one, or None."""
    return [model for model, _ in found] if len(found) > 1 else found[0][0] if found else None


def _info_of(values: Array, **more: Any) -> SimpleNamespace:
    return SimpleNamespace(HSV=values, ErrorBound=2 * np.cumsum(values[::-1])[::-1], **more)

"""hinfsyn, mixsyn and h2syn: read the arguments, search, and return the caller's class."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._docstrings import documented
from .._errors import InputError, out_of_range, within_range
from .._inputs.options import is_real, positive_tol
from .._models.systems import Model, Names, System, model_like
from .designs import Design, design_of
from .loops import Loop, rounded_loop, warn_if_fragile
from .search import Search
from .weights import Generalized, partitioned, weighted_plant

TOL = 1e-3


@documented
def hinfsyn(
    P: System,
    nmeas: int | None = None,
    ncon: int | None = None,
    gamma: float | None = None,
    *,
    tol: float = TOL,
) -> Design:
    r"""A stabilizing controller u = Ky that minimizes :math:`\|F_l(P, K)\|_\infty`.

    Parameters
    ----------
    $generalized_plant
    $levels

    Returns
    -------
    $design

    Raises
    ------
    $synthesis_errors

    See Also
    --------
    mixsyn : Builds P from a plant and weights.

    Notes
    -----
    The level is found by bisection on two Riccati equations, and K is the central controller [1]_.
    $regularized

    References
    ----------
    $green

    Examples
    --------
    >>> P = ([[-1]], [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> K, CL, gamma = pyricc.hinfsyn(P, 1, 1)
    >>> round(gamma, 2)
    0.73
    """
    return h_infinity(partitioned(P, nmeas, ncon), tol, gamma)


@documented
def mixsyn(
    G: System,
    W1: Any = None,
    W2: Any = None,
    W3: Any = None,
    gamma: float | None = None,
    *,
    tol: float = TOL,
) -> Design:
    r"""The mixed-sensitivity controller, for the negative feedback u = K(r - y).

    With :math:`S = (I + GK)^{-1}` and :math:`T = I - S`, it minimizes

    .. math:: \| [W_1 S; \; W_2 K S; \; W_3 T] \|_\infty.

    Parameters
    ----------
    $weighted
    $levels

    Returns
    -------
    $design

    Raises
    ------
    $synthesis_errors

    Notes
    -----
    It is `hinfsyn` of the plant that `augw` builds. The weights must be stable.

    Examples
    --------
    >>> G, W1 = scipy.signal.lti([1], [1, -1]), scipy.signal.lti([0.5, 1], [1, 0.01])
    >>> K, CL, gamma = pyricc.mixsyn(G, W1, 0.1)
    >>> gamma < 1
    True
    """
    return h_infinity(weighted_plant(G, {"W1": W1, "W2": W2, "W3": W3}), tol, gamma)


@documented
def h2syn(P: System, nmeas: int | None = None, ncon: int | None = None) -> Design:
    r"""A stabilizing controller u = Ky that minimizes :math:`\|F_l(P, K)\|_2`.

    Parameters
    ----------
    $generalized_plant

    Returns
    -------
    $design

    Raises
    ------
    $synthesis_errors

    Notes
    -----
    In discrete time K uses the current measurement. In continuous time gamma is ``inf`` if no
    controller cancels D11.
    $regularized

    Examples
    --------
    >>> P = ([[0]], [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> round(pyricc.h2syn(P, 1, 1)[2] ** 2, 9)
    2.0
    """
    plant = partitioned(P, nmeas, ncon)
    with within_range():
        search = new_search(plant.model, *plant.counts)
        loop = search.least_h2_norm()
        return _design(plant, loop, search.bound.level)


def h_infinity(
    plant: Generalized, tol: Any = TOL, gamma: Any = None, enough: float = 0.0, most: float = np.inf
) -> Design:
    """`gamma` is a level to meet. Without it the search for the least ends at `enough`, and must
    come to `most`."""
    width = search_width(tol)
    if not (gamma is None or (is_real(gamma) and 1e-150 < gamma < 1e150)):
        raise InputError(f"gamma must be a positive number or None, not {gamma!r}")
    with within_range():
        search = new_search(plant.model, *plant.counts)
        if gamma is None:
            loop = search.least_level(width, enough)
            gamma = most if loop.norm > most else None
        loop = search.at_level(float(gamma), width) if gamma else search.checked(loop, width)

        def proved() -> float:
            with within_range():
                bound = search.bound.raise_below(loop.norm, width)
            return bound if bound <= loop.norm else 0.0

        is_known = gamma is None and not enough
        return _design(plant, loop, search.bound.level if is_known else proved)


def search_width(tol: Any) -> float:
    return min(max(positive_tol(tol), 1e-10), 1.0)


def new_search(model: Model, nmeas: Any, ncon: Any) -> Search:
    for name, count, total, what in zip(
        ("nmeas", "ncon"), (nmeas, ncon), model.D.shape, ("outputs", "inputs"), strict=True
    ):
        if not (is_real(count) and float(count).is_integer() and 0 < float(count) < total):
            raise InputError(
                f"{name} must be a whole number above 0 and below the {total} {what} of P, which "
                f"needs {'an error' if what == 'outputs' else 'a disturbance'} too, not {count!r}"
            )
    # Their squares are the data of the Riccati equations.
    if not all(abs(M).max(initial=0) < 1e150 for M in model[:4]):
        raise out_of_range("the square of the plant's largest entry")
    return Search(model, int(nmeas), int(ncon))


def _design(plant: Generalized, loop: Loop, bound: Any) -> Design:
    warn_if_fragile(loop)
    system, dt, (inputs, outputs, _) = plant.system, plant.dt, plant.model.names
    errors, disturbances = loop.model.D.shape
    K = loop.K._replace(names=Names(outputs[errors:], inputs[disturbances:]))
    CL = rounded_loop(loop)._replace(names=Names(inputs[:disturbances], outputs[:errors]))
    return design_of(loop, model_like(system, K, dt), model_like(system, CL, dt), bound)

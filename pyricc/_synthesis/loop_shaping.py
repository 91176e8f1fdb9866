"""Glover and McFarlane's loop shaping, and the stability margin that it maximizes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._docstrings import documented
from .._errors import InputError, within_range
from .._inputs.arrays import adjoint
from .._models.conditioning import triangular
from .._models.connections import balanced, closed, series, static
from .._models.norms import peak_gain
from .._models.systems import Model, Names, System, model_like
from .._vocabulary import Measure
from .controllers import TOL, new_search, search_width
from .designs import Design, design_of
from .loops import warn_if_fragile
from .plants import Plant
from .weights import Weight, is_given, read_loop

# The most that the terms of XZ may exceed their sum, if that is to keep eight digits.
_MOST_CANCELLING = 1e7


@documented
def ncfsyn(G: System, W1: Any = None, W2: Any = None, *, tol: float = TOL) -> Design:
    r"""The loop-shaping controller, for the positive feedback u = Ky.

    The weights shape the open loop :math:`G_s = W_2 G W_1`. Then :math:`K_s` makes it robust, by
    minimizing

    .. math:: \gamma = \| [I; K_s] (I - G_s K_s)^{-1} [I, G_s] \|_\infty,

    and the controller is :math:`K = W_1 K_s W_2`.

    Parameters
    ----------
    G : model
        The plant, as a state-space model or a transfer function.
    W1, W2 : model, array_like or None, optional
        The weights before and after the plant, by default I. They may have integrators. A number
        or a 1x1 model acts on every channel. They may be improper, as a PID weight is, if the
        shaped plant and K are not. For that the shaped plant must be strictly proper.
    tol : float, optional
        How far, relatively, gamma may lie above the least. A larger one gives a gentler
        controller.

    Returns
    -------
    Design
        A tuple ``(K, CL, gamma)``. CL is ``[I; K] (I - GK)^-1 [I, G]``, and gamma is measured on
        the shaped loop. Below 4, it means that the shape is compatible with robust stability. The
        attribute ``lower_bound`` is the least gamma.

    Raises
    ------
    $input_error
    NoSolutionError
        If a mode of the shaped plant that is not stable is uncontrollable or unobservable.
    ConvergenceError
        If no controller could be verified.

    See Also
    --------
    ncfmargin : The margin 1/gamma of any controller.

    Notes
    -----
    The least gamma is :math:`\sqrt{1 + \rho(XZ)}`, where X and Z solve the Riccati equations of the
    normalized coprime factors [1]_, so there is no search.

    References
    ----------
    .. [1] K. Glover and D. McFarlane, "Robust stabilization of normalized coprime factor plant
       descriptions with H-infinity-bounded uncertainty", *IEEE Transactions on Automatic Control*
       34(8), 1989.

    Examples
    --------
    >>> design = pyricc.ncfsyn(scipy.signal.lti([1], [1, 0]))
    >>> round(design.lower_bound**2, 9)
    2.0
    """
    return loop_shaping(G, W1, W2, tol)[0]


@documented
def ncfmargin(G: System, K: Any, sign: int = -1) -> tuple[float, float]:
    r"""The margin of a loop against errors in the normalized coprime factors of the plant.

    For negative feedback it is :math:`1 / \| [I; K] (I + GK)^{-1} [I, G] \|_\infty`.

    Parameters
    ----------
    G : model
        The plant, as a state-space model or a transfer function.
    K : model or array_like
        The controller.
    sign : {-1, 1}, optional
        That of the feedback. The controller of `ncfsyn` needs 1.

    Returns
    -------
    margin : float
        From 0 to 1. It is 0 for a loop that is not stable, and 0.25 is a good one.
    frequency : float
        Where it is least, in radians per unit of time, or NaN if the loop is not stable.

    Raises
    ------
    $input_error

    Notes
    -----
    It has the accuracy of `hinfnorm`.

    Examples
    --------
    >>> round(pyricc.ncfmargin(scipy.signal.lti([4], [1, -0.001]), 10)[0], 4)
    0.0995
    """
    if np.ndim(sign) or sign not in (1, -1):
        raise InputError(f"sign must be -1 or 1, not {sign!r}")
    plant, found, _ = read_loop(G, {"K": K})
    controller = found["K"].proper
    p, m = plant.D.shape
    if p == m and not len(controller.A):
        controller = found["K"].on_channels("K", p).proper
    if controller.D.shape != (m, p):
        raise InputError(
            f"K must have {p} inputs and {m} outputs to match G, but it has "
            f"{controller.D.shape[1]} and {controller.D.shape[0]}"
        )
    with within_range():
        loop = closed(_four_blocks(plant), series(controller, static(sign * np.eye(m))))
    if np.isnan(loop.D).any():
        return 0.0, np.nan
    norm, frequency = peak_gain(loop._replace(step=plant.step), Measure.STABLE_PEAK)
    return 1 / norm, frequency


def loop_shaping(G: System, W1: Any, W2: Any, tol: Any) -> tuple[Design, Model]:
    """The design and the shaped plant."""
    width, given = search_width(tol), {"W1": W1, "W2": W2}
    given = {name: W if is_given(name, W) else 1 for name, W in given.items()}
    plant, found, dt = read_loop(G, given, may_be_improper=[*given])
    p, m = plant.D.shape
    before, after = found["W1"].on_channels("W1", m, 0), found["W2"].on_channels("W2", p)
    with within_range():
        shaped = _cascade(before, plant, after, "the shaped plant W2 G W1")
        shaped = shaped._replace(step=plant.step)
        search = new_search(_four_blocks(shaped), *shaped.D.shape)
        # A basis in which XZ cancels is exchanged for a triangular one.
        least = _least_gamma(search.plant) or _least_gamma(
            Plant.of(triangular(search.model), *shaped.D.shape)
        )
        loop = search.near_known_level(least, width)
        K = _cascade(after, loop.K, before, "the controller W1 Ks W2")
        CL = closed(_four_blocks(plant), K._replace(rest=None))
    warn_if_fragile(loop)
    K = K._replace(names=Names(plant.names.outputs, plant.names.inputs))
    design = design_of(loop, model_like(G, K, dt), model_like(G, CL, dt), search.bound.level)
    return design, shaped


def _cascade(first: Weight, model: Model, last: Weight, what: str) -> Model:
    """An improper weight is applied last, since the other may supply the poles that it needs."""
    product: Model | None = model
    for apply in (last.after, first.before) if first.derivatives else (first.before, last.after):
        product = product and apply(product)
    if product is None:
        raise InputError(
            f"{what} is improper, since a weight is. Add poles to that weight beyond the "
            "frequencies that matter"
        )
    return balanced(product)


def _four_blocks(G: Model) -> Model:
    """From [w1; w2; u] to [y; u; y], where y = w1 + G (w2 + u)."""
    p, m = G.D.shape
    w1, w2, u, output = np.split(np.eye(2 * (p + m)), [p, p + m, p + 2 * m])
    y = w1 + output
    return closed(static(np.vstack([y, u, y, w2 + u])), G)


def _least_gamma(plant: Plant) -> float:
    """By its closed form, or 0 if that fails. The state-feedback equations of the four blocks and
    of their dual are those of X and Z."""
    trials = [side.trial(0.0, one_sided=True) for side in (plant, plant.dual())]
    if not all(trial.is_met for trial in trials):
        return 0.0
    X, Z = (trial.matrix(trial.laws)[plant.x, plant.x] for trial in trials)
    # With Z = FF', the spectral radius of XZ is the norm of F'XF, which rounding moves far less.
    sizes = np.sqrt(abs(Z.diagonal()))[:, None]
    values, vectors = np.linalg.eigh(Z / np.where(sizes * sizes.T > 0, sizes * sizes.T, 1))
    F = sizes * vectors * np.sqrt(values.clip(0))
    square = 1 + np.linalg.eigvalsh(adjoint(F) @ X @ F).max(initial=0)
    terms = abs(X.diagonal() @ Z.diagonal())
    return float(np.sqrt(square)) if terms <= _MOST_CANCELLING * square else 0.0

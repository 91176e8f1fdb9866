"""H-infinity and H2 design, with MATLAB's arguments and `nargout`."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from .._docstrings import twin_of
from .._errors import InputError
from .._inputs.arrays import Array, Matrix, adjoint, as_array, is_default
from .._inputs.options import is_real
from .._models.systems import Model, System, as_system, model_like, step_of
from .._synthesis import controllers, loop_shaping, weights
from .._synthesis.designs import Design
from .._synthesis.plants import Plant
from ._calls import first, output_count


@twin_of(controllers.hinfsyn)
def hinfsyn(
    P: System,
    nmeas: int | None = None,
    ncon: int | None = None,
    gamTry: Matrix = None,
    *,
    tol: float = controllers.TOL,
    nargout: int = 3,
) -> Any:
    """Call `pyricc.hinfsyn` with MATLAB's arguments.

    Parameters
    ----------
    gamTry : float or (2,) array_like, optional
        A level to meet, or the range ``[gmin, gmax]`` in which to search for the least.

    Returns
    -------
    $matlab_design

    Examples
    --------
    >>> P = ([[-1]], [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> pyricc.matlab.hinfsyn(P, 1, 1, 0.8)[2] <= 0.8
    True
    """
    count, levels = output_count(nargout, 4), _levels(gamTry)
    plant = weights.partitioned(P, *_counts(nmeas, ncon))
    return _outputs(count, controllers.h_infinity(plant, tol, *levels))


@twin_of(controllers.mixsyn)
def mixsyn(
    G: System,
    W1: Any = None,
    W2: Any = None,
    W3: Any = None,
    gamTry: Matrix = None,
    *,
    tol: float = controllers.TOL,
    nargout: int = 3,
) -> Any:
    """Call `pyricc.mixsyn` with MATLAB's arguments.

    Parameters
    ----------
    gamTry : float or (2,) array_like, optional
        A level to meet, or the range ``[gmin, gmax]`` in which to search for the least.

    Returns
    -------
    $matlab_design

    Examples
    --------
    >>> K = pyricc.matlab.mixsyn((1, 1, 1, 0), (-0.01, 1, 1, 0.5), 0.1, [], nargout=1)
    >>> K[0].shape
    (2, 2)
    """
    count, levels = output_count(nargout, 4), _levels(gamTry)
    plant = weights.weighted_plant(G, {"W1": W1, "W2": W2, "W3": W3})
    return _outputs(count, controllers.h_infinity(plant, tol, *levels))


@twin_of(controllers.h2syn)
def h2syn(P: System, nmeas: int | None = None, ncon: int | None = None, *, nargout: int = 3) -> Any:
    """Call `pyricc.h2syn` with MATLAB's arguments.

    Returns
    -------
    K, CL, gamma : state-space model or float
        The controller, the closed loop and its measured norm.
    info : namespace
        With ``nargout=4``: ``X``, ``Y``, ``Ku``, ``Lx``, ``Lu`` and ``Preg`` as in `hinfsyn`. With
        full information the control is ``KFI @ [x; w]``, and the loop is ``GFI``. ``NORMS`` has the
        costs of full information, output estimation, disturbance feedforward and full control. In
        continuous time they leave D11 out.

    Examples
    --------
    >>> P = ([[0]], [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> pyricc.matlab.h2syn(P, 1, 1, nargout=1)[0].tolist()
    [[-2.0]]
    """
    return _outputs(output_count(nargout, 4), controllers.h2syn(P, *_counts(nmeas, ncon)))


@twin_of(weights.augw)
def augw(G: System, W1: Any = None, W2: Any = None, W3: Any = None, *, nargout: int = 1) -> System:
    """Call `pyricc.augw` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.augw((-1, 1, 1, 0), 2, [], [])[3].tolist()
    [[2.0, 0.0], [1.0, 0.0]]
    """
    output_count(nargout, 1)
    return weights.augw(G, W1, W2, W3)


@twin_of(loop_shaping.ncfsyn)
def ncfsyn(
    G: System, W1: Any = None, W2: Any = None, tol: float = controllers.TOL, *, nargout: int = 3
) -> Any:
    """Call `pyricc.ncfsyn` with MATLAB's arguments.

    Returns
    -------
    K, CL, gamma : state-space model or float
        Those of `pyricc.ncfsyn`.
    info : namespace
        With ``nargout=4``: the least gamma ``gopt``, its inverse ``emax``, the shaped plant ``Gs``
        and its controller ``Ks``.

    Examples
    --------
    >>> round(pyricc.matlab.ncfsyn((0, 1, 1, 0), nargout=4)[3].emax ** 2, 9)
    0.5
    """
    tol = controllers.TOL if is_default("tol", tol) else tol
    count, (design, shaped) = output_count(nargout, 4), loop_shaping.loop_shaping(G, W1, W2, tol)
    if count < 4:
        return _outputs(count, design)
    least = design.lower_bound or design.gamma
    Gs, Ks = (model_like(design.K, model) for model in (shaped, design._loop.K))
    return *design, SimpleNamespace(gopt=least, emax=1 / least, Gs=Gs, Ks=Ks)


@twin_of(loop_shaping.ncfmargin)
def ncfmargin(
    G: System, K: Any, sign: float = -1, tol: float | None = None, *, nargout: int = 2
) -> Any:
    """Call `pyricc.ncfmargin` with MATLAB's arguments.

    Parameters
    ----------
    tol : float, optional
        Has no effect. It may take the place of `sign`.

    Examples
    --------
    >>> round(pyricc.matlab.ncfmargin((0.001, 4, 1, 0), 1, nargout=1), 4)
    0.7069
    """
    is_tol = tol is None and is_real(sign) and 0 < sign < 1
    chosen: Any = -1 if is_tol or is_default("sign", sign) else sign
    return first(nargout, loop_shaping.ncfmargin(G, K, chosen))


def _counts(nmeas: Any, ncon: Any) -> tuple[Any, Any]:
    nmeas, ncon = (None if is_default("a count", each) else each for each in (nmeas, ncon))
    return nmeas, ncon


def _levels(given: Matrix) -> list[Any]:
    """The last arguments of `controllers.h_infinity`."""
    if is_default("gamTry", given):
        return []
    levels = np.ravel(as_array("gamTry", given)).tolist()
    if len(levels) == 1:
        return levels
    if len(levels) != 2 or np.iscomplexobj(levels) or not 0 <= levels[0] <= levels[1]:
        raise InputError("gamTry must be a level, or a range [gmin, gmax] with 0 <= gmin <= gmax")
    return [levels[1] if levels[0] == levels[1] else None, *levels]


def _outputs(count: int, design: Design) -> Any:
    if count < 4:
        return design if count == 3 else first(count, design)
    trial = design._loop.trial
    plant, laws = trial.plant, trial.matrix(trial.laws)
    x, dual = plant.x, plant.dual().trial(trial.level, one_sided=True)
    step = step_of(as_system(design.K))
    info = {
        "X": laws[x, x],
        "Y": dual.matrix(dual.laws)[x, x],
        "Ku": -laws[plant.u, x],
        "Lx": laws[x, plant.n :],
        "Lu": trial.matrix(trial.controller)[plant.n :, plant.n :],
        "Preg": model_like(design.K, Model.of(plant.whole, plant.n, step)),
    }
    if trial.level:
        return *design, SimpleNamespace(gamma=trial.level, Kw=-laws[plant.w, x], **info)
    gain, loop = _full_information(plant, info["X"], info["Ku"])
    squares = np.r_[trial.numbers[:, 0], plant.dual().trial(0.0).numbers[::-1, 0]]
    return *design, SimpleNamespace(
        NORMS=np.sqrt(np.maximum(0, squares) / (1 + plant.is_complex)),
        KFI=gain,
        GFI=model_like(design.K, Model.of(loop, plant.n, step)),
        **info,
    )


def _full_information(plant: Plant, X: Array, Ku: Array) -> tuple[Array, Array]:
    """The H2-optimal gain on [x; w], and the [A B; C D] of its loop."""
    rows = plant.whole[: -plant.nmeas]
    by_u = rows[:, plant.u]
    weighted = adjoint(np.vstack([plant.discrete * X @ by_u[plant.x], by_u[plant.n :]]))
    gain = np.hstack([Ku, -np.linalg.solve(weighted @ by_u, weighted @ rows[:, plant.w])])
    return gain, rows[:, : -plant.ncon] + by_u @ gain

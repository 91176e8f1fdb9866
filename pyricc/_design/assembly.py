"""Estimators and controllers as models, from their gains."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from .._docstrings import documented
from .._errors import InputError, first_index, warn
from .._inputs.arrays import Array, Matrix, as_array, dense, is_default
from .._inputs.signatures import Signature, Slot
from .._models.reading import read_states
from .._models.systems import Model, Names, System, model_like, suffixed
from .._results.poles import eigenvalues

Indices = Sequence[int] | None
# The share of a controller's response that rounding may take without a warning.
_ROUNDED_AWAY = 1e-3


@documented
def estim(sys: System, L: Matrix, sensors: Indices = None, known: Indices = None) -> System:
    r"""Form the state estimator with a given gain.

    .. math:: \dot{\hat x} = A \hat x + B u + L (y - C \hat x - D u)

    Parameters
    ----------
    $sys
    L : (n, p) array_like
        The gain, with a column for each measured output.
    $sensors
    known : sequence of int, optional
        Which inputs are known, counted from 0. By default none is: all are noises.

    Returns
    -------
    state-space model
        It maps ``[u; y]`` to the estimates of ``[y; x]``. In discrete time these are the
        predictions from the measurements before the present one.

    Raises
    ------
    $input_error

    See Also
    --------
    kalman : The estimator with the optimal gain.
    reg : An estimator with state feedback.

    Notes
    -----
    $like_sys

    References
    ----------
    $franklin

    Examples
    --------
    >>> A, B, C, D = pyricc.estim((-1, 1, 2, 0), 3)
    >>> A.tolist(), C.tolist()
    ([[-7.0]], [[2.0], [1.0]])
    """
    model = read_states(sys)
    model = part_of(
        model, measured_outputs(model, sensors), indices("known", known, model.B.shape[1], [])
    )
    return model_like(
        sys, estimator(model, _gain("L", L, model.C.T.shape, "states", "measured outputs"))
    )


@documented
def reg(
    sys: System,
    K: Matrix,
    L: Matrix,
    sensors: Indices = None,
    known: Indices = None,
    controls: Indices = None,
) -> System:
    r"""Form the regulator with given gains for the feedback and the estimator.

    .. math:: \dot{\hat x} = A \hat x + B u + L (y - C \hat x - D u), \qquad u = -K \hat x

    Parameters
    ----------
    $sys
    K : (m, n) array_like
        The gain of the state feedback.
    L : (n, p) array_like
        The gain of the estimator.
    $sensors
    known : sequence of int, optional
        Which other inputs than the controls are known, counted from 0. By default none is.
    controls : sequence of int, optional
        Which inputs are the controls, counted from 0. By default all that are not `known`.

    Returns
    -------
    state-space model
        It maps the known inputs and then y to u, so the feedback is positive.

    Raises
    ------
    $input_error

    See Also
    --------
    lqgreg : The same from an estimator's model.

    Notes
    -----
    $like_sys

    References
    ----------
    $franklin

    Examples
    --------
    >>> [M.item() for M in pyricc.reg((0, 1, 1, 0), 2, 3)[:3]]
    [-5.0, 3.0, -2.0]
    """
    model = read_states(sys)
    inputs = model.B.shape[1]
    others = indices("known", known, inputs, [])
    own = indices("controls", controls, inputs, np.setdiff1d(np.arange(inputs), others))
    if np.intersect1d(own, others).size:
        raise InputError("known and controls must not have an input in common")
    model = part_of(model, measured_outputs(model, sensors), np.concatenate([own, others]))
    L = _gain("L", L, model.C.T.shape, "states", "measured outputs")
    K = _gain("K", K, (len(own), len(model.A)), "controls", "states")
    return model_like(sys, controller(estimator(model, L), K, np.arange(len(own))))


@documented
def lqgreg(kest: System, K: Matrix, controls: Indices = None) -> System:
    r"""Form the LQG regulator from a Kalman filter and the gain of a state feedback.

    .. math:: u = -K \hat x

    Parameters
    ----------
    $kest
    K : (m, n) array_like
        The gain from `lqr`, `dlqr`, `lqry` or `lqrd`.
    $controls

    Returns
    -------
    state-space model
        It maps the other inputs of `kest`, which end in y, to u. So the feedback is positive.

    Raises
    ------
    $input_error

    See Also
    --------
    lqg : Designs both parts in one call.
    lqgtrack : The same with integral action.

    Notes
    -----
    In discrete time, u[k] depends on y[k] if `kest` is of the type "current".

    $like_sys

    References
    ----------
    $franklin

    Examples
    --------
    >>> kest = pyricc.kalman((0, [[1, 1]], 1, [[0, 0]]), 9, 1)[0]
    >>> [M.item() for M in pyricc.lqgreg(kest, 2)[:3]]
    [-5.0, 3.0, -2.0]
    """
    return _from_estimator(kest, K, controls, "")


@documented
def lqgtrack(
    kest: System, K: Matrix, dof: str | Indices = "2dof", controls: Indices = None
) -> System:
    r"""Form the LQG servo from a Kalman filter and the gain of `lqi`.

    .. math:: u = -K \begin{bmatrix} \hat x \\ x_i \end{bmatrix}, \qquad \dot x_i = r - y

    Parameters
    ----------
    $kest
    K : (m, n + p) array_like
        The gain from `lqi`.
    dof : {"2dof", "1dof"}, optional
        Whether the servo reads r and y, or only r - y. If it is left out, `controls` may take its
        place.
    $controls

    Returns
    -------
    state-space model
        It maps any other known inputs, and then ``[r; y]`` or ``r - y``, to u.

    Raises
    ------
    $input_error

    See Also
    --------
    lqg : Designs both parts in one call.

    Notes
    -----
    In discrete time the integral is a forward Euler sum, as in `lqi`.

    $like_sys
    The references are named after the outputs, with ``_ref``.

    References
    ----------
    $franklin

    Examples
    --------
    >>> kest = pyricc.kalman((0, [[1, 1]], 1, [[0, 0]]), 9, 1)[0]
    >>> pyricc.lqgtrack(kest, [[2, -1]])[1].tolist()
    [[0.0, 3.0], [1.0, -1.0]]
    """
    if not isinstance(dof, str) and isinstance(controls, str | None):
        return lqgtrack(kest, K, controls or "2dof", dof)
    if not isinstance(dof, str) or dof.lower() not in ("1dof", "2dof"):
        raise InputError(f'dof must be "1dof" or "2dof", not {dof!r}')
    return _from_estimator(kest, K, controls, dof.lower())


@np.errstate(all="ignore")
def estimator(model: Model, L: Array, update: Array | None = None) -> Model:
    """It maps [u; y] to the estimates of [y; x]. The innovation y - Cx - Du times `update` is added
    to these, and any further rows of that give further outputs."""
    A, B, C, D = model[:4]
    update = np.zeros((len(C) + len(A), len(C))) if update is None else update
    shown = np.vstack([C, np.eye(len(update) - len(C), len(A))])
    direct = np.vstack([D, np.zeros((len(update) - len(C), B.shape[1]))])
    inputs, outputs, states = model.names
    return model._replace(
        A=A - L @ C,
        B=np.hstack([B - L @ D, L]),
        C=shown - update @ C,
        D=np.hstack([direct - update @ D, update]),
        names=Names([*inputs, *outputs], suffixed([*outputs, *states], "e"), suffixed(states, "e")),
    )


@np.errstate(all="ignore")
def controller(
    kest: Model, K: Array, controls: Array, Ki: Array | None = None, dof: str = ""
) -> Model:
    """Feeds u = -Kz - Ki xi to the `controls` of an estimator whose last outputs are z. With `dof`,
    xi is the integral of r - y, for the estimator's last inputs y."""
    n, m = len(kest.A), len(controls)
    Ki = np.zeros((m, 0)) if Ki is None else Ki
    p, rest = Ki.shape[1], np.setdiff1d(np.arange(kest.B.shape[1]), controls)
    known, measured = rest[: len(rest) - p], rest[len(rest) - p :]
    # What the estimator and the integrators get of the controller's own inputs.
    own = np.eye(len(rest) + p * (dof == "2dof"))
    y = own[len(own) - p :]
    fed, error = np.vstack([own[: len(known)], y]), own[len(known) : len(rest)] - y
    if dof == "1dof":
        fed, error = np.vstack([own[: len(known)], -y]), y
    C, D = (K @ M[len(M) - K.shape[1] :] for M in (kest.C, kest.D))
    try:
        loop = np.eye(m) + D[:, controls]
        C, D = (-np.linalg.solve(loop, M) for M in (np.hstack([C, Ki]), D[:, rest] @ fed))
    except np.linalg.LinAlgError:
        raise InputError(
            "u is not determined: it feeds back to itself with a gain of one"
        ) from None
    by_u = np.vstack([kest.B[:, controls], np.zeros((p, m))])
    A = scipy.linalg.block_diag(kest.A, np.eye(p) * kest.discrete).reshape(n + p, n + p) + by_u @ C
    B = np.vstack([kest.B[:, rest] @ fed, (kest.step or 1.0) * error]) + by_u @ D
    E = None if kest.E is None else scipy.linalg.block_diag(kest.E, np.eye(p))
    names = kest.names
    if names.inputs:
        others, outputs, u = ([names.inputs[k] for k in ks] for ks in (known, measured, controls))
        read = suffixed(outputs, "error") if dof == "1dof" else suffixed(outputs, "ref") + outputs
        names = Names(others + read, u, [*names.states, *suffixed(outputs, "integral")])
    found = Model(A, B, C, D, E, kest.step, names)
    if (share := _share_of_rounding(found, kest)) > _ROUNDED_AWAY:
        warn(
            f"the response of the controller may be off by {min(share, 1):.0e} of itself, since "
            "its matrices are rounded in the basis of the plant. Design it for another "
            "realization, such as that of balreal"
        )
    return found


def _share_of_rounding(model: Model, kest: Model) -> float:
    """By how much the last bits of A move the response, at the speed of the estimator's slowest
    pole. A large gain in a poor basis leaves the slow dynamics in those bits."""
    A, B, C, D, E = model[:5]
    if not np.isfinite(kest.A).all():
        return 0.0
    speed = abs(eigenvalues(kest.A, kest.E) - model.discrete).min(initial=np.inf)
    if not (0 < speed < np.inf and D.size):
        return 0.0
    with contextlib.suppress(np.linalg.LinAlgError):
        shifted = (model.discrete + (0.6 + 0.8j) * speed) * (np.eye(len(A)) if E is None else E) - A
        right, left = np.linalg.solve(shifted, B), np.linalg.solve(shifted.T, C.T).T
        moved = 2.0**-53 * np.sqrt(abs(left) ** 2 @ abs(A) ** 2 @ abs(right) ** 2)
        return float(np.nan_to_num(moved.max() / abs(C @ right + D).max(), posinf=0))
    return 0.0


def part_of(model: Model, outputs: Array, inputs: Array) -> Model:
    names = model.names
    if names.inputs or names.outputs:
        names = Names(
            [names.inputs[k] for k in inputs], [names.outputs[k] for k in outputs], names.states
        )
    return model._replace(
        B=model.B[:, inputs], C=model.C[outputs], D=model.D[outputs][:, inputs], names=names
    )


def indices(name: str, value: Any, count: int, default: Any) -> Array:
    """Counted from 0, however the caller counts."""
    if is_default(name, value):
        return np.array(default, int)
    given, first = dense(as_array(name, value)).ravel(), first_index()
    valid = np.arange(first, first + count)
    if given.dtype.kind in "bc" or not np.isin(given, valid).all() or len({*given}) < len(given):
        raise InputError(
            f"{name} must list different numbers from {first} to {first + count - 1}, not "
            f"{given.tolist()}"
        )
    return given.astype(int) - first


def _from_estimator(kest: System, K: Matrix, controls: Any, dof: str) -> System:
    model = read_states(kest, "kest")
    n, inputs = model.B.shape
    p = len(model.C) - n
    if not 0 <= p <= inputs:
        raise InputError(
            f"kest must map [u; y] to the estimates of [y; x], as that of kalman does, but it has "
            f"{n} states, {inputs} inputs and {len(model.C)} outputs"
        )
    columns = ("k", n + p, "states and integrators") if dof else ("k", n, "states")
    (K,) = Signature(Slot("K", "mk"), known=(columns,)).matrices(K)
    if len(K) > inputs - p:
        raise InputError(
            f"K is for {len(K)} controls, but kest has only {inputs - p} inputs before y"
        )
    own = indices("controls", controls, inputs - p, range(len(K)))
    if len(own) != len(K):
        raise InputError(f"controls must list {len(K)} inputs, one for each row of K")
    return model_like(kest, controller(model, K[:, :n], own, K[:, n:], dof))


def measured_outputs(model: Model, sensors: Any) -> Array:
    return indices("sensors", sensors, len(model.C), range(len(model.C)))


def _gain(name: str, value: Matrix, shape: tuple[int, ...], rows: str, columns: str) -> Array:
    known = ("r", shape[0], rows), ("c", shape[1], columns)
    return Signature(Slot(name, "rc"), known=known).matrices(value)[0]

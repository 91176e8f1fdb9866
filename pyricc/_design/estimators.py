"""Kalman filters, with MATLAB's inputs and outputs."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, overload

import numpy as np

from .._docstrings import documented, twin_of
from .._errors import InputError, within_range
from .._inputs.arrays import Array, Matrix, adjoint, as_array, hermitian, is_default
from .._models.reading import explicit, read_states
from .._models.systems import Model, System, model_like
from .._results import records
from .._results.callers import ESTIMATOR, Caller
from .._results.evidence import is_semidefinite
from .assembly import estimator, indices, measured_outputs, part_of
from .dual_problems import measurement_update, solved_dual, warn_of_indefinite_covariance
from .forms import Form, takes, weight_signature
from .holds import Hold, product, scaled, twofold
from .sampling import sample_time, solved_on_samples

Estimator = tuple[Array, Array, Array]
DiscreteEstimator = tuple[Array, Array, Array, Array]

CALLER = Caller(("A", "C", "Q", "R", "N", "E", "G", "x0"), ESTIMATOR)
_REAL, _conjugate = np.dtype(float), np.conjugate
LQE, DLQE = Form("lqe", False, "AGC"), Form("dlqe", True, "AGC")
_NOISES = "noise inputs", "measured outputs"


@overload
def lqe(
    A: Matrix,
    G: Matrix,
    C: Matrix,
    Q: Matrix,
    R: Matrix = ...,
    N: Matrix = ...,
    *,
    marginal: bool = ...,
) -> Estimator: ...
@overload
def lqe(
    sys: System, /, Q: Matrix, R: Matrix = ..., N: Matrix = ..., *, marginal: bool = ...
) -> Estimator: ...
@documented
@takes("A, G, C, Q, R=None, N=None, *, marginal=False")
def lqe(*args: Matrix, marginal: bool = False, **named: Matrix) -> Estimator:
    """Design the Kalman filter for ``x' = Ax + Gw, y = Cx + v``.

    In ``lqe(sys, Q, R, N)`` a model stands for A, G and C. If it has a sample time, L is the gain
    of the discrete predictor.

    Parameters
    ----------
    A : (n, n) array_like
        The state matrix.
    G : (n, q) array_like
        The input matrix of the process noise.
    C : (p, n) array_like
        The output matrix.
    $noises
    $marginal

    Returns
    -------
    L : (n, p) ndarray
        The gain.
    P : (n, n) ndarray
        The covariance of the error.
    E : (n,) ndarray
        The poles of A - LC.

    Raises
    ------
    $riccati_errors

    Notes
    -----
    P is the X of the dual `care` or `dare`, and has its accuracy. The design is that of [1]_.

    References
    ----------
    $franklin

    Examples
    --------
    >>> pyricc.lqe(0, 1, 1, 9, 1)[0].tolist()
    [[3.0]]
    """
    return predictor(*LQE.bind(args, named), marginal)


@overload
def dlqe(
    A: Matrix,
    G: Matrix,
    C: Matrix,
    Q: Matrix,
    R: Matrix = ...,
    N: Matrix = ...,
    *,
    marginal: bool = ...,
) -> DiscreteEstimator: ...
@overload
def dlqe(
    sys: System, /, Q: Matrix, R: Matrix = ..., N: Matrix = ..., *, marginal: bool = ...
) -> DiscreteEstimator: ...
@twin_of(lqe)
@takes("A, G, C, Q, R=None, N=None, *, marginal=False")
def dlqe(*args: Matrix, marginal: bool = False, **named: Matrix) -> DiscreteEstimator:
    """Design the Kalman filter for ``x[k + 1] = Ax[k] + Gw[k], y[k] = Cx[k] + v[k]``.

    In ``dlqe(sys, Q, R, N)`` a model stands for A, G and C. The predictor's gain, which
    python-control returns, is ``A @ M + G @ N @ inv(C @ P @ C.T + R)``.

    Returns
    -------
    M : (n, p) ndarray
        The gain of the measurement update.
    P, Z : (n, n) ndarray
        The covariances of the error before and after it.
    E : (n,) ndarray
        The poles.

    Examples
    --------
    >>> [M.item() for M in pyricc.dlqe(1, 1, 1, 1, 2)[:3]]
    [0.5, 2.0, 1.0]
    """
    return corrector(DLQE.bind(args, named)[1], marginal)


@documented
def kalman(
    sys: System,
    Q: Matrix,
    R: Matrix = None,
    N: Matrix = None,
    sensors: Sequence[int] | str | None = None,
    known: Sequence[int] | str | None = None,
    type: str | None = None,
    *,
    marginal: bool = False,
    nargout: int = 3,
) -> Any:
    """Design a Kalman filter as a model, for ``x' = Ax + Bu + Gw, y = Cx + Du + Hw + v``.

    Parameters
    ----------
    $sys
    $noises
    $sensors
    known : sequence of int, optional
        Which inputs are u, counted from 0. By default all but the last q.
    type : {"current", "delayed"}, optional
        In discrete time, whether the estimates of step k use y[k]. By default they do.
    $marginal
    $usual

    Returns
    -------
    kest : state-space model
        It maps ``[u; y]`` to the estimates of ``[y; x]``.
    L : (n, p) ndarray
        Its gain.
    P : (n, n) ndarray
        The covariance of the error.
    Mx, Z, My : ndarray
        By `nargout`, in discrete time: the gain of the update of x, the covariance after it,
        and the gain of the update of y.

    Raises
    ------
    $riccati_errors

    Notes
    -----
    P is the X of the dual `care` or `dare`, and has its accuracy. The design is that of [1]_.

    References
    ----------
    $franklin

    Examples
    --------
    >>> kest, L, P = pyricc.kalman(scipy.signal.StateSpace(0, [[1, 1]], 1, [[0, 0]]), 9, 1)
    >>> L.tolist(), kest.A.tolist()
    ([[3.0]], [[-3.0]])
    """
    if nargout not in range(1, 7):
        raise InputError(f"nargout must be an integer from 1 to 6, not {nargout!r}")
    # The type may take the place of any argument after R.
    rest = N, sensors, known, type
    kind = next((value for value in rest if isinstance(value, str)), type or "current")
    if not isinstance(kind, str) or kind.lower() not in ("current", "delayed"):
        raise InputError(f'type must be "current" or "delayed", not {kind!r}')
    N, sensors, known = (None if isinstance(value, str) else value for value in rest[:3])
    model = read_states(sys)
    rows = measured_outputs(model, sensors)
    if known is None or (is_default("known", known) and is_default("sensors", sensors)):
        columns = _known_inputs(model, Q)
    else:
        columns = indices("known", known, model.B.shape[1], [])
    noisy = np.setdiff1d(np.arange(model.B.shape[1]), columns)
    G, C, H = model.B[:, noisy], model.C[rows], model.D[rows][:, noisy]
    Q, R, N = weight_signature("qp", H.T.shape, *_NOISES).matrices(Q, R, N)

    values = [model.A, G, C, Q, R, N if N.any() else None, model.E, H if H.any() else None]
    request, found = solved_dual(model.discrete, values, marginal, CALLER)
    L, P = adjoint(records.gains(request, found)), records.solutions(request, found)
    Mx = Z = My = np.zeros((0, 0))
    if model.discrete:
        Mx, Z = measurement_update(request, found)
        My = C @ Mx
        if H.any():
            with within_range():
                My = My + update_gains(C, P, request.matrices()["R"], H @ (Q @ adjoint(H) + N))[0]
    update = np.vstack([My, Mx]) if model.discrete and kind.lower() == "current" else None
    kest = model_like(sys, estimator(part_of(model, rows, columns), L, update))
    return (kest, L, P, Mx, Z, My)[: int(nargout)] if nargout > 1 else kest


@documented
def kalmd(
    sys: System, Q: Matrix, R: Matrix, Ts: float, *, marginal: bool = False
) -> tuple[Any, ...]:
    r"""Design a discrete Kalman filter for a continuous plant that is sampled.

    The plant is :math:`\dot x = Ax + Bu + Gw`, :math:`y = Cx + Du + v`. It is sampled with a
    zero-order hold, and the intensities of the noises become the covariances

    .. math:: Q_d = \int_0^{T_s} e^{At} G Q G^H e^{A^H t} dt, \qquad R_d = R / T_s.

    Parameters
    ----------
    $sys
        It must be continuous. Its last inputs are the noises w, as many as Q has rows.
    Q : (q, q) array_like
        The intensity of w.
    R : (p, p) array_like
        The intensity of v.
    Ts : float
        The sample time.
    $marginal

    Returns
    -------
    kest : state-space model
        The discrete estimator, of the type "current". It maps ``[u; y]`` to the estimates of
        ``[y; x]``.
    L : (n, p) ndarray
        The gain of the predictor.
    P : (n, n) ndarray
        The covariance of the error before a measurement.
    M : (n, p) ndarray
        The gain of the measurement update.
    Z : (n, n) ndarray
        The covariance of the error after it.

    Raises
    ------
    $riccati_errors

    See Also
    --------
    lqrd : The regulator for the same plant.

    Notes
    -----
    The samples are taken in twice the working precision if rounding them may move the gain by
    1e-10, and there is a warning if it still may.

    $like_sys

    References
    ----------
    $franklin

    Examples
    --------
    >>> kest, L, P, M, Z = pyricc.kalmd((0, 1, 1, 0), 1, 2, 1.0)
    >>> [round(matrix.item(), 12) for matrix in (P, M, Z)]
    [2.0, 0.5, 1.0]
    """
    model, step = read_states(sys), sample_time(Ts)
    if model.discrete:
        raise InputError("sys must be continuous for kalmd; kalman takes a sampled one")
    model = explicit(model, "sys")
    A, _, C, D = model[:4]
    known, n = _known_inputs(model, Q), len(A)
    if D[:, len(known) :].any():
        raise InputError(
            "the noise w must not reach y directly, since its samples would have no finite "
            "variance: the last columns of D must be zero"
        )
    plant, p = model.twofold()[:, :n], len(C)
    G = plant[:, :, n + len(known) :]
    Q, R, _ = weight_signature("qp", (G.shape[2], p), *_NOISES).matrices(Q, R, None)
    intensity = product(product(G, twofold(Q)), adjoint(G))

    @np.errstate(all="ignore")
    def dual(hold: Hold) -> tuple[Array, Array]:
        held, noise = hold.sampled(adjoint(plant[:, :, :n]), intensity)
        weights = np.zeros((hold.limbs, n + p, n + p), np.result_type(noise, R))
        weights[:, :n, :n] = noise
        weights[:, n:, n:] = scaled(twofold(R)[: hold.limbs], 1 / Fraction(step))
        return np.dstack([held, twofold(adjoint(C))[: hold.limbs]]), weights

    unsampled = adjoint(A), adjoint(C), hermitian(intensity[0]), R
    request, found = solved_on_samples(dual, unsampled, step, marginal, CALLER)
    if not (is_semidefinite(Q) and is_semidefinite(R)):
        warn_of_indefinite_covariance(CALLER)
    L, P = adjoint(records.gains(request, found))[:n], records.solutions(request, found)[:n, :n]
    M, Z = measurement_update(request, found)
    M, Z = M[:n], Z[:n, :n]
    held = Hold(step).sampled(plant, np.zeros((2, plant.shape[2], plant.shape[2])))[0][0]
    whole = model._replace(A=held[:, :n], B=held[:, n:], step=step, rest=None)
    kest = estimator(part_of(whole, np.arange(p), known), L, np.vstack([C @ M, M]))
    return model_like(sys, kest, step), L, P, M, Z


def _known_inputs(model: Model, Q: Matrix) -> Array:
    inputs, noises = model.B.shape[1], max(as_array("Q", Q).shape[-1:], default=1)
    if noises > inputs:
        raise InputError(
            f"Q is for {noises} noises, but sys has only {inputs} inputs; its last inputs must "
            "be the noises, so that its B is [B G] and its D is [D H]"
        )
    return np.arange(inputs - noises)


def update_gains(C: Array, P: Array, R: Array, *covariances: Array) -> list[Array]:
    """Each times the inverse of the innovation's covariance, CPC' + R."""
    innovation = C @ P @ adjoint(C) + R
    return [adjoint(np.linalg.solve(innovation, adjoint(matrix))) for matrix in covariances]


def predictor(
    discrete: bool, values: list[Matrix], marginal: bool, caller: Caller = CALLER
) -> Estimator:
    """L, P and the poles, for the values A, G, C, Q, R, N and E."""
    request, found = solved_dual(discrete, (*values, None), marginal, caller)
    P, poles, K = records.triple(request, found)
    return K.T if K.ndim == 2 and K.dtype is _REAL else adjoint(K), P, _conjugate(poles, poles)


def corrector(values: list[Matrix], marginal: bool) -> DiscreteEstimator:
    """M, P, Z and the poles of `dlqe`, for the same values."""
    request, found = solved_dual(True, (*values, None), marginal, CALLER)
    M, Z = measurement_update(request, found)
    P, poles, _ = records.triple(request, found)
    return M, P, Z, _conjugate(poles, poles)

"""A regulator and a Kalman filter in one model."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._docstrings import documented
from .._errors import InputError, warn
from .._inputs.arrays import Array, Matrix, adjoint
from .._inputs.signatures import Default, Signature, weight
from .._models.reading import read_states
from .._models.systems import System, model_like
from .._results.callers import ESTIMATOR, Caller
from .assembly import controller, estimator
from .estimators import predictor, update_gains
from .integrators import blaming_integrators, with_integrators
from .regulators import regulator

_OPTIONS = ("1dof", "2dof", "current")
_REGULATOR, _ESTIMATOR = (
    Caller(("A", other, *(f"the {block} block of {name}" for block in blocks), "E", "G", "x0"))
    for other, name, blocks in (
        ("B", "QXU", ("state", "input", "off-diagonal")),
        ("C", "QWV", ("w", "v", "off-diagonal")),
    )
)


class Gains(NamedTuple):
    """u = -Kx x - Ki xi - Kw w for the estimates of x and w. L is the filter's gain; Mx and Mw
    update those estimates from the innovation. A gain that is not used is empty."""

    Kx: Array
    Ki: Array
    Kw: Array
    L: Array
    Mx: Array
    Mw: Array


@documented
def lqg(
    sys: System,
    QXU: Matrix,
    QWV: Matrix,
    QI: Matrix = None,
    *options: str,
    marginal: bool = False,
    nargout: int = 1,
) -> Any:
    """Design an LQG regulator, or a servo, for ``x' = Ax + Bu + w, y = Cx + Du + v``.

    Parameters
    ----------
    $sys
    QXU : (n + m, n + m) array_like
        The weight of ``[x; u]``.
    QWV : (n + p, n + p) array_like
        The covariance of ``[w; v]``.
    QI : (p, p) array_like, optional
        The weight of the integral of r - y, which makes it a servo from ``[r; y]`` to u.
    *options : str
        With "1dof" the servo's input is r - y. With "current", a discrete u[k] depends on y[k].
    $marginal
    $usual

    Returns
    -------
    reg : state-space model
        It maps y to u, so the feedback is positive.
    gains : named tuple
        With ``nargout=2``: the gains of the regulator and the filter.

    Raises
    ------
    $riccati_errors

    Notes
    -----
    The regulator and the filter are designed apart [1]_.

    References
    ----------
    $franklin

    Examples
    --------
    >>> reg = pyricc.lqg(scipy.signal.StateSpace(0, 1, 1, 0), [[4, 0], [0, 1]], [[9, 0], [0, 1]])
    >>> [M.item() for M in (reg.A, reg.B, reg.C)]
    [-5.0, 3.0, -2.0]
    """
    if isinstance(QI, str):
        QI, options = None, (QI, *options)
    if nargout not in (1, 2):
        raise InputError(f"nargout must be 1 or 2, not {nargout!r}")
    for option in options:
        if not isinstance(option, str) or option.lower() not in _OPTIONS:
            raise InputError(f"the option {option!r} is unknown: lqg has {', '.join(_OPTIONS)}")
    chosen = {option.lower() for option in options}
    model = read_states(sys)
    B, C = model.B, model.C
    (n, m), p = B.shape, len(C)
    sizes = (
        ("a", n + m, "states and inputs"),
        ("b", n + p, "states and outputs"),
        ("p", p, "outputs"),
    )
    QXU, QWV, QI = Signature(
        weight("QXU", "a"), weight("QWV", "b"), weight("QI", "p", Default.ABSENT), known=sizes
    ).matrices(QXU, QWV, QI)

    Q, R, N = QXU[:n, :n], QXU[n:, n:], QXU[:n, n:]
    dof = "" if QI is None else "1dof" if "1dof" in chosen else "2dof"
    if ignored := sorted(chosen - {dof, "current"}):
        why = (
            "there is no QI, so this is a regulator and no servo"
            if QI is None
            else '"1dof" is given too'
        )
        warn(f'the option "{ignored[0]}" has no effect: {why}')
    whole = model
    if QI is not None:
        whole = with_integrators(model)
        Q, N = scipy.linalg.block_diag(Q, QI), np.vstack([N, np.zeros((p, m))])
    with blaming_integrators(model) if dof else contextlib.nullcontext():
        values = [whole.A, whole.B, Q, R, N, whole.E]
        K, S, _ = regulator(model.discrete, values, marginal, _REGULATOR)
    Qw, Rv, Nwv = QWV[:n, :n], QWV[n:, n:], QWV[:n, n:]
    values = [model.A, None, C, Qw, Rv, Nwv, model.E]
    L, P, _ = predictor(model.discrete, values, marginal, _ESTIMATOR._replace(wording=ESTIMATOR))

    Kx, Ki = K[:, :n], K[:, n:]
    gain, update = Kx, None
    Kw = Mx = Mw = np.zeros((0, 0))
    if model.discrete and "current" in chosen:
        Mx, Mw = update_gains(C, P, Rv, P @ adjoint(C), Nwv)
        into = np.hstack([whole.B, np.eye(len(S), n)])
        into = into if whole.E is None else np.linalg.solve(whole.E, into)
        weighted = adjoint(into[:, :m]) @ S @ into
        Kw = np.linalg.solve(R + weighted[:, :m], weighted[:, m:])
        gain, update = np.hstack([Kx, Kw]), np.vstack([np.zeros((p, p)), Mx, Mw])
    reg = model_like(sys, controller(estimator(model, L, update), gain, np.arange(m), Ki, dof))
    return reg if nargout == 1 else (reg, Gains(Kx, Ki, Kw, L, Mx, Mw))

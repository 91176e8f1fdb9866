"""The peak gain, the H2 norm and the Hankel singular values."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._docstrings import documented, twin_of
from .._errors import warn_if_inaccurate
from .._inputs.arrays import Array
from .._vocabulary import Measure, ModelHeader
from .conditioning import minimal_parts
from .measures import NO_OFFSET, PROMISED, Offset, hankel_values, measured, settings_of
from .reading import MATRICES, unchecked_model
from .systems import Model, System, is_transfer_function

_STABLE_PEAK, _H2, _HANKEL = Measure.STABLE_PEAK, Measure.H2, Measure.HANKEL


@documented
def hinfnorm(sys: System) -> tuple[float, float]:
    r"""The H-infinity norm :math:`\sup_\omega \bar\sigma(G(j\omega))`, and its frequency.

    Parameters
    ----------
    $any_sys

    Returns
    -------
    peak : float
        The norm, which is ``inf`` for an unstable model.
    frequency : float
        In radians per unit of time. It can be 0, ``inf`` or the Nyquist frequency, and is NaN for
        an unstable model.

    Raises
    ------
    $input_error

    Notes
    -----
    A search on the response climbs a peak, and level sets [1]_ show that none is higher. The norm
    is right to 1e-6 for the model as it was given, or there is an `AccuracyWarning`.

    References
    ----------
    .. [1] N. A. Bruinsma and M. Steinbuch, "A fast algorithm to compute the H-infinity norm of a
       transfer function matrix", *Systems & Control Letters* 14(4), 1990.

    Examples
    --------
    >>> pyricc.hinfnorm(scipy.signal.lti([6], [1, 2]))
    (3.0, 0.0)
    """
    return peak_gain(unchecked_model(sys), _STABLE_PEAK)


@twin_of(hinfnorm)
def linfnorm(sys: System) -> tuple[float, float]:
    """The peak gain of a model that need not be stable, and its frequency.

    Returns
    -------
    peak : float
        The L-infinity norm, which is ``inf`` if a pole lies on the stability boundary.
    frequency : float
        In radians per unit of time. It can be 0, ``inf`` or the Nyquist frequency.

    Examples
    --------
    >>> pyricc.linfnorm(scipy.signal.lti([6], [1, -2]))
    (3.0, 0.0)
    """
    return peak_gain(unchecked_model(sys), Measure.PEAK)


@documented
def h2norm(sys: System) -> float:
    r"""The H2 norm: the root mean square of the outputs under white noise of unit intensity.

    It is :math:`\sqrt{\operatorname{trace}(C W C^H + D D^H)}`, with the controllability Gramian W.

    Parameters
    ----------
    $any_sys

    Returns
    -------
    float
        The norm. It is ``inf`` for an unstable model, and in continuous time unless D = 0.

    Raises
    ------
    $input_error

    Notes
    -----
    It is right to 1e-8 for the model as it was given, or there is an `AccuracyWarning`.

    Examples
    --------
    >>> pyricc.h2norm((-2, 4, 1, 0))
    2.0
    """
    record, plan = measured(unchecked_model(sys), _H2)
    if record.item(ModelHeader.STATUS):
        return math.inf
    warn_if_inaccurate(record.item(ModelHeader.ERROR), "the norm", PROMISED[_H2])
    return record.item(ModelHeader.NORM) / math.sqrt(plan.doubling)


@documented
def hsvd(sys: System) -> Array:
    r"""The Hankel singular values :math:`\sqrt{\lambda_i(W_c W_o)}`.

    Parameters
    ----------
    $any_sys

    Returns
    -------
    (n,) ndarray
        The values, the largest first. Each mode that is not stable, or is within rounding of
        that, has the value ``inf``. The others are those of the stable part.

    Raises
    ------
    $input_error

    Notes
    -----
    They are the singular values of the product of the Gramians' Cholesky factors, so that small
    ones keep their digits. None is off by more than 1e-8 of the largest finite one, or there is an
    `AccuracyWarning`.

    Examples
    --------
    >>> pyricc.hsvd((-2, 4, 1, 0)).tolist()
    [1.0]
    """
    return hankel_singular_values(sys, NO_OFFSET)


def hankel_singular_values(sys: System, offset: Offset) -> Array:
    model, kept = unchecked_model(sys), 0
    if type(sys) is not tuple and is_transfer_function(sys) and (parts := minimal_parts(model)):
        model, kept = parts[1], len(parts[0].A)
    record, plan = measured(model, _HANKEL, settings_of(offset))
    warn_if_inaccurate(
        record.item(ModelHeader.ERROR), "the Hankel singular values", PROMISED[_HANKEL]
    )
    values = hankel_values(record, plan)
    return np.concatenate([np.full(kept, np.inf), values]) if kept else values


def peak_gain(model: Model, what: Measure) -> tuple[float, float]:
    norm, frequency, error = measured_peak(model, what)
    warn_if_inaccurate(error, "the norm", PROMISED[what])
    return norm, frequency


def measured_peak(model: Model, what: Measure) -> tuple[float, float, float]:
    """The peak, its frequency and its relative error."""
    record, plan = measured(model, what)
    status, error = record.item(ModelHeader.STATUS), record.item(ModelHeader.ERROR)
    norm, frequency = record.item(ModelHeader.NORM), record.item(ModelHeader.FREQUENCY)
    if status:
        return math.inf, math.nan if what == _STABLE_PEAK else frequency / (model.step or 1), 0.0
    if frequency > 1e308:
        return norm, math.inf, error
    if plan.embedded and _gain(model, -frequency) > _gain(model, frequency):
        frequency = -frequency
    return norm, frequency / (model.step or 1), error


def _gain(model: Model, frequency: float) -> float:
    """The embedding of a complex model cannot tell a frequency from its negative."""
    A, B, C, D, E = MATRICES.matrices(*model[:5])
    point = np.exp(1j * frequency) if model.discrete else 1j * frequency
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        states = np.linalg.solve(point * (np.eye(len(A)) if E is None else E) - A, B)
        return float(np.linalg.norm(C @ states + D, 2))
    return math.inf

"""The peak gain within a band of frequencies.

As v runs over all frequencies, w = (low + v^2)/(1 + v^2/high) runs over the band. So a model in
which each 1/(jw) is replaced by that function of jv has the band's peak gain as its own. A pole on
the boundary stays there only if it is in the band.
"""

from __future__ import annotations

import math

import numpy as np

from .._errors import InputError, warn_if_inaccurate
from .._inputs.arrays import Matrix, as_array, dense
from .._vocabulary import Measure, ModelHeader
from .conditioning import triangular
from .connections import balanced, closed, static, with_integrator
from .measures import PROMISED, measured
from .norms import measured_peak
from .reading import explicit, read_model
from .systems import Model, System

_PROMISED = PROMISED[Measure.PEAK]
# 1/z = (h - 1)/(h + 1) is the loop of this gain with h = 1/(j tan(w step/2)).
_DELAY = static(np.array([[-1.0, 2], [1, -1]]))


def peak_in_band(sys: System, fband: Matrix) -> tuple[float, float]:
    """And its frequency. For a complex model the band's mirror image counts too."""
    model = read_model(sys)
    low, high = _edges(fband, model.step)
    peak, frequency, error = measured_peak(model, Measure.PEAK)
    if low <= abs(frequency) <= high:
        warn_if_inaccurate(error, "the norm", _PROMISED)
        return peak, frequency
    if not len(model.A):
        return peak, low
    model = balanced(explicit(model, "sys"))
    found = [_peak_between(model, low, high)]
    if model.is_complex:
        mirrored = Model.of(model.twofold().conj(), len(model.A), model.step)
        other, frequency = _peak_between(mirrored, low, high)
        found.append((other, -frequency))
    gain, frequency = max(found)
    # The change of basis can put a pole on the boundary that is a rounding away from it.
    if gain > 2 * peak:
        warn_if_inaccurate(1, "the norm", _PROMISED)
    return gain, frequency


def _edges(fband: Matrix, step: float) -> tuple[float, float]:
    edges = np.ravel(dense(as_array("fband", fband)))
    if len(edges) != 2 or np.iscomplexobj(edges) or not 0 <= edges[0] < edges[1]:
        raise InputError("fband must be two frequencies [fmin, fmax], with 0 <= fmin < fmax")
    nyquist = math.pi / step if step else math.inf
    if edges[0] >= nyquist:
        raise InputError(f"fband must begin below {nyquist:.6g}, the Nyquist frequency of sys")
    return float(edges[0]), min(float(edges[1]), nyquist)


def _peak_between(model: Model, low: float, high: float) -> tuple[float, float]:
    half = model.step / 2
    first, last = (math.tan(min(w * half, math.pi / 2)) if half else w for w in (low, high))
    # Its gain is imaginary however these entries are rounded, so it stays on the boundary.
    entries = [[0, 1, 0], [first, 0, -1], [-1j * (1 - first / last), 0, -1j / last]]
    spread = _with_integrator(triangular(model), Model.of(np.array(entries), 2, 0))
    if not np.isfinite(spread.D).all():  # That is the gain at the upper edge.
        return math.inf, high
    header = measured(spread, Measure.PEAK)[0][0, : ModelHeader.LENGTH].tolist()
    peak, v, error = (
        header[k] for k in (ModelHeader.NORM, ModelHeader.FREQUENCY, ModelHeader.ERROR)
    )
    w = last if math.isinf(v * v) else (first + v * v) / (1 + v * v / last)
    frequency = min(max(math.atan(w) / half if half else w, low), high)
    if header[ModelHeader.STATUS]:
        return math.inf, frequency
    # The model as it was given must agree, since the change of basis can move a pole at rest.
    there = _with_integrator(model, static(np.array([[-1j / max(w, 1e-150)]]))).D
    if not np.isfinite(there).all():  # A pole is within rounding of that frequency.
        warn_if_inaccurate(1, "the norm", _PROMISED)
        return peak, frequency
    gain = float(np.linalg.norm(there, 2))
    warn_if_inaccurate(max(error, abs(gain - peak) / (peak or 1)), "the norm", _PROMISED)
    # The new poles come in mirrored pairs, which can spoil the peak far more than its frequency.
    return peak if error <= _PROMISED else gain, frequency


def _with_integrator(model: Model, integrator: Model) -> Model:
    """With that model in place of 1/s, which in discrete time is (z + 1)/(z - 1)."""
    return with_integrator(model, closed(_DELAY, integrator) if model.discrete else integrator)

"""Makes a singular plant regular by small extra error signals, where it is deficient.

D12 short of rank leaves some controls free of cost, and a zero on the stability boundary leaves
some motion so. That motion needs a control or shows in the measurements, so a cost on those is
always enough. A cost on the states themselves would include those of the weights, where a pole p
magnifies it by 1/p. The same holds of the dual, for D21 and further disturbances.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._inputs.arrays import Array, adjoint
from .._models.connections import balanced
from .._models.systems import Model
from .plants import Plant

# Controls whose share of D12 is below this are given a cost first. If that is not enough, all are.
_FREE = 1e-7
# The size at which it is tried whether a regularization is enough.
_PROBE = 1e-2
# A pole below this share of the fastest, or of the sample rate, is an integrator. The second is
# the speed of a sampled plant that has no other poles.
_INTEGRATING, _SAMPLED = 1e-6, 1e-2


def extra_errors(plant: Plant, is_regular: bool) -> Array:
    """Rows [C1 D11 D12] of about the size of the plant's own errors: the fewest with which the
    solver finds a stabilizing solution. A regular side gets only those for its free controls."""
    whole, x, z, u = plant.whole, plant.x, plant.z, plant.u
    # The sizes come from the response, which no choice of the states can change.
    through_states = _gains_through_states(plant)
    errors = through_states[: -plant.nmeas] + abs(whole[z, plant.n :])
    of_inputs = np.linalg.norm(errors, axis=0)
    of_inputs[of_inputs == 0] = of_inputs.max() or 1.0
    effects = of_inputs[-plant.ncon :]
    controls = np.zeros((plant.ncon, whole.shape[1]))
    controls[:, u] = np.diag(effects)
    direct = np.where(whole[z, u].any(axis=0), np.linalg.norm(whole[z, u], axis=0), effects)
    unweighted = scipy.linalg.null_space(whole[z, u] / direct, _FREE) * (effects / direct)[:, None]
    free = adjoint(np.linalg.qr(unweighted)[0]) @ controls
    measurements = np.zeros_like(whole[plant.y])
    lengths = (through_states[plant.y] / of_inputs).max(axis=1, keepdims=True)
    measurements[:, x] = whole[plant.y, x] / np.where(lengths > 0, lengths, 1)
    if is_regular:
        return free
    for rows in (free, np.vstack([free, measurements])):
        if len(rows) and plant.with_errors(_PROBE * rows).trial(0.0, one_sided=True).is_met:
            return rows
    return np.vstack([controls, measurements])


def regularized(plant: Plant, errors: Array, disturbances: Array, size: float) -> Plant:
    """`disturbances` is the regularization of the dual."""
    dual = plant.with_errors(size * errors).dual()
    place = dual.whole.shape[1] - plant.nmeas - len(errors)
    return dual.with_errors(size * np.insert(disturbances, [place] * len(errors), 0, 1)).dual()


def _gains_through_states(plant: Plant) -> Array:
    """|C (sI - A)^-1 B| at the mean speed of the poles, integrators aside. Where its terms
    cancel, a share of them is left, and not their rounding."""
    A, B, C = balanced(Model.of(plant.whole, plant.n, plant.discrete))[:3]
    A = A - plant.discrete * np.eye(plant.n)
    speeds = abs(np.linalg.eigvals(A))
    speeds = speeds[speeds > _INTEGRATING * speeds.max(initial=plant.discrete)]
    speed = np.exp(np.log(speeds).mean()) if speeds.size else _SAMPLED if plant.discrete else 1.0
    states = np.linalg.solve(speed * (0.3 + 1j) * np.eye(plant.n) - A, B)
    return abs(C @ states) + _FREE * abs(C) @ abs(states)

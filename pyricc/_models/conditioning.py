"""Models for work in double precision: explicit, well conditioned, and with no needless copy of
a pole that is not stable. The norms take a model as it was given, and need none of this."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from .._errors import ConvergenceError, warn
from .._inputs.arrays import Array, is_default
from .._inputs.signatures import Signature, Slot
from .._vocabulary import Measure, ModelHeader
from .connections import balanced, parallel, series, static, with_states, without_e
from .measures import measured, reduced
from .reading import explicit, read_model
from .shared_poles import SHARED, Modes, without_needless_copies
from .systems import Model, System, as_system, is_model, is_transfer_function

# In a basis in which the resolvent is this many times larger than the poles make it, products lose
# about as many digits each.
_ILL_CONDITIONED = 300
_CANCELLING, _SINGULAR = 1e5, 1e11
_EPS, _WIDEST_NOISE = 2.0**-52, 1e-7
_MOST_FREQUENCIES, _ROTATIONS = 8, 3
# What twice the working precision leaves in the place of a zero.
_STRAY = 1e-28
_ALIKE = 1e-3
# What a long staircase can make of rounding, and the tolerances that it is tried with.
_MAGNIFIED = 1e-6
_SHARES = 1e-2, 1e-3, 1e-4, 1e-5, _MAGNIFIED, SHARED
# Sampling can leave so many times the error of rounding in the numerator of a small gain.
_DOUBTFUL = 1e4


def explicit_model(system: System, name: str = "sys") -> Model:
    """A state-space model keeps its states, and a transfer function gets good ones. So does a
    descriptor model whose E^-1 A is rounded, which would move a rigid body's poles by 1e-8."""
    model = read_model(system, name)
    if not is_transfer_function(system):
        n, found = len(model.A), explicit(model, name)
        is_rounded = found.rest is not None and found.rest[:n, :n].any()
        # The Fortran eliminates E itself, and tells the zeros of the result from its rounding.
        return explicit(triangular(model), name) if is_rounded else found
    if parts := minimal_parts(model):
        return balanced(parallel(*parts))._replace(names=model.names)
    return well_conditioned(explicit(model, name))


def model_or_gain(given: Any, name: str) -> Model:
    """A number or a matrix is a model without states, and so is a vector, for its diagonal."""
    if is_model(as_system(given)):
        return explicit_model(given, name)
    is_vector = not is_default(name, given) and np.ndim(given) == 1
    return static(Signature(Slot(name, "pm")).matrices(np.diag(given) if is_vector else given)[0])


def well_conditioned(model: Model, for_integrators: bool = False) -> Model:
    """The explicit model itself, or if its basis is bad, the same in twice the working precision in
    a triangular one. The companion form of a long polynomial is a bad basis. With
    `for_integrators`, so is one in which a pole at rest shows only as a cancellation.

    Blocks that only drive one another are taken one by one, since rounding keeps them apart."""
    if len(model.A) < 2:
        return model
    A, found = balanced(model).A - model.discrete * np.eye(len(model.A)), model
    labels = connected_components(A != 0, connection="strong")[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        own = np.flatnonzero(labels == label)
        block = A[own][:, own]
        hides_integrator = for_integrators and np.linalg.cond(block) > _SINGULAR
        if hides_integrator or _resolvent_growth(block) > _ILL_CONDITIONED:
            found = _with_triangular_block(found, own)
    return model if found is model else balanced(found)._replace(names=model.names)


def _with_triangular_block(model: Model, own: Array) -> Model:
    """To these states, the others are further inputs and outputs."""
    whole = model.twofold()
    rows, columns = (np.r_[own, np.delete(np.arange(size), own)] for size in whole.shape[1:])
    place = slice(None), rows[:, None], columns
    whole[place] = triangular(Model.of(whole[place], len(own), model.step)).twofold()
    return Model.of(whole, len(model.A), model.step)


def triangular(model: Model) -> Model:
    """The explicit model in that basis, unless the basis cannot be had."""
    if model.is_complex:
        return _in_complex_schur_basis(model)._replace(names=model.names)
    with contextlib.suppress(ConvergenceError):
        found = reduced(model, Measure.REALIZATION)
        if found.is_accurate:
            return found.model._replace(names=model.names)
    return model


def _in_complex_schur_basis(model: Model) -> Model:
    """The way back from an embedding would lose the second limb. Each rotation leaves less of what
    rounding has made of a Jordan block, whose states would be scaled wildly to balance that."""
    model, n = balanced(explicit(model, "sys")), len(model.A)
    for _ in range(_ROTATIONS):
        shifted = model.A - model.discrete * np.eye(n) + model.twofold()[1, :n, :n]
        Z = scipy.linalg.schur(shifted, "complex")[1]
        basis = static(scipy.linalg.block_diag(Z, np.eye(model.D.shape[1])))
        whole = series(basis, Model.of(model.twofold(), 0, 0)).twofold()
        model = without_e(Model.of(whole, n, model.step)._replace(E=Z))
    whole, sizes = model.twofold(), abs(model.A)
    whole[:, :n, :n] *= sizes > _STRAY * sizes.max()
    return balanced(Model.of(whole, n, model.step))


def minimal_parts(model: Model) -> tuple[Model, Model] | None:
    """The modes that a reduction keeps, with no needless copy, and the stable part. None unless the
    model, which is that of a transfer matrix, has such copies."""
    if (
        model.D.size < 2
        or model.is_complex
        or not measured(model, Measure.HANKEL)[0].item(ModelHeader.KEPT)
    ):
        return None
    # There is a block of states for each denominator and column or row.
    count, labels = connected_components(model.A != 0, directed=False)
    kept, stable = [], [static(model.D, model.step)]
    for label in range(count):
        block = with_states(model, np.flatnonzero(labels == label))
        found = reduced(block, Measure.REALIZATION, wants_basis=True)
        k, states = found.kept, np.arange(len(block.A))
        own, rest = (with_states(found.model, part) for part in (states[:k], states[k:]))
        in_b = _uncertainty(abs(found.left[:k]) @ abs(block.B), own.B, own.C, rest.B, rest.C)
        dual = (M.T for M in (own.C, own.B, rest.C, rest.B))
        in_c = _uncertainty(abs(found.right[:, :k].T) @ abs(block.C.T), *dual).T
        kept.append(Modes(*own[:3], in_b, in_c))
        stable.append(rest)
    if not any(len(each.A) for each in kept):  # A pole was rounding only beside another block's.
        return None
    fewer = _without_copies(kept, stable)
    return fewer and (fewer, parallel(*stable))


def _without_copies(kept: list[Modes], stable: list[Model]) -> Model | None:
    """The fewest modes whose response differs by no more than rounded coefficients explain."""
    noise, of_residues = np.max([*map(_pole_noise, stable)], axis=0)
    point, of_response = _test_point(kept, stable)
    explained = min(max(30 * of_residues, 10 * of_response), _ALIKE)
    found, near_misses = None, []
    for share in _SHARES:
        if share > max(_MAGNIFIED, 10 * _DOUBTFUL * explained):
            continue
        A, B, C = without_needless_copies(kept, stable[0].discrete, noise, share)
        if len(A) == sum(len(each.A) for each in kept):
            break
        fewer = Model(A, B, C, 0 * stable[0].D, None, stable[0].step)
        if _loses_a_pole(fewer, kept, stable, abs(point - fewer.discrete)):
            continue
        gap = _response_gap(fewer, kept, stable, point)
        if gap <= (_ALIKE if share == SHARED else max(explained, SHARED)):
            found = fewer
            break
        if gap <= min(_DOUBTFUL * explained, _SHARES[0]):
            near_misses.append((len(A), gap))
    if near_misses and (found is None or min(near_misses)[0] < len(found.A)):
        warn(
            "entries of the transfer matrix share a pole that is not stable, but for "
            f"{min(near_misses)[1]:.0e} of their response. The copies count as separate modes, "
            "which only a large gain can stabilize. If they are one, give the model in state space"
        )
    return found


def _test_point(kept: list[Modes], stable: list[Model]) -> tuple[complex, float]:
    """A point at the speed of the poles, and the share by which rounding the coefficients of a
    denominator changes the response there."""
    shift = stable[0].discrete
    blocks = [
        np.concatenate([np.linalg.eigvals(each.A) for each in parts])
        for parts in zip(kept, stable[1:], strict=True)
    ]
    speeds = abs(np.concatenate(blocks) - shift)
    speeds = speeds[speeds > max(1e-5 * speeds.max(), 1e-4 * shift)]
    point = shift + (0.3 + 0.4j) * (np.median(speeds) if speeds.size else 0.1)
    growth = [float(np.prod((np.abs(z) + abs(point)) / np.abs(z - point))) for z in blocks]
    return complex(point), _EPS * max(growth)


def _loses_a_pole(fewer: Model, kept: list[Modes], stable: list[Model], speed: float) -> bool:
    """Whether no copy is left of a pole that the response shows. Far along a chain its residue is
    tiny beside those of the slow poles, which cancel there, and it looks like their rounding."""
    poles = np.concatenate([np.linalg.eigvals(each.A) for each in kept])
    distances = abs(poles[:, None] - np.linalg.eigvals(fewer.A)).min(axis=1, initial=speed)
    points = (poles + 0.01j * distances)[distances > 0.03 * speed]
    return any(_response_gap(fewer, kept, stable, z, of_terms=False) > _ALIKE for z in points)


def _response_gap(
    fewer: Model, kept: list[Modes], stable: list[Model], point: complex, of_terms: bool = True
) -> float:
    """The change beside the terms of the response or beside their sum, whatever the units of the
    signals. In a poor basis a mode that is needed can look like a copy."""

    def response(part: Model | Modes) -> Array:
        return part.C @ np.linalg.solve(point * np.eye(len(part.A)) - part.A, part.B)

    terms = np.array([*map(response, kept), *map(response, stable)])
    gap = abs(response(fewer) - terms[: len(kept)].sum(axis=0))
    sizes = abs(terms).sum(axis=0) if of_terms else abs(terms.sum(axis=0))
    sizes = np.minimum(sizes.max(axis=0), sizes.max(axis=1)[:, None])
    return float((gap / np.maximum(sizes, np.finfo(float).tiny)).max())


def _pole_noise(stable: Model) -> tuple[float, float]:
    """How far the rounded coefficients of a denominator move a root at rest, beside these others,
    and by what share that changes its residues. In the powers of z they cancel, the more so the
    nearer the others are to one."""
    poles = np.linalg.eigvals(stable.A)
    if not stable.discrete:
        return 4 * _EPS * abs(poles).max(initial=0), 0.0
    noise = min(4 * _EPS * np.prod((1 + abs(poles)) / abs(1 - poles)), _WIDEST_NOISE)
    return noise, min(noise / abs(1 - poles).min(initial=1), 100 * _WIDEST_NOISE)


def _uncertainty(terms: Array, B: Array, C: Array, other_b: Array, other_c: Array) -> Array:
    """The size beside which the B of a block's kept modes may be zero. That is the size of its
    `terms`, unless they cancel in the residues of the other modes too, as they do in the powers of
    z. Then only their last digits are in doubt."""
    ratio = abs(other_c).max(initial=0) / (abs(C).max(initial=0) or 1)
    residues = abs(B).max(axis=0, initial=0) + ratio * abs(other_b).max(axis=0, initial=0)
    return np.clip(terms / _CANCELLING, np.minimum(terms, residues), _CANCELLING * residues)


def _resolvent_growth(A: Array) -> float:
    """The largest norm of (sI - A)^-1 times the distance from s to the poles, with s near the
    imaginary axis at the speeds of some poles. For a normal A it is about one."""
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        poles = np.linalg.eigvals(A)
        # Rounding spreads poles at rest over a small circle.
        speeds = np.sort(abs(poles[abs(poles) > 1e-5 * abs(poles).max()]))
        points = speeds[:: -1 - len(speeds) // _MOST_FREQUENCIES, None] * (0.1 + 1j)
        norms = abs(np.linalg.inv(points[..., None] * np.eye(len(A)) - A)).max(axis=(1, 2))
        return float((norms * abs(points - poles).min(axis=1)).max(initial=0))
    return np.inf

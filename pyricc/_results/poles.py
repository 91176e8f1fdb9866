"""The eigenvalues from which the poles are chosen."""

import numpy as np
import scipy.linalg

from .. import _core
from .._errors import show
from .._inputs.arrays import Array, adjoint
from .._inputs.request import Request, plant_request
from .._vocabulary import Obstacle
from .evidence import find_obstacle


def eigenvalues(A: Array, E: Array | None = None) -> Array:
    """Those of a finite pencil, or NaN where extreme entries defeat LAPACK."""
    try:
        with np.errstate(all="ignore"):
            return scipy.linalg.eigvals(A, E) if A.size else np.zeros(0, complex)
    except np.linalg.LinAlgError:
        return np.full(len(A), complex(np.nan))


def pencil_eigenvalues(request: Request) -> Array:
    """The 2n eigenvalues of the Hamiltonian or symplectic pencil."""
    # The embedding would mix them with their conjugates.
    if request.fields.embedded and (pencil := _pencil(request)):
        return eigenvalues(*pencil)
    values = _core.analysis_calls.pencil_eigenvalues(*request.arguments, request.fields.n)
    return values[: 2 * request.order]


def unselected_modes(
    A: Array, B: Array, E: Array | None, discrete: bool, selected: Array, others: Array
) -> Array:
    """Uncontrollable modes, which are poles of every solution, that a selection has left out."""
    request = plant_request(discrete, A, B, E)
    sides = [find_obstacle(request.changed(anti=anti)) for anti in (False, True)]
    fixed = np.array([z for s in sides if s.obstacle == Obstacle.UNCONTROLLABLE for z in s.modes])
    with np.errstate(all="ignore"):
        to_selected, to_others = (abs(fixed[:, None] - z).min(axis=1) for z in (selected, others))
        return fixed[to_selected > 1e3 * to_others + 1e-7 * abs(fixed)]


def critical_pair(left: Array, right: Array, discrete: bool) -> tuple[complex, complex, float]:
    """The eigenvalue of each side that comes nearest to making a linear operator singular, and
    how near."""
    with np.errstate(all="ignore"):
        gaps = abs(left[:, None] * right - 1 if discrete else left[:, None] + right)
    i, j = np.unravel_index(np.where(np.isnan(gaps), 0, gaps).argmin(), gaps.shape)
    return left[i], right[j], gaps[i, j]


def stable_basis(request: Request) -> Array | None:
    """An orthonormal basis of the pencil's stable subspace, which may exist where X does not."""
    side = ("ouc", "iuc") if request.fields.discrete else ("rhp", "lhp")
    pencil = _pencil(request)
    try:
        with np.errstate(all="ignore"):
            form = pencil and scipy.linalg.ordqz(*pencil, sort=side[not request.fields.anti])
    except ValueError:
        return None
    return form[-1][:, : request.order] if form else None


def _pencil(request: Request) -> tuple[Array, Array] | None:
    """That of fortran/start/qz_method.f90, in the caller's numbers; None if it overflows."""
    data = request.matrices()
    A, B, Q, R, S, E = (data[name] for name in "ABQRSE")
    n, m = B.shape
    zero, flat = np.zeros((n, n)), np.zeros((m, n))
    if request.fields.discrete:
        M = np.block([[A, zero], [-Q, adjoint(E)], [adjoint(S), flat]])
        L = np.block([[E, zero], [zero, adjoint(A)], [flat, -adjoint(B)]])
    else:
        M = np.block([[A, data.get("G", zero)], [-Q, -adjoint(A)], [adjoint(S), adjoint(B)]])
        L = np.block([[E, zero], [zero, adjoint(E)], [flat, flat]])
    with np.errstate(all="ignore"):
        rest = adjoint(np.linalg.qr(np.vstack([B, -S, R]), mode="complete")[0][:, m:])
        M, L = rest @ M, rest @ L
    return (M, L) if np.isfinite(M).all() and np.isfinite(L).all() else None


def stability_margin(poles: Array, discrete: bool) -> Array:
    """How far each pole lies inside the stable region."""
    with np.errstate(all="ignore"):
        return 1 - abs(poles) if discrete else -poles.real


def not_stable(A: Array, E: Array | None, discrete: bool) -> tuple[str, Array]:
    """The eigenvalue that grows fastest, as text, and all that do not decay."""
    modes = eigenvalues(A, E)
    margins = np.nan_to_num(stability_margin(modes, discrete))
    return show(modes[margins.argmin()]), modes[margins <= max(0, margins.min())]

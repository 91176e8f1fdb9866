"""Removes the copies of a pole that is not stable, where entries of a transfer matrix share it.

No controller could stabilize a model that has more copies than its transfer matrix needs. Stable
copies do no harm, and stay.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from .._inputs.arrays import Array

# Poles or residues that agree to this share were meant to be the same. Were they not, it would
# take a gain of a billion to stabilize the difference.
SHARED = 1e-9
_ROUNDING = 1e-14


class Modes(NamedTuple):
    """A model, with the sizes of the terms of which each entry of B and C is the sum."""

    A: Array
    B: Array
    C: Array
    in_b: Array
    in_c: Array

    def dual(self) -> Modes:
        return Modes(self.A.T, self.C.T, self.B.T, self.in_c.T, self.in_b.T)


def without_needless_copies(
    blocks: list[Modes], discrete: bool, noise: float, share: float
) -> tuple[Array, Array, Array]:
    """A, B and C of the sum of the blocks. Rounding may have moved their poles by the `noise`, and
    their residues by that `share`."""
    a, b, c, in_b, in_c = zip(*blocks, strict=True)
    A = scipy.linalg.block_diag(*(each for each in a if each.size))
    shift = discrete * np.eye(len(A))
    modes = Modes(A - shift, np.vstack(b), np.hstack(c), np.vstack(in_b), np.hstack(in_c))
    for _ in range(2):
        modes = _without_unreached(modes, noise, share).dual()
    A, B, C = modes[:3]
    return A + shift[: len(A), : len(A)], B, C


def _without_unreached(modes: Modes, noise: float, share: float) -> Modes:
    """Wx stays zero, so some states are combinations of the others."""
    if not modes.A.size:
        return modes
    A, B, C, in_b, in_c = modes
    # Neither the scale of a block nor the unit of an input may count.
    labels = connected_components(A != 0, directed=False)[1]
    units, inputs = np.ones((len(A), 1)), np.ones(B.shape[1])
    for _ in range(3):
        inputs = _power_of_two((in_b / units).max(axis=0))
        units = _power_of_two([[(in_b / inputs)[labels == label].max()] for label in labels])
    W = _unreached(A / (max(abs(A).max(), noise / SHARED) or 1), B / units / inputs, share)
    if not len(W):
        return modes
    gone = scipy.linalg.qr(W, mode="r", pivoting=True)[1][: len(W)]
    left = np.delete(np.arange(len(A)), gone)
    V = np.eye(len(A))[:, left]
    V[gone] = -np.linalg.solve(W[:, gone], W[:, left])
    V = np.where(abs(V) > _ROUNDING, V, 0) * (units / units[left].T)
    return Modes(A[left] @ V, B[left], C @ V, in_b[left], in_c @ abs(V))


def _unreached(A: Array, B: Array, share: float) -> Array:
    """Rows that span the modes that no input reaches, for an A and a B of order one."""
    basis, new = np.zeros((len(A), 0)), B
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        vectors, values, _ = np.linalg.svd(new, full_matrices=False)
        new = vectors[:, values > share]
        basis, new = np.hstack([basis, new]), A @ new
    return np.linalg.svd(basis)[0][:, basis.shape[1] :].T


def _power_of_two(sizes: Array | list[list[float]]) -> Array:
    return np.ldexp(1.0, np.frexp(sizes)[1])

"""A singular E of index 1. With its zero rows and columns last, the model is

    E11 x1' = A11 x1 + A12 x2 + B1 u,    0 = A21 x1 + A22 x2 + B2 u,    y = C1 x1 + C2 x2 + Du.

Eliminating x2 from A would fill it. So the pencil stays whole, and only B, C and D take the
elimination in (Freitas, Rommes and Martins 2008). A solve with the whole pencil is then one with
the eliminated model, as long as its right-hand side is zero at the algebraic states.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from .._errors import InputError, blame
from .._inputs.arrays import Array, adjoint
from ._factors import is_regular, solver_of


class Split(NamedTuple):
    """In the order `rows`, the algebraic equations have the places of the `algebraic` states."""

    rows: Array
    algebraic: Array

    @property
    def differential(self) -> Array:
        return np.delete(np.arange(len(self.rows)), self.algebraic)


def split(A: Any, E: Any, B: Array) -> tuple[Any, Any, Split]:
    """A and E with their rows in that order. Raises unless the index is at most 1."""
    n = A.shape[0]
    E.eliminate_zeros()
    is_constraint = np.diff(E.indptr) == 0
    if is_constraint.any():
        # A state that an equation holds at zero, as on a boundary, has no rate for E to weigh.
        A.eliminate_zeros()
        is_held = is_constraint & (np.diff(A.indptr) == 1) & ~B.any(axis=1)
        E.data[np.isin(E.indices, A.indices[A.indptr[:-1][is_held]])] = 0
        E.eliminate_zeros()
        is_constraint = np.diff(E.indptr) == 0
    is_algebraic = np.bincount(E.indices, minlength=n) == 0
    if is_constraint.sum() != is_algebraic.sum():
        raise _unfit_e(
            f"it has {is_constraint.sum()} zero rows and {is_algebraic.sum()} zero columns"
        )
    rows = np.empty(n, int)
    for matrix, own in ((E, False), (A, True)):
        equations, states = (
            np.flatnonzero(is_constraint == own),
            np.flatnonzero(is_algebraic == own),
        )
        block = matrix if len(states) == n else _block(matrix, equations, states)
        rows[states] = equations[_matching(block)]
    found = Split(rows, np.flatnonzero(is_algebraic))
    if (rows != np.arange(n)).any():
        A, E = A[rows], E[rows]
    if not is_regular(
        _block(E, found.differential, found.differential) if found.algebraic.size else E
    ):
        raise _unfit_e("it is singular to working precision in another way")
    if found.algebraic.size and not is_regular(_block(A, found.algebraic, found.algebraic)):
        raise InputError(
            "the model has an index higher than 1, or none: its algebraic equations, the zero rows "
            "of E, do not determine its algebraic states, the zero columns. Reduce the index first"
        )
    return A, E, found


def eliminated(
    A: Any, B: Array, C: Array, D: Array, algebraic: Array
) -> tuple[Array, Array, Array]:
    """B, C and D of the eliminated model, with zeros at the algebraic places."""
    solve = solver_of(_block(A, algebraic, algebraic))
    driven, shown = solve(B[algebraic]), solve(adjoint(C[:, algebraic]), adjoint=True)
    new_B, new_C = B - A[:, algebraic] @ driven, C - adjoint(A[algebraic].conj().T @ shown)
    new_B[algebraic], new_C[:, algebraic] = 0, 0
    return new_B, new_C, D - C[:, algebraic] @ driven


def lifting(At: Any, parts: Split) -> Array:
    """The dense L whose columns are the unit vectors of the differential equations, each with the
    part in the algebraic ones that makes A'L zero there."""
    kept, algebraic = parts.differential, parts.algebraic
    L = np.zeros((At.shape[0], len(kept)), At.dtype)
    L[kept, np.arange(len(kept))] = 1
    if algebraic.size and kept.size:
        coupling = _block(At, algebraic, kept).toarray()
        L[algebraic] = -solver_of(_block(At, algebraic, algebraic))(coupling)
    return L


def _matching(block: Any) -> Array:
    """An order of the rows that leaves no zero on the diagonal, if there is one. The ordering that
    keeps the factors sparse takes equation k to belong to state k."""
    n = block.shape[0]
    if not block.diagonal().all() and block.nnz:
        entries = abs(block).tocoo()
        largest, ascending = np.zeros(n, int), np.argsort(entries.data)
        largest[entries.col[ascending]] = entries.row[ascending]
        if len(np.unique(largest)) == n:
            return largest
        if (matched := maximum_bipartite_matching(scipy.sparse.csr_matrix(block))).min() >= 0:
            return matched
    return np.arange(n)


def _block(matrix: Any, rows: Array, columns: Array) -> Any:
    return scipy.sparse.csr_array(matrix[rows][:, columns])


def _unfit_e(fault: str) -> InputError:
    return blame(
        "E",
        "singular",
        f"E must be invertible, or be singular only by as many zero rows as zero columns, but "
        f"{fault}. Write each algebraic equation as a zero row, and each algebraic state as a "
        "zero column",
    )

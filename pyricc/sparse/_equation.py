"""The checked data of a sparse equation, and the gain and the residual of a factor Z."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._errors import InputError, out_of_range
from .._fortran.limits import require_room
from .._inputs import arrays
from .._inputs.arrays import Array, Matrix, adjoint
from .._inputs.signatures import Default, Signature, Slot, weight
from .._vocabulary import Mode
from ._algebraic import Split, eliminated, split

# Doubles for each entry of B and C: a factor Z has some dozens of columns for each, and is copied.
_WORK_PER_ENTRY = 40
# The norm of a residual is found with so many vectors, until a product raises it by this factor.
_VECTORS, _SETTLED, _MOST_PRODUCTS = 4, 1.02, 12
# The dense matrices beside A and E. A function takes the first one, the first two, or all.
_THIN = (
    Slot("B", "nm"),
    Slot("C", "pn"),
    weight("R", "m", Default.IDENTITY),
    Slot("D", "pm", Default.ZERO, Mode.FILL),
)


class Equation(NamedTuple):
    """At and Et are A' and E', and R = root'root. A Lyapunov equation is held as the Riccati
    equation without inputs of the transposed model. B, C and D are those of _algebraic.py.

    X times `watched` has to settle, or without that the gain.
    """

    At: Any
    Et: Any
    B: Array
    C: Array
    D: Array
    root: Array
    discrete: bool
    parts: Split
    is_lyapunov: bool = False
    watched: Array | None = None

    def weight(self) -> Array:
        return arrays.hermitian(adjoint(self.root) @ self.root + adjoint(self.D) @ self.D)

    def feedback(self, XB: Array) -> tuple[Array, Array]:
        """N' and K, where the quadratic term is N'K."""
        Nt = (self.At if self.discrete else self.Et) @ XB + adjoint(self.C) @ self.D
        weight = self.weight() + adjoint(self.B) @ XB if self.discrete else self.weight()
        Nt[self.parts.algebraic] = 0
        return Nt, np.linalg.inv(weight) @ adjoint(Nt)

    def pencil(self) -> tuple[Any, Any]:
        """The F' and G' with which the linear terms are F'XG + G'XF."""
        return (self.At - self.Et, (self.At + self.Et) / 2) if self.discrete else (self.At, self.Et)

    def gain_and_residual(self, Z: Array) -> tuple[Array, float]:
        """The gain of ZZ', and the 2-norm of its residual over that of the constant term. That is
        found by subspace iteration, since a few vectors take hardly longer than reading Z."""
        (Ft, Gt), (Nt, K) = self.pencil(), self.feedback(Z @ adjoint(adjoint(self.B) @ Z))
        F, G = Ft.conj(copy=False).T, Gt.conj(copy=False).T
        size = squared_norm(adjoint(self.C)) or squared_norm(adjoint(self.root @ K)) or 1.0
        image = np.random.default_rng(0).uniform(-1, 1, (len(Z), _VECTORS))
        found = 0.0
        for _ in range(_MOST_PRODUCTS):
            V = _orthonormal(image)
            ZGV, ZFV = np.hsplit(adjoint(adjoint(np.hstack([G @ V, F @ V])) @ Z), 2)
            KV, CV = K @ V, self.C @ V
            projected = 2 * adjoint(ZFV) @ ZGV - adjoint(V) @ Nt @ KV + adjoint(CV) @ CV
            if not np.isfinite(projected / size).all():
                return K, np.inf
            ritz_values = np.linalg.eigvalsh(arrays.hermitian(projected / size))
            before, found = found, float(abs(ritz_values).max(initial=0))
            if found <= _SETTLED * before:
                break
            XGV, XFV = np.hsplit(Z @ np.hstack([ZGV, ZFV]), 2)
            image = (Ft @ XGV + Gt @ XFV - Nt @ KV + adjoint(self.C) @ CV) / size
            if not squared_norm(image) < np.inf:
                return K, np.inf
        return K, max(before, found)


def _orthonormal(thin: Array) -> Array:
    """A basis of the directions that stand out from rounding."""
    squares, directions = np.linalg.eigh(adjoint(thin) @ thin)
    is_kept = squares > 1e-10 * squares.max(initial=0)
    return thin @ (directions[:, is_kept] / np.sqrt(squares[is_kept]))


def squared_norm(thin: Array) -> float:
    gram = adjoint(thin) @ thin
    return float(np.linalg.eigvalsh(gram).max(initial=0)) if np.isfinite(gram).all() else np.inf


def read_matrices(A: Matrix, E: Matrix, *thin: Matrix) -> list[Any]:
    """Private sparse copies of A and E, and then B, C, R and D as far as they are given."""
    A = _read_square("A", A)
    n, given = A.shape[0], [*thin]
    if arrays.is_default("E", E):
        E = scipy.sparse.eye_array(n, format="csr")
    else:
        E = _read_square("E", E)
        arrays.fitting_shape("E", E.shape, n, n, f"to match the {arrays.describe(A.shape)} A")
    for k, name in enumerate("BC"[: len(thin)]):
        if thin[k] is not None:
            matrix = _one_matrix(name, thin[k])
            advice = ". X has a thin factor only if there are few inputs and outputs"
            what = f"solving with the {arrays.describe(matrix.shape)} matrix {name}"
            require_room(what, _WORK_PER_ENTRY * math.prod(matrix.shape), advice=advice)
            given[k] = arrays.in_double(matrix)
    signature = Signature(*_THIN[: len(thin)], known=(("n", n, "rows of A"),))
    return [A, E, *signature.matrices(*given)]


def read_riccati(
    discrete: bool, A: Matrix, B: Matrix, C: Matrix, R: Matrix, D: Matrix, E: Matrix
) -> Equation:
    A, E, B, C, R, D = read_matrices(A, E, B, C, R, D)
    A, E, parts = split(A, E, B)
    return _in_one_type(discrete, parts, A.conj().T, E.conj().T, B[parts.rows], C, D, _root(R))


def read_lyapunov(discrete: bool, A: Matrix, B: Matrix, E: Matrix) -> Equation:
    A, E, B = read_matrices(A, E, B)
    A, E, parts = split(A, E, B)
    C = adjoint(B[parts.rows])
    nothing = np.zeros((A.shape[0], 0)), C, np.zeros((len(C), 0)), np.zeros((0, 0))
    # The rows of this Z are states, which have kept their order.
    parts = parts._replace(rows=np.arange(len(B)))
    samples = np.random.default_rng(0).standard_normal((len(B), 8))
    return _in_one_type(discrete, parts, A, E, *nothing)._replace(is_lyapunov=True, watched=samples)


def semidefinite_factor(X: Array) -> Array:
    """A Z of full column rank with ZZ' = X, to the rounding errors of X's own diagonal."""
    sizes = np.sqrt(abs(X.diagonal()))
    sizes[sizes == 0] = 1
    level = X / sizes / sizes[:, None]
    if not level.size:
        return level
    (pivoted_cholesky,) = scipy.linalg.get_lapack_funcs(("pstrf",), (level,))
    factor, order, rank, _ = pivoted_cholesky(level, tol=np.finfo(float).eps, lower=True)
    return sizes[:, None] * np.tril(factor)[np.argsort(order), :rank]


def _root(R: Array) -> Array:
    root = adjoint(semidefinite_factor(R))
    sizes = np.sqrt(abs(R.diagonal()))
    if (abs(adjoint(root) @ root - R) > 1e-12 * sizes * sizes[:, None]).any():
        raise InputError("R must be positive semidefinite, or X has no factor Z")
    return np.vstack([root, np.zeros((len(R) - len(root), len(R)))])


def _in_one_type(discrete: bool, parts: Split, At: Any, Et: Any, *thin: Array) -> Equation:
    dtype = np.result_type(At.dtype, Et.dtype, *thin)
    B, C, D, root = (np.asarray(matrix, dtype) for matrix in thin)
    At, Et = At.astype(dtype).tocsr(), Et.astype(dtype).tocsr()
    if parts.algebraic.size:
        B, C, D = eliminated(At.conj().T.tocsr(), B, C, D, parts.algebraic)
    equation = Equation(At, Et, B, C, D, root, discrete, parts)
    with np.errstate(all="ignore"):
        if not max(map(squared_norm, (B, adjoint(C), D))) < np.inf:
            raise out_of_range("the square of B, C or D")
    return equation


def _read_square(name: str, value: Matrix) -> Any:
    given = _one_matrix(name, value)
    shape = arrays.square_shape(name, given.shape)
    require_room(f"a model with {shape[0]} states", _WORK_PER_ENTRY * shape[0])
    dtype = complex if given.dtype.kind == "c" else float
    matrix = scipy.sparse.csr_array(given.reshape(shape).astype(dtype), copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        k = np.isfinite(entries.data).argmin()
        place = [int(entries.row[k]), int(entries.col[k])]
        raise InputError(f"{name} must be finite, but holds {entries.data[k]} at {place}")
    return matrix


def _one_matrix(name: str, value: Matrix) -> Any:
    given = arrays.as_array(name, value)
    if given.ndim > 2:
        raise InputError(f"{name} must be one matrix, but it is {arrays.describe(given.shape)}")
    return given

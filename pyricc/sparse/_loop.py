"""The one form that all four equations take, and solves with its shifted closed loop."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._errors import ConvergenceError, InputError
from .._inputs.arrays import Array, adjoint
from ._equation import Equation
from ._factors import Factor, Pencil, SingularMatrixError
from ._fill import Fill
from ._scaling import balanced

# Factorizations that are kept at most. A lightly damped plant asks for many, and uses each briefly.
_MOST_KEPT = 24
# They take no more than this share of the memory that was free.
_KEPT_SHARE, _FEWEST_KEPT = 0.1, 2
# Long vectors are known by this many random sums of their entries, which keep lengths and angles
# to a few per cent. A prime, so that the rows of a grid do not all fall into the same sums.
_SKETCH = 251


class Loop:
    """A'XE + E'XA - E'XBB'XE + WW' = 0, where A is the sparse matrix less BK.

    It has the X of the given equation, with the states scaled and in the order of `fill`. All that
    a step changes is one `block`, whose `columns` are W, a probe for the test of stability, and K'.
    `sketch` has the random `sums` of the block's columns.
    """

    def __init__(self, given: Equation) -> None:
        self.fill = fill = Fill(given.At, given.Et)
        equation, u, v = balanced(given)
        self.algebraic = fill.places[equation.parts.algebraic]
        # The caller's W and Z are those of the loop with their rows times these.
        self.w_units, self.z_units = 1 / u[fill.order], v[fill.order]
        self._is_scaled = bool((u != 1).any())
        self.equation = equation = equation._replace(
            At=fill.ordered(equation.At),
            Et=fill.ordered(equation.Et),
            B=equation.B[fill.order],
            C=equation.C[:, fill.order],
        )
        self._sign, self.is_real = 1, equation.B.dtype.kind != "c"
        if equation.discrete and equation.B.size:
            B, D = self._cayley_transform()
        else:
            B, D = equation.B, equation.D
            self._form_pencil()
        # A rotation of the outputs leaves some that the inputs can cancel, and some that cost.
        (n, m), p = B.shape, len(D)
        rotation, root = np.linalg.qr(np.vstack([D, equation.root]), "complete")
        pivots = abs(root.diagonal())
        if (pivots <= 4 * len(root) * np.finfo(float).eps * np.linalg.norm(root, axis=0)).any():
            raise InputError(
                "R + D'D must be invertible, but it is singular; give every input a cost"
            )
        self.B = B @ np.linalg.inv(root[:m])
        self.columns = slice(p), slice(p, p + 1), slice(p + 1, None)
        mixing = np.hstack([rotation[:p, m:], np.zeros((p, 1)), rotation[:p, :m]])
        self.block = np.asfortranarray(adjoint(equation.C) @ mixing)
        self.W, self.probe, self.Kt = (self.block[:, columns] for columns in self.columns)
        self._gemm = scipy.linalg.get_blas_funcs("gemm", (self.block,))
        # How fast each state moves, roughly. A model may have some that are 1e30 times the others.
        masses = abs(self.Et).max(axis=1).toarray().ravel()
        speeds = abs(self.At).sum(axis=1) / np.where(masses > 0, masses, np.inf)
        usual = np.median(speeds[speeds > 0]) if speeds.any() else 1.0
        self.speeds = np.where(speeds > 0, speeds, usual)
        self._log_speeds = np.log(self.speeds)
        signs = np.random.default_rng(0).integers(0, 2, n) * 2.0 - 1
        entries = signs, np.arange(n) % _SKETCH, np.arange(n + 1)
        self.sums = scipy.sparse.csc_array(entries, (min(n, _SKETCH), n))
        self.sketch = self.sums @ self.block
        # By the shift s, the factor of M = A' - sE', and M^-H B.
        self.kept: dict[complex, tuple[Factor, Array]] = {}

    def solve(self, shift: complex, right: Array) -> Array:
        """The V with ((A - BK)' - shift E') V = right, by Woodbury's formula."""
        factor, MB = self._shifted(shift)
        BM = adjoint(MB)
        if BM.size:
            right = right + self.Kt @ np.linalg.solve(np.eye(len(BM)) - BM @ self.Kt, BM @ right)
        return factor.solve(right)

    def solve_in_block(self, shift: complex, G: Array) -> Array:
        """The same for the block times a padded G. Woodbury's formula only fills its last rows."""
        (factor, MB), gain = self._shifted(shift), self.columns[2]
        mixing = G.astype(factor.dtype)
        if MB.size:
            # A real block is multiplied with the real and imaginary parts, which lie side by side.
            BM = adjoint((adjoint(self.block) @ MB.view(self.block.dtype)).view(MB.dtype))
            mixing[gain] = np.linalg.solve(np.eye(len(BM)) - BM[:, gain], BM @ mixing)
        V = (self.block @ mixing.view(self.block.dtype)).view(factor.dtype)
        factor.overwrite(V)
        return V

    def error_of_a_solve(self, V: Array) -> float:
        """The relative error for a solution like V, with the slowest shift that is factored."""
        if not self.kept:
            return 0.0
        shift = min(self.kept, key=abs)
        V = self.solve(shift, right := self.mass_times(V))
        return float(np.linalg.norm(self.correction(shift, V, right)) / (np.linalg.norm(V) or 1))

    def correction(self, shift: complex, V: Array, right: Array) -> Array:
        """What a step of refinement adds to the V of `solve`."""
        s = shift if shift.imag else shift.real
        return self.solve(shift, right - self.times(V) + s * (self.Et @ V))

    def add(self, EV: Array, sums: Array, change: Array) -> None:
        """Adds EV times the change to the block. `sums` is the sketch of EV."""
        self._gemm(1, EV.T, change, 1, self.block, trans_a=1, overwrite_c=1)
        self.sketch += sums @ change

    def times(self, V: Array) -> Array:
        """(A - BK)'V."""
        return self.At @ V - self.Kt @ (adjoint(self.B) @ V)

    def mass_times(self, V: Array) -> Array:
        """E'V. In discrete time its zeros at the algebraic states come only by cancellation."""
        if self._e_is_identity:
            return V
        EV = self.Et @ V
        EV[self.algebraic] = 0
        return EV

    def residual_gram(self) -> Array:
        """W'W in the caller's units."""
        W = self.W * self.w_units[:, None] if self._is_scaled else self.W
        return self._gemm(1, W, W, trans_a=2) if W.size else adjoint(W) @ W

    def speed_of(self, vector: Array) -> float:
        """The geometric mean of the speeds of the states that the vector lies in."""
        weights = (vector * vector.conj()).real
        return float(np.exp(weights @ self._log_speeds / (weights.sum() or 1)))

    def as_given(self, modes: Array) -> Array:
        """Eigenvalues of the transposed loop, as those of the caller's model."""
        modes = modes if self.equation.is_lyapunov else modes.conj()
        return self._sign * (2 + modes) / (2 - modes) if self.equation.discrete else modes

    def _shifted(self, shift: complex) -> tuple[Factor, Array]:
        if shift in self.kept:
            return self.kept[shift]
        while self.kept and not self._may_keep_all(shift):
            # The shift that another can best stand in for goes first.
            shifts = np.array([*self.kept, shift])
            apart = abs(shifts[:-1, None] - shifts) / abs(shifts[:-1, None] + shifts.conj())
            del self.kept[shifts[np.sort(apart)[:, 1].argmin()]]
        try:
            factor = self.pencil.factor(shift)
        except SingularMatrixError:
            nudge = 4 * np.finfo(float).eps * np.maximum(self.speeds, abs(shift))
            At = self.At - scipy.sparse.diags_array(nudge) @ self.Et
            factor = Pencil(self.fill, At, self.Et).factor(shift)
        self.kept[shift] = factor, factor.solve(self.B, adjoint=True)
        return self.kept[shift]

    def _may_keep_all(self, shift: complex) -> bool:
        """Beside the factor of one more shift."""
        sizes = [factor.doubles for factor, _ in self.kept.values()]
        new = min(sizes) * (2 if self.is_real and shift.imag else 1)
        is_modest = 8 * (sum(sizes) + new) <= _KEPT_SHARE * self.fill.free_bytes
        is_few = len(sizes) < (_MOST_KEPT if is_modest else _FEWEST_KEPT)
        return is_few and self.fill.has_room(2 * new)

    def _form_pencil(self) -> None:
        equation = self.equation
        self.At, self.Et = equation._replace(At=self._sign * equation.At).pencil()
        self.pencil: Any = Pencil(self.fill, self.At, self.Et)
        self._e_is_identity = self.Et.nnz == len(equation.B) and (self.Et.diagonal() == 1).all()

    def _cayley_transform(self) -> tuple[Array, Array]:
        """B and D for the state x + Fu, where F = (A + E)^-1 B. Negating A and B leaves X as it is,
        and serves where A + E is singular."""
        equation = self.equation
        for self._sign in (1, -1):
            self._form_pencil()
            try:
                factor = Pencil(self.fill, 2 * self.Et, self.Et).factor(0)
            except SingularMatrixError:
                continue
            F = factor.solve(self._sign * equation.B, adjoint=True)
            B = 2 * (equation.Et.conj().T @ F)
            # A larger F would cost more digits than a tolerance can spare.
            if np.linalg.norm(B) <= 1e5 * np.linalg.norm(equation.B):
                return B, equation.D - equation.C @ F
        raise ConvergenceError("the iteration cannot begin: the model has poles at both 1 and -1")

"""The low-rank ADI iteration for Riccati equations, RADI (Benner, Bujanovic, Kuerschner and Saak,
2018). Without inputs it is that for Lyapunov equations."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._equations.linear import lyapchol
from .._inputs.arrays import Array, adjoint
from ._factors import padded
from ._loop import Loop
from ._shifts import Shifts

# A probe that is this small has shown the loop to be stable.
GONE = 1e-3
# The sketch follows W by a recurrence, until the residual is this share of its peak.
_STALE = 1e-14
# The iteration has diverged if the scaled W has grown by more than rounding lets it fall again.
_DIVERGED = 1e8
_SPARE_SHARE = 0.1


class Iteration:
    """The residual of X = ZZ' is WW'. Steps also filter the loop's probe, which adds nothing to X.

    `size` is the 2-norm of that residual over that of the first, in the caller's units.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop, self.shifts = loop, Shifts(loop, loop.columns[0])
        self.columns = 0
        self.probe_size, self._peak, self.constant = 0.0, 0.0, 1.0
        self._store = np.empty((0, len(loop.B)), loop.B.dtype)
        self._geqrf, self._trtri = scipy.linalg.get_lapack_funcs(("geqrf", "trtri"), (loop.B,))
        self._measure()
        self.constant, self._first_norm = self.size or 1.0, float(np.linalg.norm(loop.W))
        self._measure()

    @property
    def Zt(self) -> Array:
        """Its rows are the columns of Z."""
        return self._store[: self.columns]

    @property
    def has_diverged(self) -> bool:
        scaled_norm = np.linalg.norm(self.loop.sketch[:, self.loop.columns[0]])
        return not (self.size < np.inf and scaled_norm <= _DIVERGED * self._first_norm)

    def new_probe(self, seed: int = 0) -> None:
        """It may ride along with W, since the gains do not act on an unobservable mode."""
        loop, column = self.loop, self.loop.columns[1]
        loop.probe[:, 0] = np.random.default_rng([1, seed]).standard_normal(len(loop.B))
        loop.probe[loop.algebraic] = 0
        loop.sketch[:, column] = loop.sums @ loop.probe
        self.probe_shifts, self.probe_size = Shifts(loop, column), np.linalg.norm(loop.probe).item()

    def step(self, goal: float, shift: complex | None) -> None:
        """With the given shift, or the best one. Directions of W that have reached the size `goal`
        need no more columns."""
        G = self._directions
        if shift is None:
            G = G[:, self._sizes >= min(goal / 2, self.size)]
            shift = self.shifts.choose(G.shape[1], np.sqrt(self.size / goal))
        self._step(shift, G)

    def filter_probe(self) -> None:
        self._step(self.probe_shifts.choose(1, self.probe_size / GONE), self._directions[:, :0])

    def mirror(self, V: Array, H: Array) -> None:
        """Moves the unstable modes with (A - BK)'V = E'VH, which adds nothing to the residual."""
        loop = self.loop
        EV, change = loop.mass_times(V), np.zeros((len(H), loop.block.shape[1]), V.dtype)
        self._absorb(V, adjoint(loop.B) @ V, np.zeros((loop.W.shape[1], len(H))), H, change)
        loop.add(EV, loop.sums @ EV, change)

    def _step(self, shift: complex, directions: Array) -> None:
        loop, width, is_probing = self.loop, directions.shape[1], self.probe_size > GONE
        (of_w, of_probe, of_gain), dtype = loop.columns, loop.B.dtype
        s = shift if shift.imag else shift.real
        own_type = np.result_type(dtype, s)
        G = np.zeros((loop.block.shape[1], padded(width + is_probing, own_type)), own_type)
        G[of_w, :width], G[of_probe, width : width + is_probing] = directions, 1
        V = loop.solve_in_block(shift, G)
        # An unstable mode makes the residual grow for a while, and the errors of its solves stay.
        if width and self.size > 2:
            V += loop.correction(shift, V, loop.block @ G)
        # For real data a shift brings its conjugate. The real and imaginary parts of each column
        # then count as two columns, and everything stays real.
        parts = 1 + (own_type != dtype)
        V, G = V.view(dtype), G.view(dtype)
        H = np.diag([s.real if parts == 2 else s] * V.shape[1])
        if parts == 2:
            real = np.arange(0, len(H), 2)
            H[real, real + 1], H[real + 1, real] = s.imag, -s.imag
        EV, BV = loop.mass_times(V), adjoint(loop.B) @ V
        sums = loop.sums @ EV
        seen = np.vstack([loop.sketch @ G + sums @ H + loop.sketch[:, of_gain] @ BV, sums, BV])
        change, k = np.zeros(G.shape[::-1], dtype), parts * width
        if is_probing:
            self.probe_shifts.observe(shift, seen[:, k : k + parts], np.eye(1))
            filtered = [4 * s.real, 4 * s.real**2 / s.imag] if parts == 2 else [2 * s.real]
            change[k : k + parts, of_probe.start] = filtered
        if width:
            self.shifts.observe(shift, seen[:, :k], directions)
            self._absorb(V[:, :k], BV[:, :k], G[of_w, :k], H[:k, :k], change[:k])
        loop.add(EV, sums, change)
        if is_probing:
            self.probe_size = np.linalg.norm(loop.probe).item()
        if width:
            self._measure()

    def _absorb(self, V: Array, BV: Array, G: Array, H: Array, change: Array) -> None:
        """For a V with (A - BK)'V = WG + E'VH, adds V Y^-1 V' to X, where YH + H'Y = G'G + V'BB'V.
        The residual keeps its form if E'V times the `change` is added to the loop's block."""
        weights, count, k = np.vstack([G, BV]), self.columns, len(H)
        if len(weights) >= k and np.array_equal(H, H[0, 0] * np.eye(k)):
            root = np.triu(self._geqrf(weights)[0][:k]) / np.sqrt(2 * H[0, 0].real)
        else:
            root = lyapchol(-adjoint(H), adjoint(weights))
        inverse = self._trtri(root)[0]
        found = inverse @ adjoint(weights @ inverse)
        of_w, _, of_gain = self.loop.columns
        change[:, of_w], change[:, of_gain] = found[:, of_w], found[:, len(G) :]
        if count + k > len(self._store):
            # Rows that are not yet written take no memory, but the system must be able to give it.
            affordable = int(_SPARE_SHARE * self.loop.fill.free_bytes / V[:, 0].nbytes)
            spare = min(count + 96 * k, affordable)
            before, self._store = self.Zt, np.empty((count + k + spare, len(V)), V.dtype)
            self._store[:count] = before
        np.matmul(inverse.T, V.T, out=self._store[count : count + k])
        self.columns += k

    def _measure(self) -> None:
        loop, gram = self.loop, self.loop.residual_gram() / self.constant
        self.size = np.inf
        if np.isfinite(gram).all():
            self._sizes, self._directions = np.linalg.eigh(gram)
            self.size = float(self._sizes.max(initial=0))
        if self.size * self.constant < _STALE * self._peak:
            loop.sketch, self._peak = loop.sums @ loop.block, 0.0
        self._peak = max(self._peak, self.size * self.constant)

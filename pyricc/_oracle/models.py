"""The norms and the Hankel values of a model.

A discrete model is measured on its bilinear image, which has the same peak gain and Hankel values.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from flint import acb, acb_mat, arb, ctx

from .algebra import Algebra, Array, NoSolution, Precise

_Function = TypeVar("_Function", bound=Callable[..., Any])
_REAL = Algebra()
_eye, _block, _solve = _REAL.eye, _REAL.block, _REAL.solve
# A margin below this is none.
_TINY = 2.0**-100


_precisely: Callable[[_Function], _Function] = ctx.workprec(1536)


class Exact(NamedTuple):
    """A real model in multiprecision."""

    A: Precise
    B: Precise
    C: Precise
    D: Precise
    discrete: bool

    @classmethod
    def of(cls, system: tuple[Any, ...]) -> Exact:
        """Of A, B, C, D and the sample time."""
        A, B, C, D = (np.atleast_2d(M) for M in system[:4])
        D = D if len(A) == 0 else np.broadcast_to(D, (len(C), B.shape[1]))
        A, B, C, D = map(_REAL.matrix, (A, B, C, D))
        return cls(A, B, C, D, bool(system[4]))

    @_precisely
    def continuous(self) -> Exact:
        if not self.discrete:
            return self
        A, B, C, D, _ = self
        if (A + _eye(A.nrows())).det().contains(0):
            # A pole at z = -1 has no image, so it is moved outwards by next to nothing.
            A = A + A * _TINY**2
        inverse = _solve(A + _eye(A.nrows()), _eye(A.nrows()))
        A = inverse * (A - _eye(A.nrows()))
        return type(self)(A, 2 * inverse * B, C * inverse, D - C * inverse * B, False)

    @_precisely
    def margins(self) -> list[Any]:
        return [(1 - abs(z) if self.discrete else -z.real).mid() for z in _REAL.eigenvalues(self.A)]

    def is_stable(self) -> bool:
        return all(margin > _TINY for margin in self.margins())

    @_precisely
    def gain_at(self, frequency: Any) -> float:
        """In radians per sample in discrete time."""
        if frequency == np.inf:
            return float(np.linalg.norm(_REAL.array(self.D), 2))
        A, B, C, D = (acb_mat(M) for M in self[:4])
        point = acb(0, frequency).exp() if self.discrete else acb(0, frequency)
        response = C * _solve(point * acb_mat(_eye(A.nrows())) - A, B) + D
        return float(np.linalg.norm(Algebra(1j).array(response), 2))

    @_precisely
    def peak(self, floor: float = 0.0) -> float:
        """The L-infinity norm to 1e-9, by level sets. Below the `floor` it may be too low."""
        if any(abs(margin) <= _TINY for margin in self.margins()):
            return np.inf
        model = self.continuous()
        A, B, C, D, _ = model
        frequencies, best = [0, np.inf, *(abs(z).mid() for z in _REAL.eigenvalues(A))], 0.0
        while (found := max(map(model.gain_at, frequencies), default=0.0)) > best:
            best, level = found, arb(max(found * (1 + 1e-9), floor)) ** 2
            weight = level * _eye(D.ncols()) - D.transpose() * D
            # QR would drop a corner of H that is tiny beside the other, so they get one size.
            t = (_REAL.norm(B) / (_REAL.norm(C) * level.sqrt())).mid()
            t = t if t.is_finite() and t > 0 else arb(1)
            H = _hamiltonian(A, B, C.transpose() * C * t, -weight * t, C.transpose() * D * t)
            frequencies = [(a * b).sqrt().mid() for a, b in itertools.pairwise(_crossings(H))]
        return best

    def h_infinity_norm(self, floor: float = 0.0) -> float:
        return self.peak(floor) if self.is_stable() else np.inf

    @_precisely
    def h2_norm(self) -> float:
        if not self.is_stable() or (not self.discrete and _REAL.array(self.D).any()):
            return np.inf
        A, B = self.continuous()[:2]
        # The bilinear image, as it is scaled here, has twice the Gramian.
        gramian = _gramian(A, B) / (1 + self.discrete)
        square = self.C * gramian * self.C.transpose() + self.D * self.D.transpose()
        return float(abs(square.trace()).mid().sqrt())

    def hankel_values(self) -> Array:
        if not self.is_stable():
            raise NoSolution
        return self.stable_hankel_values()

    @_precisely
    def stable_hankel_values(self) -> Array:
        A, B, C = self.continuous()[:3]
        product = _gramian(A, B) * _gramian(A.transpose(), C.transpose())
        return np.sort([float(abs(z).mid().sqrt()) for z in _REAL.eigenvalues(product)])[::-1]


def _crossings(H: Precise) -> list[Any]:
    """The frequencies of the Hamiltonian's imaginary eigenvalues, and perhaps a few more. Fewer
    bits are enough if they show its eigenvalues in mirrored pairs, which QR knows nothing of."""
    for bits in (192, 512, ctx.prec):
        with ctx.workprec(bits):
            values = _REAL.eigenvalues(H)
        points = np.array([complex(z) for z in values])
        gaps = abs(points[:, None] + points.conj()).min(axis=1, initial=np.inf)
        if (gaps <= 1e-14 * abs(points)).all():
            break
    return sorted(z.imag.mid() for z in values if abs(z.real) < 1e-13 * z.imag)


def _hamiltonian(A: Precise, B: Precise, Q: Precise, R: Precise, S: Precise) -> Precise:
    F, G = A - B * _solve(R, S.transpose()), B * _solve(R, B.transpose())
    return _block([[F, -G], [S * _solve(R, S.transpose()) - Q, -F.transpose()]])


def _sign(M: Precise) -> Precise:
    """By Newton's iteration. No eigenvalue may be imaginary."""
    one = _eye(M.nrows())
    for _ in range(250):
        inverse = _solve(M, one)
        scale = (abs(M.det().mid()) ** (arb(-1) / M.nrows())).mid() if M.nrows() else 1
        if _REAL.norm((M - inverse).mid()) <= _TINY**4 * _REAL.norm(M):
            return M
        M = ((scale * M + inverse / scale) / 2).mid()
    raise NoSolution


def _gramian(A: Precise, B: Precise) -> Precise:
    n = A.nrows()
    whole = _sign(_block([[A, B * B.transpose()], [None, -A.transpose()]]))
    return _REAL.part(whole, range(n), range(n, 2 * n)) / 2

"""Models of any kind, their connections, and the levels that a controller can reach."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, arb_poly

from pyricc._oracle import models as measured
from pyricc._oracle.algebra import Algebra, Array, NoSolution, Precise
from pyricc._oracle.models import (
    _REAL,
    _TINY,
    _block,
    _eye,
    _hamiltonian,
    _precisely,
    _sign,
    _solve,
)

# A relative change of the data that passes for their rounding.
_ROUNDING = 1e-13


class _Unmet(Exception):
    """A condition for a level fails."""


class Exact(measured.Exact):
    @classmethod
    @_precisely
    def of(cls, system: Any, discrete: bool | None = None) -> Exact:
        """Of a tuple, of a model of python-control or scipy.signal, or of a gain."""
        if discrete is None:
            discrete = bool(system[4:] and system[4] if type(system) is tuple else system.dt)
        if hasattr(system, "A") or type(system) is tuple:
            given = (
                system[:4] if type(system) is tuple else (system.A, system.B, system.C, system.D)
            )
            return super().of((*given, discrete))
        if hasattr(system, "isdtime"):
            rows = zip(system.num, system.den, strict=True)
            entries = [
                [[*map(_polynomial, pair)] for pair in zip(*row, strict=True)] for row in rows
            ]
        elif hasattr(system, "den"):
            entries = [[[_polynomial(system.num), _polynomial(system.den)]]]
        elif hasattr(system, "gain"):
            entries = [
                [[float(system.gain) * _with_roots(system.zeros), _with_roots(system.poles)]]
            ]
        else:
            return _gain(_REAL.matrix(np.atleast_2d(system)), discrete)
        p, m = len(entries), len(entries[0])
        parts = diagonal(
            *(_of_fraction(top, bottom, discrete) for row in entries for top, bottom in row)
        )
        spread, gather = np.kron(np.ones((p, 1)), np.eye(m)), np.kron(np.eye(p), np.ones((1, m)))
        return series(Exact.of(spread, discrete), parts, Exact.of(gather, discrete))

    @_precisely
    def split(self, kept: int, by_margin: bool = False) -> tuple[Exact, Exact]:
        """The part of so many modes, and the rest with D. Of the modes within rounding of the
        boundary, the most fragile come first, or the nearest. Each part has all the states, and
        those that it does not need are stable and out of reach."""
        A, B, C, D, discrete = self
        one, n = _eye(A.nrows()), A.nrows()
        share = one if kept == 0 else 0 * one
        if 0 < kept < n:
            poles = [z for _, z in self._by_fragility()]
            if by_margin:
                near = poles[: self.modes_to_keep()[1]]
                poles[: len(near)] = sorted(
                    near, key=lambda z: (-abs(z) if discrete else -z.real).mid()
                )
            # Each polynomial vanishes on its own modes, so no other cancels it there.
            own, others = (_with_poles(A, part) for part in (poles[:kept], poles[kept:]))
            share = _solve(own + others, own)
        first, second = (
            Exact(A * P - (one - P) * int(not discrete), P * B, C * P, d, discrete)
            for P, d in ((one - share, 0 * D), (share, D))
        )
        return first, second

    @_precisely
    def modes_to_keep(self) -> tuple[int, int]:
        """How many are not stable, and how many with those that are within rounding of that."""
        shares = [share for share, _ in self._by_fragility()]
        return shares.count(0), sum(share < _ROUNDING for share in shares)

    def _by_fragility(self) -> list[tuple[float, Any]]:
        """The poles, each after the relative change of A's entries that may put it on the boundary,
        by the bound of Bauer and Skeel, or its margin beside the fastest pole if that is less."""
        A, one = acb_mat(self.A), acb_mat(_eye(self.A.nrows()))
        sizes, found = abs(_REAL.array(self.A)), []
        for z in (poles := _REAL.eigenvalues(self.A)):
            margin = (1 - abs(z) if self.discrete else -z.real).mid()
            share = float(margin > _TINY)
            if share and margin < 1e-4 * (1 if self.discrete else sizes.max()):
                nearest = z / abs(z) if self.discrete else acb(0, z.imag)
                inverse = abs(Algebra(1j).array(_solve((nearest + _TINY) * one - A, one)))
                share = 1 / max(1, *abs(np.linalg.eigvals(inverse.clip(0, 1e150) @ sizes)))
                share = min(share, float(margin / max(abs(pole).mid() for pole in poles)))
            found.append((share, z))
        return sorted(found, key=lambda pair: pair[0])

    @_precisely
    def hankel_values(self, kept: int | None = None, by_margin: bool = False) -> Array:
        """Those of the stable part, after an inf for each mode that is `kept` out of it."""
        kept = self.modes_to_keep()[0] if kept is None else kept
        if kept == self.A.nrows():
            return np.full(kept, np.inf)
        values = [*self.split(kept, by_margin)[1].stable_hankel_values()]
        return np.array([np.inf] * kept + values[: len(values) - kept])


@_precisely
def series(first: Exact, *others: Exact) -> Exact:
    for a, b, c, d, _ in others:
        A, B, C, D, discrete = first
        whole = (
            _block([[A, None], [b * C, a]]),
            _block([[B], [b * D]]),
            _block([[d * C, c]]),
        )
        first = Exact(*whole, d * D, discrete)
    return first


def diagonal(*models: Exact) -> Exact:
    def of(parts: Sequence[Precise]) -> Precise:
        return _block(
            [[M if i == j else None for j in range(len(parts))] for i, M in enumerate(parts)]
        )

    return Exact._make(
        [*(of([model[k] for model in models]) for k in range(4)), models[0].discrete]
    )


@_precisely
def closed_loop(P: Exact, K: Exact) -> Exact:
    """K maps the last outputs of P to its last inputs."""
    (p, m), (controls, measured) = ((M.D.nrows(), M.D.ncols()) for M in (P, K))
    A, B, C, D, discrete = diagonal(P, K)
    wires = np.zeros((m + measured, p + controls))
    wires[m - controls : m, p:], wires[m:, p - measured : p] = np.eye(controls), np.eye(measured)
    F, into, out = map(
        _REAL.matrix,
        (wires, np.eye(m + measured, m - controls), np.eye(p - measured, p + controls)),
    )
    inputs = _solve(_eye(m + measured) - F * D, _eye(m + measured))
    A, C = A + B * inputs * F * C, out * (C + D * inputs * F * C)
    return Exact(A, B * inputs * into, C, out * D * inputs * into, discrete)


def weighted_plant(G: Exact, *weights: Exact | None) -> Exact:
    """That of a mixed-sensitivity design. A 1x1 weight acts on each channel."""
    p, m = G.D.nrows(), G.D.ncols()
    r, u, y = np.split(np.eye(2 * p + m), [p, p + m])
    used = [(W, signal) for W, signal in zip(weights, (r - y, u, y), strict=True) if W is not None]
    wiring = Exact.of(np.vstack([*(signal for _, signal in used), r - y, u]), G.discrete)
    filters = [diagonal(*[W] * (len(signal) // W.D.ncols())) for W, signal in used]
    return series(closed_loop(wiring, G), diagonal(*filters, Exact.of(np.eye(p), G.discrete)))


def four_blocks(G: Exact) -> Exact:
    """The plant whose loop is [I; K] (I - GK)^-1 [I, G]."""
    p, m = G.D.nrows(), G.D.ncols()
    at_output, at_input, u, y = np.split(np.eye(2 * (p + m)), [p, p + m, p + 2 * m])
    return closed_loop(
        Exact.of(np.vstack([at_output + y, u, at_output + y, at_input + u]), G.discrete), G
    )


@_precisely
def can_reach(P: Exact, nmeas: int, ncon: int, level: float, padding: float = _TINY) -> bool:
    """Whether the conditions of Glover and Doyle (1988) hold, with so small a further error and
    disturbance on every state, control and measurement that a singular plant needs no more.
    Raises `NoSolution` where it cannot tell."""
    A, B, C, D, _ = P.continuous()
    n, z, w = A.nrows(), D.nrows() - nmeas, D.ncols() - ncon
    dual = A.transpose(), C.transpose(), B.transpose(), D.transpose()
    try:
        X = _game_solution(A, B, C, D, z, w, level, padding)
        Y = _game_solution(*dual, w, z, level, padding)
    except (_Unmet, ZeroDivisionError):
        return False
    return not n or max(abs(value).mid() for value in _REAL.eigenvalues(X * Y)) < arb(level) ** 2


def _game_solution(
    A: Precise, B: Precise, C: Precise, D: Precise, z: int, w: int, level: float, padding: float
) -> Precise:
    n, m = B.nrows(), B.ncols()
    errors = _REAL.part(_block([[C, D]]), range(z), range(n + m))
    extra = np.diag([padding**2] * n + [0] * w + [padding**2] * (m - w))
    weights = errors.transpose() * errors + _REAL.matrix(extra)
    for k in range(n, n + w):
        weights[k, k] -= arb(level) ** 2
    x, v = range(n), range(n, n + m)
    Q, R, S = (_REAL.part(weights, *sides) for sides in ((x, x), (v, v), (x, v)))
    if sum(value.real.mid() < 0 for value in _REAL.eigenvalues(R)) != w:
        raise _Unmet
    H = _hamiltonian(A, B, Q, R, S)
    if any(abs(value.real).mid() <= _TINY**3 * (1 + abs(value)) for value in _REAL.eigenvalues(H)):
        raise _Unmet
    shifted = _sign(H) + _eye(2 * n)
    left, right = (_REAL.part(shifted, range(2 * n), half) for half in (x, range(n, 2 * n)))
    X = -_solve(right.transpose() * right, right.transpose() * left)
    if not _REAL.norm((left + right * X).mid()) <= _TINY**2 * _REAL.norm(shifted):
        raise _Unmet
    if any(value.real.mid() < -(_TINY**4) * (1 + _REAL.norm(X)) for value in _REAL.eigenvalues(X)):
        raise _Unmet
    return X


def _of_fraction(top: Any, bottom: Any, discrete: bool) -> Exact:
    n, lead = bottom.degree(), bottom[bottom.degree()]
    d = top[n] / lead
    A, B = _REAL.matrix(np.eye(n, k=1)), _REAL.matrix(np.eye(n)[:, n - 1 :].reshape(n, 1))
    for k in range(n):
        A[n - 1, k] = -bottom[k] / lead
    C = _REAL.kind(1, n, [(top[k] - d * bottom[k]) / lead for k in range(n)])
    return Exact(A, B, C, _REAL.kind(1, 1, [d]), discrete)


def _polynomial(coefficients: Any) -> Any:
    return arb_poly([float(c) for c in np.ravel(coefficients)[::-1]])


def _with_roots(roots: Any) -> Any:
    product = arb_poly([1])
    for root in map(complex, roots):
        a, b = arb(root.real), arb(root.imag)
        product *= arb_poly(
            [a * a + b * b, -2 * a, 1] if root.imag > 0 else [1] if root.imag else [-a, 1]
        )
    return product


def _with_poles(A: Precise, poles: Sequence[Any]) -> Precise:
    """The real polynomial with these roots, at A."""
    product = one = acb_mat(_eye(A.nrows()))
    for z in poles:
        product = (product * (acb_mat(A) - z * one)).mid()
    if _REAL.norm(product.imag) > _TINY * _REAL.norm(product.real) + _TINY**8:
        raise NoSolution
    return product.real


def _gain(D: Precise, discrete: bool) -> Exact:
    kind = _REAL.kind
    return Exact(kind(0, 0), kind(0, D.ncols()), kind(D.nrows(), 0), D, discrete)

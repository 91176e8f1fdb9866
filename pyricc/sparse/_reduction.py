"""Balanced truncation by the square-root method, on the thin factors of two Gramians or of two
Riccati solutions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._errors import InputError, warn
from .._inputs.arrays import Array, Matrix, adjoint
from .._models.reduction import require_clean_cut, whole_order
from .._results.poles import stability_margin
from ._driver import solve
from ._equation import read_lyapunov, read_matrices, read_riccati
from ._factors import Pencil
from ._fill import Fill

# The relative errors to which the factors are found where they meet the other port: the second only
# if the first model misses its bound.
_ERRORS = 1e-10, 1e-15
# The share of the largest Hankel value by which a model may pass its bound, or tol if that is more.
_SLACK = 1e-8


class _Matrices(NamedTuple):
    A: Array
    B: Array
    C: Array


class _ReducedModel(_Matrices):
    """The tuple (A, B, C), which is a model with the attributes `D` and `dt` too."""

    D: Array
    dt: Any

    def _replace(self, **changes: Any) -> _ReducedModel:
        return _reduced_model(**self._asdict() | vars(self) | changes)


def _reduced_model(A: Array, B: Array, C: Array, D: Array, dt: Any) -> _ReducedModel:
    model = _ReducedModel(A, B, C)
    model.D, model.dt = D, dt
    return model


class _Large(NamedTuple):
    A: Any
    B: Array
    C: Array
    E: Any
    discrete: bool

    def dual(self) -> _Large:
        return _Large(
            self.A.conj().T, adjoint(self.C), adjoint(self.B), self.E.conj().T, self.discrete
        )

    def gramian(self, tol: float, error: float) -> Array:
        """The factor of that of reachability. What counts is what C sees, which may be little."""
        seen = np.vstack([self.C.real, self.C.imag]) if np.iscomplexobj(self.C) else self.C
        equation = read_lyapunov(self.discrete, self.A, self.B, self.E)._replace(watched=seen.T)
        return solve(equation, tol, None, False, error).Z

    def cost(self, tol: float, error: float) -> Array:
        """The factor of the regulator's X."""
        equation = read_riccati(self.discrete, self.A, self.B, self.C, None, None, self.E)
        return solve(equation, tol, None, False, error).Z


def read_model(discrete: bool, A: Matrix, B: Matrix, C: Matrix, E: Matrix, order: int) -> _Large:
    """One that can be reduced to this order."""
    order = whole_order(order)
    A, E, B, C = read_matrices(A, E, B, C)
    if order > len(B):
        raise InputError(f"order must be at most {len(B)}, the number of states, not {order}")
    return _Large(A, B, C, E, bool(discrete))


def truncate(model: _Large, order: int, tol: float) -> tuple[_ReducedModel, Array]:
    for error in _ERRORS:
        right, left = (side.gramian(tol, error) for side in (model, model.dual()))
        reduced, values = _balanced(model, left, right, int(order))
        bound = 2 * values[len(reduced.A) :].sum() + max(_SLACK, 100 * tol) * values.max(initial=0)
        if (seen := _largest_error(model, reduced)) <= bound:
            return reduced, values
    fault = f"has an error of {seen:.1e}, beyond its bound" if seen < np.inf else "is not stable"
    warn(f"the reduced model {fault}, since its last states are lost in rounding. Lower the order")
    return reduced, values


def truncate_factors(model: _Large, order: int, tol: float) -> tuple[_ReducedModel, Array]:
    """The basis that balances the two Riccati solutions balances the coprime factors too."""
    left, right = (side.cost(tol, _ERRORS[0]) for side in (model, model.dual()))
    reduced, values = _balanced(model, left, right, int(order))
    return reduced, values / np.hypot(1, values)


def _balanced(model: _Large, left: Array, right: Array, order: int) -> tuple[_ReducedModel, Array]:
    """With the singular values of the factors' product."""
    A, B, C, E, discrete = model
    U, values, Vt = scipy.linalg.svd(adjoint(left) @ (E @ right), full_matrices=False)
    rank = np.count_nonzero(values > len(values) * np.finfo(float).eps * values.max(initial=0))
    require_clean_cut(values.tolist(), order := min(order, int(rank)))
    roots = np.sqrt(values[:order])
    W, V = left @ (U[:, :order] / roots), right @ (adjoint(Vt[:order]) / roots)
    is_regular = abs(E).sum(axis=1).all()
    D = 0 * C @ B if is_regular else read_riccati(discrete, A, B, C, None, None, E).D
    return _reduced_model(adjoint(W) @ (A @ V), adjoint(W) @ B, C @ V, D, discrete or 0), values


def _largest_error(model: _Large, reduced: _ReducedModel) -> float:
    """Of the DC gain and of the response at the frequencies of a few poles, beyond what rounding
    explains. It is infinite if the reduced model is not stable."""
    poles = np.linalg.eigvals(reduced.A).astype(complex)
    if not (stability_margin(poles, model.discrete) > 0).all():
        return np.inf
    fill, dtype = Fill(model.A, model.E), np.result_type(model.A.dtype, model.E.dtype, model.B)
    A, E = (fill.ordered(M.astype(dtype)) for M in (model.A, model.E))
    pencil, B, C, largest = Pencil(fill, A, E), model.B[fill.order], model.C[:, fill.order], 0.0
    with np.errstate(all="ignore"):
        speeds = np.sort(abs(np.log(poles) if model.discrete else poles))
        for frequency in {0, *speeds[:1], *speeds[len(speeds) // 2 :][:1]} - {np.inf}:
            point = np.exp(1j * frequency) if model.discrete else 1j * frequency
            point = point if point.imag else point.real
            factor = pencil.factor(complex(point))
            states = factor.solve(B)
            # A step of refinement tells the error of the large model's own response.
            noise = C @ factor.solve(B - A @ states + point * (E @ states))
            own = np.linalg.solve(reduced.A - point * np.eye(len(poles)), reduced.B)
            gaps = [C @ states + reduced.D - reduced.C @ own, noise]
            gap, rounding = (np.linalg.svd(M, compute_uv=False).max(initial=0) for M in gaps)
            largest = max(largest, gap - 10 * rounding)
    return largest

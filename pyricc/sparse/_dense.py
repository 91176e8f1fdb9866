"""The way for a small model, and for one whose X has no thin factor."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._equations import riccati
from .._equations.linear import dlyap, lyap
from .._errors import NoSolutionError
from .._inputs.arrays import Array, adjoint, hermitian
from .._results.poles import stability_margin
from ._algebraic import lifting
from ._equation import Equation, semidefinite_factor
from ._stability import refusal

# Relative to A, a damping that rounding could make.
_UNDAMPED = 1e-13


def by_dense_solver(equation: Equation, tol: float) -> tuple[Array, Array]:
    """Z and the gain."""
    kept, L = equation.parts.differential, lifting(equation.At, equation.parts)
    A, E = (adjoint(matrix[kept] @ L) for matrix in (equation.At, equation.Et))
    C, solver = equation.C[:, kept], riccati.dare if equation.discrete else riccati.care
    S = adjoint(C) @ equation.D if equation.D.any() else None
    is_identity = np.array_equal(E, np.eye(len(E)))
    try:
        solution = solver(
            A,
            equation.B[kept],
            hermitian(adjoint(C) @ C),
            equation.weight(),
            S,
            None if is_identity else E,
        )
    except NoSolutionError as error:
        if error.cause not in ("unstabilizable", "boundary"):
            raise
        if equation.is_lyapunov:
            # A mode that B does not excite is no part of X, and the iteration would never meet it.
            Z = L @ _factor_of_stable_part(A, E, C, equation.discrete)
            if equation.gain_and_residual(Z)[1] <= tol:
                return Z, equation.B.T
        modes = error.modes.conj() if equation.is_lyapunov else error.modes
        raise refusal(equation.is_lyapunov, error.cause != "boundary", modes) from None
    gain = np.zeros(equation.B.shape[::-1], solution.gain.dtype)
    gain[:, kept] = solution.gain
    return L @ semidefinite_factor(solution.X), gain


def _factor_of_stable_part(A: Array, E: Array, C: Array, discrete: bool) -> Array:
    """That of the observability Gramian of the stable modes alone."""
    noise = _UNDAMPED * np.linalg.norm(A) / np.linalg.norm(E)
    try:
        S, T, alpha, beta, left, right = scipy.linalg.ordqz(
            adjoint(A), adjoint(E), sort=lambda a, b: stability_margin(a / b, discrete) > noise
        )
        k = np.count_nonzero(stability_margin(alpha / beta, discrete) > noise)
        CU = C @ left[:, :k]
        X = (dlyap if discrete else lyap)(S[:k, :k], hermitian(adjoint(CU) @ CU), None, T[:k, :k])
    except ValueError:
        return A[:, :0]
    return right[:, :k] @ semidefinite_factor(X) if k else A[:, :0]

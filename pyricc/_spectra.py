"""Poles, and the eigenvalues from which they are chosen."""

import numpy as np
import scipy.linalg

from . import _core, _records
from ._arrays import Array, adjoint
from ._request import Request


def poles(request: Request, record: Array) -> Array:
    """The closed-loop poles of one solved problem, the slowest first."""
    fields = request.fields
    X = _records.solutions(fields, record)
    K = _records.gains(fields, record)
    values = _records.poles(fields, record)
    if fields.n > 0 and np.isnan(values[0]):
        values = _core.analysis_calls.closed_loop_poles(*request.arguments, X, np.append(K, 0.0))
    if fields.embedded and fields.n > 0:
        data = request.matrices()
        with np.errstate(all="ignore"):
            loop = data["A"] - data["B"] @ request.as_given(K)
            if "G" in data:
                loop += data["G"] @ request.as_given(X) @ data["E"]
            values = _own_half(values, np.linalg.solve(data["E"], loop))
    speed = -abs(values) if fields.discrete else -values.real
    return values[np.lexsort((-values.imag, speed))]


def _own_half(values: Array, matrix: Array) -> Array:
    """Of an embedding's eigenvalues, those of the complex matrix and not of its conjugate."""
    from scipy.optimize import linear_sum_assignment

    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        return np.full(len(matrix), complex(np.nan))
    rough = scipy.linalg.eigvals(matrix)
    return values[linear_sum_assignment(abs(rough[:, None] / 4 - values / 4))[1]]


def pencil_eigenvalues(request: Request) -> tuple[Array, bool]:
    """The 2n eigenvalues of the Hamiltonian or symplectic pencil, and whether it is regular."""
    values, regular = _core.analysis_calls.pencil_eigenvalues(*request.arguments, request.fields.n)
    if request.fields.embedded:
        values = _complex_pencil_eigenvalues(request)
    return values, bool(regular)


def _complex_pencil_eigenvalues(request: Request) -> Array:
    """The embedding would mix these with their conjugates."""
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
        if not (np.isfinite(M).all() and np.isfinite(L).all()):
            return np.full(2 * n, complex(np.nan))
        return scipy.linalg.eigvals(M, L)


def boundary_distance(values: Array, discrete: bool) -> Array:
    with np.errstate(all="ignore"):
        return abs(abs(values) - 1) if discrete else abs(values.real)

"""Regulators and estimators, with MATLAB's inputs and outputs."""

import contextlib
from typing import Any

import numpy as np

from . import _arrays
from ._arrays import Array, Matrix, adjoint
from ._errors import InputError, NoSolutionError
from ._riccati import care, dare


def lqr(*args: Matrix, **named: Matrix) -> tuple[Array, Array, Array]:
    """K, S, P = lqr(A, B, Q, R, N=0) or lqr(sys, Q, R, N=0).

    u = -Kx minimizes the integral of x'Qx + u'Ru + 2x'Nu; S solves the Riccati equation and P
    holds the poles. A `sys` with a sample time gets the discrete-time regulator.
    """
    return _regulator("lqr", False, args, named)


def dlqr(*args: Matrix, **named: Matrix) -> tuple[Array, Array, Array]:
    """K, S, P = dlqr(A, B, Q, R, N=0) or dlqr(sys, Q, R, N=0): `lqr` in discrete time."""
    return _regulator("dlqr", True, args, named)


def lqe(*args: Matrix, **named: Matrix) -> tuple[Array, Array, Array]:
    """L, P, E = lqe(A, G, C, Q, R, N=0) or lqe(sys, Q, R, N=0): the Kalman filter.

    The plant is x' = Ax + Gw, y = Cx + v, and Q, R and N are the covariances of w, v and (w, v).
    L is the gain, P the error covariance and E holds the poles of A - LC. The B of a `sys` is G,
    and if it has a sample time, L is the gain of the discrete-time predictor.
    """
    L, P, E, _, _ = _estimator("lqe", False, args, named)
    return L, P, E


def dlqe(*args: Matrix, **named: Matrix) -> tuple[Array, Array, Array, Array]:
    """M, P, Z, E = dlqe(A, G, C, Q, R, N=0) or dlqe(sys, Q, R, N=0): the discrete Kalman filter.

    M is the gain of the measurement update, P and Z are the error covariances before and after
    it, and E holds the poles. The predictor's gain, which python-control returns, is A @ M.
    """
    _, P, E, C, R = _estimator("dlqe", True, args, named)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        M = adjoint(np.linalg.solve(C @ P @ adjoint(C) + R, C @ P))
        rest = np.eye(len(P)) - M @ C
        # Joseph's form of P - MCP, which does not cancel when the measurements are good.
        Z = _arrays.hermitian(rest @ P @ adjoint(rest) + M @ R @ adjoint(M))
        if np.isfinite(Z).all():
            return M, P, Z, E
    raise NoSolutionError(
        "CPC' + R overflows or is singular in double precision; choose other units", "not_finite"
    )


def _regulator(
    name: str, discrete: bool, args: tuple[Matrix, ...], named: dict[str, Matrix]
) -> tuple[Array, Array, Array]:
    discrete, (A, B, Q, R, N), E = _bind(name, discrete, "AB", "AB", args, named)
    if not _arrays.is_default("N", N) and np.ndim(N) == 0 and N == 0:
        N = None
    try:
        X, poles, K = (dare if discrete else care)(A, B, Q, R, N, E)
    except InputError as error:
        if str(error).startswith("S "):
            error.args = ("N" + str(error)[1:],)
        raise
    if E is not None:
        E = _arrays.in_double(_arrays.square("E", E))
        X = _arrays.hermitian(adjoint(E) @ X @ E)
    return K, X, poles


def _estimator(
    name: str, discrete: bool, args: tuple[Matrix, ...], named: dict[str, Matrix]
) -> tuple[Array, Array, Array, Array, Array]:
    discrete, (A, G, C, Q, R, N), E = _bind(name, discrete, "AGC", "ABC", args, named)
    A = _arrays.square("A", A)
    n = A.shape[-1]
    why = f"to match the {n}x{n} A"
    G = _arrays.weight("G", 1.0, n, why) if _arrays.is_default("G", G) else G
    G, C = _arrays.shaped("G", G, n, None, why), _arrays.shaped("C", C, None, n, why)
    noises, outputs = G.shape[-1], C.shape[-2]
    Q = _arrays.weight("Q", Q, noises, f"to match the {noises} columns of G")
    R = 1.0 if _arrays.is_default("R", R) else R
    R = _arrays.weight("R", R, outputs, f"to match the {outputs} rows of C")
    if _arrays.is_default("N", N) or (np.ndim(N) == 0 and N == 0):
        N = None
    else:
        N = _arrays.shaped("N", N, noises, outputs, "to match G and C")
    E = E if E is None else _arrays.shaped("E", E, n, n, why)
    rounding = np.finfo(Q.dtype if Q.dtype.kind in "fc" else float).eps
    A, G, C, Q, R, N, E = _arrays.finite_matrices(A=A, G=G, C=C, Q=Q, R=R, N=N, E=E)
    _arrays.require_hermitian("Q", Q, float(rounding))
    with np.errstate(all="ignore"):
        process, cross = _arrays.hermitian(G @ Q @ adjoint(G)), N if N is None else G @ N
    try:
        P, poles, K = (dare if discrete else care)(
            adjoint(A), adjoint(C), process, R, cross, E if E is None else adjoint(E)
        )
    except np.linalg.LinAlgError as error:
        error.args = (_in_estimator_terms(str(error)),)
        raise
    return adjoint(K), P, poles.conj(), C, R


def _in_estimator_terms(message: str) -> str:
    for regulator, estimator in (
        ("be reached", "be seen"),
        ("from any input", "in any measurement"),
        ("an actuator that acts there", "a sensor that shows it"),
        ("be seen by the cost", "be reached by the process noise"),
        ("Weight those states in Q", "Let noise act on those states, through G and Q"),
        (" Pass marginal=True to accept the solution that leaves it there.", ""),
    ):
        message = message.replace(regulator, estimator)
    return message


def _bind(
    name: str,
    discrete: bool,
    plant: str,
    attributes: str,
    args: tuple[Matrix, ...],
    named: dict[str, Matrix],
) -> tuple[bool, list[Matrix], Matrix]:
    """The time domain, the plant's matrices followed by Q, R and N, and a descriptor's E."""
    E = None
    if args and (system := state_space(args[0])) is not None:
        sampled = _is_sampled(system)
        if discrete and sampled is False:
            raise InputError(f"sys must have a sample time for {name}; use {name[1:]}")
        discrete = discrete or bool(sampled)
        E = getattr(system, "E", None)
        E = None if _arrays.is_default("E", E) else E
        args = (*(getattr(system, letter) for letter in attributes), *args[1:])
    names = f"{plant}QRN"
    given = dict(zip(names, args, strict=False))
    wrong = [key for key in named if key not in list(names) or key in given]
    given |= named
    if wrong or len(args) > len(names) or any(key not in given for key in f"{plant}Q"):
        raise TypeError(f"call {name}({', '.join(plant)}, Q, R[, N]) or {name}(sys, Q, R[, N])")
    return discrete, [given.get(key) for key in names], E


def state_space(value: Any) -> Any:
    """The value if it is a model of python-control or scipy.signal, known by its attributes."""
    if not hasattr(value, "dt") or hasattr(value, "dtype"):
        return None
    if not all(hasattr(value, letter) for letter in "ABC"):
        raise InputError(f"sys must be a state-space model, not a {type(value).__name__}")
    return value


def _is_sampled(system: Any) -> bool | None:
    """None for python-control's unspecified time base; scipy.signal means continuous by it."""
    if system.dt is None:
        return None if hasattr(system, "isdtime") else False
    return bool(system.dt)

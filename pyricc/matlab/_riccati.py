"""The six Riccati solvers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._docstrings import twin_of
from .._equations import riccati
from .._errors import WARNING_LEVEL, ConvergenceError, InputError, NoSolutionError, warn
from .._inputs.arrays import Array, Matrix, without_zero
from .._inputs.options import DEFAULTS, Options
from .._inputs.request import Request, riccati_signature
from .._results import records
from .._results.callers import Caller
from .._results.evidence import find_obstacle
from .._results.poles import pencil_eigenvalues, stability_margin, stable_basis
from .._results.solution import Solution
from .._results.verdicts import judge
from .._vocabulary import Obstacle, RiccatiHeader, Status
from ._calls import first, output_count, point_out_scalar, scalar, with_option_strings
from ._pencils import from_pencil

_SOLVER = records.riccati_solver(riccati_signature(expands_scalars=True))
_CALLER = Caller(marginal="")
_OPTIONS = {(b, a): Options(balance=b, anti=a) for b in (False, True) for a in (False, True)}
_NEW_OPTIONS = ("anti", "noscaling", "nobalance", "report")
_OLD_OPTIONS = (*_NEW_OPTIONS, "factor", "implicit")
_INACCURATE, _NOT_FINITE, _BOUNDARY, _SINGULAR_PENCIL = 1, 2, 3, 4


class Info(NamedTuple):
    """With Dx = diag(Sx) and Dr = diag(Sr), X = Dx V U^-1 Dx E^-1 and K = -Dr W U^-1 Dx.

    [U; V; W] has orthonormal columns. Report is 0 if solved, 1 if inaccurate, 2 if X is not
    finite, 3 if eigenvalues lie on the stability boundary, and 4 if the pencil is singular.
    """

    Sx: Array
    Sr: Array
    U: Array
    V: Array
    W: Array
    Report: int


@twin_of(riccati.care)
@with_option_strings(*_OLD_OPTIONS)
def care(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    E: Matrix = None,
    *options: str,
    nargout: int | None = None,
) -> Any:
    """Solve the equation of `pyricc.care`, with MATLAB's arguments.

    Failure raises, unless the report is asked for. With "factor" the results are X1, X2, D and L,
    where ``X = D X2 inv(X1) D``.

    Parameters
    ----------
    $options

    Returns
    -------
    $X_L_G
    report : float
        With ``nargout=4``: the relative residual, -1 for eigenvalues on the stability boundary,
        or -2 for no finite X.

    Examples
    --------
    >>> pyricc.matlab.care(0, 1, 9, nargout=1).tolist()
    [[3.0]]
    """
    return _classic(False, (A, B, Q, R, S, E, None), options, nargout)


@twin_of(care)
@with_option_strings(*_OLD_OPTIONS)
def dare(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    E: Matrix = None,
    *options: str,
    nargout: int | None = None,
) -> Any:
    """Solve the equation of `pyricc.dare`, with MATLAB's arguments.

    Failure raises, unless the report is asked for. With "factor" the results are X1, X2, D and L,
    where ``X = D X2 inv(X1) D``.

    Examples
    --------
    >>> pyricc.matlab.dare(2, 1, 0, 1, nargout=1).tolist()
    [[3.0]]
    """
    return _classic(True, (A, B, Q, R, S, E, None), options, nargout)


@twin_of(riccati.care)
@with_option_strings(*_NEW_OPTIONS)
def icare(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    E: Matrix = None,
    G: Matrix = None,
    *options: str,
    nargout: int | None = None,
) -> Any:
    """Solve the equation of `pyricc.care`, as MATLAB's icare does.

    If there is no solution, X and K are empty, with a warning unless info is asked for.

    Parameters
    ----------
    $options

    Returns
    -------
    X : (n, n) ndarray
        The solution.
    K : (m, n) ndarray
        The gain.
    L : (n,) ndarray
        The poles of the closed loop.
    info : named tuple
        With ``nargout=4``: the report, the scalings and the basis of the stable subspace.

    Raises
    ------
    $input_error

    Examples
    --------
    >>> pyricc.matlab.icare(0, 1, 9, [], [], [], [], "anti", nargout=1).tolist()
    [[-3.0]]
    """
    return _implicit(False, (A, B, Q, R, S, E, G), options, nargout)


@twin_of(icare)
@with_option_strings(*_NEW_OPTIONS)
def idare(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    E: Matrix = None,
    *options: str,
    nargout: int | None = None,
) -> Any:
    """Solve the equation of `pyricc.dare`, as MATLAB's idare does.

    If there is no solution, X and K are empty, with a warning unless info is asked for.

    Examples
    --------
    >>> pyricc.matlab.idare(2, 1, 0, 1)[1].tolist()
    [[1.5]]
    """
    return _implicit(True, (A, B, Q, R, S, E, None), options, nargout)


@twin_of(riccati.care)
@with_option_strings(*_OLD_OPTIONS)
def gcare(H: Matrix, J: Matrix = None, ns: Matrix = None, *options: str, nargout: int = 3) -> Any:
    """Solve the equation of `pyricc.care`, given as a pencil.

    Parameters
    ----------
    $options
    H : (2n + m, 2n + m) array_like
        The matrix ``[A F B; -Q -A' -S; S' B' R]``.
    J : (2n + m, 2n + m) array_like, optional
        The matrix ``blkdiag(E, E', 0)``.
    ns : int, optional
        The order n.

    Returns
    -------
    X : (n, n) ndarray
        The solution.
    L : (n,) ndarray
        The poles of the closed loop.
    report : int
        0, or as in `care`. If it is not asked for, failure raises.

    Examples
    --------
    >>> pyricc.matlab.gcare([[0, -1], [-9, 0]], nargout=1).tolist()
    [[3.0]]
    """
    return _generalized(False, (H, J, ns), options, nargout)


@twin_of(riccati.dare)
@with_option_strings(*_OLD_OPTIONS)
def gdare(H: Matrix, J: Matrix = None, ns: Matrix = None, *options: str, nargout: int = 3) -> Any:
    """Solve the equation of `pyricc.dare`, given as a pencil.

    Parameters
    ----------
    $options
    H : (2n + m, 2n + m) array_like
        The matrix ``[A 0 B; -Q E' -S; S' 0 R]``.
    J : (2n + m, 2n + m) array_like, optional
        The matrix ``[E 0 0; 0 A' 0; 0 -B' 0]``.
    ns : int, optional
        The order n.

    Returns
    -------
    X : (n, n) ndarray
        The solution.
    L : (n,) ndarray
        The poles of the closed loop.
    report : int
        0, or as in `dare`. If it is not asked for, failure raises.

    Examples
    --------
    >>> H, J = [[2, 0, 1], [0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 2, 0], [0, -1, 0]]
    >>> pyricc.matlab.gdare(H, J, 1, nargout=1).tolist()
    [[3.0]]
    """
    return _generalized(True, (H, J, ns), options, nargout)


def _classic(
    discrete: bool, given: tuple[Matrix, ...], options: tuple[str, ...], nargout: int | None
) -> Any:
    count = _count(nargout, options)
    outcome = _Outcome(discrete, given, options)
    fields = outcome.request.fields
    point_out_scalar("Q", given[2], fields.n // (1 + fields.embedded))
    point_out_scalar("R", given[3], fields.m // (1 + fields.embedded))
    if "factor" in options or "implicit" in options:
        return first(count, outcome.factors("implicit" in options))
    if outcome.failure and count < 4 and "report" not in options:
        raise outcome.failure
    if count == 1:
        return outcome.X
    if count < 4:
        return outcome.triple()[:count]
    return *outcome.triple(), outcome.solution.residual if outcome.solution else outcome.old_code


def _generalized(
    discrete: bool, given: tuple[Matrix, ...], options: tuple[str, ...], nargout: int
) -> Any:
    factored = "factor" in options or "implicit" in options
    count = output_count(nargout, 4 if factored else 3)
    outcome = _Outcome(discrete, from_pencil(discrete, *given), options)
    if factored:
        return first(count, outcome.factors("implicit" in options))
    if outcome.failure and count < 3 and "report" not in options:
        raise outcome.failure
    return outcome.X if count == 1 else (outcome.X, outcome.poles(), outcome.old_code)[:count]


def _implicit(
    discrete: bool, given: tuple[Matrix, ...], options: tuple[str, ...], nargout: int | None
) -> Any:
    count = _count(nargout, options)
    outcome = _Outcome(discrete, given, options, reports_singular_pencil=True)
    if count == 4:
        return outcome.X, outcome.K, outcome.poles(), outcome.info()
    outcome.warn_of_failure()
    if count < 3:
        return outcome.X if count == 1 else (outcome.X, outcome.K)
    X, poles, K = outcome.triple()
    return X, K, poles


def _count(nargout: int | None, options: tuple[str, ...]) -> int:
    if nargout is None:
        return 4 if "report" in options or "implicit" in options else 3
    return output_count(nargout, 4)


class _Outcome:
    """A solution, or the failure to find one, with what MATLAB reports about either."""

    failure: Exception | None = None
    code = 0

    def __init__(
        self,
        discrete: bool,
        given: tuple[Matrix, ...],
        options: tuple[str, ...],
        reports_singular_pencil: bool = False,
    ) -> None:
        A, B, Q, R, S, E, G = given
        values = (A, B, scalar(Q), scalar(R), None, None, None, None)
        if not (S is E is G is None):
            values = (*values[:4], without_zero(scalar(S)), scalar(E), scalar(G), None)
        chosen = DEFAULTS
        if options:
            is_scaled = "noscaling" not in options and "nobalance" not in options
            chosen = _OPTIONS[is_scaled, "anti" in options]
        self.request, found, largest_error = _SOLVER.run(values, discrete, chosen)
        if largest_error > WARNING_LEVEL:
            try:
                judge(self.request, found, _CALLER)
                self.code = _INACCURATE
            except InputError as error:
                singular_r = found[0, RiccatiHeader.STATUS] == Status.SINGULAR_R
                if not (reports_singular_pencil and singular_r and _has_idle_input(self.request)):
                    raise
                self.failure, self.code = error, _SINGULAR_PENCIL
            except (NoSolutionError, ConvergenceError) as error:
                self.failure, self.code = error, _code(error, self.request)
        self.solution = None if self.failure else Solution(self.request, found)

    @property
    def X(self) -> Array:
        return np.zeros((0, 0)) if self.solution is None else self.solution.X

    def triple(self) -> tuple[Array, ...]:
        """X, the poles and K."""
        if self.solution is None:
            return self.X, self.poles(), np.zeros((0, 0))
        return records.triple(self.request, self.solution._records)

    @property
    def K(self) -> Array:
        return np.zeros((0, 0)) if self.solution is None else self.solution.gain

    @property
    def old_code(self) -> int:
        return 0 if self.solution else -1 if self.code == _BOUNDARY else -2

    def warn_of_failure(self) -> None:
        if self.failure:
            warn(f"the result is empty: {self.failure}")

    def poles(self) -> Array:
        """Without a solution, the half of the pencil's eigenvalues that would have been those."""
        if self.solution:
            return self.solution.poles
        fields, n = self.request.fields, self.request.order
        values = pencil_eigenvalues(self.request)
        values = values[np.lexsort((-values.imag, stability_margin(values, fields.discrete)))]
        return values[:n] if fields.anti else values[n:]

    def info(self) -> Info:
        fields, n, data = self.request.fields, self.request.order, self.request.matrices()
        m = data["B"].shape[1]
        Sx, Sr = np.ones(n), np.ones(m)
        if not (self.solution and n):
            return Info(Sx, Sr, np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), self.code)
        row, column, inputs, _ = _core.analysis_calls.scales(
            *self.request.arguments, fields.n, fields.m
        )
        Sx, Sr = np.ldexp(Sx, -((row + column) // 2)[:n]), np.ldexp(Sr, inputs[:m])
        with np.errstate(all="ignore"):
            graph = [np.eye(n), self.X / Sx[:, None] @ (data["E"] / Sx), -self.K / Sr[:, None] / Sx]
            basis = np.linalg.qr(np.vstack(graph))[0]
        return Info(Sx, Sr, basis[:n], basis[n : 2 * n], basis[2 * n :], self.code)

    def factors(self, implicit: bool) -> tuple[Any, ...]:
        """X1, X2, D, L, or if `implicit` X1, X2, L, report. X1 is singular if X is not finite."""
        n = self.request.order
        scales = self.info().Sx if self.solution and not implicit else np.ones(n)
        if self.solution:
            X1, X2 = np.eye(n), self.X / scales / scales[:, None]
        elif self.code == _NOT_FINITE and (basis := stable_basis(self.request)) is not None:
            X1, X2 = self.request.matrices()["E"] @ basis[:n], basis[n:]
        elif implicit:
            X1 = X2 = self.X
        else:
            self.warn_of_failure()
            return self.X, self.X, self.X, np.zeros(0)
        if implicit:
            return X1, X2, self.poles(), self.old_code
        return X1, X2, np.diag(scales), self.poles()


def _has_idle_input(request: Request) -> bool:
    return bool(find_obstacle(request, Status.SINGULAR_R).obstacle == Obstacle.IDLE_INPUT)


def _code(error: Exception, request: Request) -> int:
    if not isinstance(error, NoSolutionError):
        return _NOT_FINITE
    if error.cause == "unstabilizable" and find_obstacle(request).undamped:
        return _BOUNDARY
    return {"boundary": _BOUNDARY, "singular_pencil": _SINGULAR_PENCIL}.get(
        error.cause, _NOT_FINITE
    )

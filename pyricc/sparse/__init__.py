"""Equations and reduction of large sparse models with few inputs and outputs.

::

    result = pyricc.sparse.care(A, B, C, E=E)
    result.gain, result.Z

X is never formed: it is ZZ' for a thin Z.
"""

from __future__ import annotations

from .._docstrings import documented as _documented
from .._docstrings import twin_of as _twin_of
from .._inputs.arrays import Array, Matrix
from . import _driver, _equation, _reduction
from ._reduction import _ReducedModel
from ._results import LowRankSolution

__all__ = ["LowRankSolution", "balred", "care", "dare", "dlyap", "lyap", "ncfmr"]
LowRankSolution.__module__ = _ReducedModel.__module__ = __name__


@_documented
def care(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    R: Matrix = None,
    D: Matrix = None,
    E: Matrix = None,
    *,
    tol: float = 1e-10,
    max_iter: int | None = None,
    progress: bool = False,
) -> LowRankSolution:
    r"""Solve the regulator's Riccati equation of a large sparse model, for a thin factor of X.

    The gain minimizes the integral of :math:`\|Cx + Du\|^2 + u^T R u` for ``E x' = Ax + Bu``. That
    is `pyricc.care` with Q = C'C, S = C'D and R + D'D for R.

    Parameters
    ----------
    A : (n, n) sparse matrix
        In any format. It need not be stable.
    B : (n, m) array_like
        With few columns.
    C : (p, n) array_like
        With few rows.
    R : (m, m) array_like, optional
        Semidefinite. By default I.
    D : (p, m) array_like, optional
        By default zero.
    E : (n, n) sparse matrix, optional
        Invertible, or with zero rows and columns for a model of index 1. By default I.
    tol : float, optional
        The residual to reach, in the 2-norm over that of the constant term.
    max_iter : int, optional
        The most shifts to apply.
    progress : bool, optional
        Show the residual on stderr as it falls.

    Returns
    -------
    LowRankSolution
        With the Z of X = ZZ'.

    Raises
    ------
    $riccati_errors

    Notes
    -----
    The method is low-rank ADI [1]_. It goes on past `tol` until the gain has settled to 1e-6. If
    either is missed, or stability could not be shown, there is an `AccuracyWarning`.

    References
    ----------
    .. [1] P. Benner, Z. Bujanović, P. Kürschner and J. Saak, "RADI: a low-rank ADI-type algorithm
       for large scale algebraic Riccati equations", *Numerische Mathematik* 138(2), 2018.

    Examples
    --------
    >>> A = -scipy.sparse.eye(10_000)
    >>> first = numpy.eye(1, 10_000)
    >>> pyricc.sparse.care(A, first.T, 3**0.5 * first).gain[0, :2].round(9).tolist()
    [1.0, 0.0]
    """
    return _driver.solve(_equation.read_riccati(False, A, B, C, R, D, E), tol, max_iter, progress)


@_twin_of(care)
def dare(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    R: Matrix = None,
    D: Matrix = None,
    E: Matrix = None,
    *,
    tol: float = 1e-10,
    max_iter: int | None = None,
    progress: bool = False,
) -> LowRankSolution:
    """Solve the discrete Riccati equation of a large sparse model, for a thin factor of X.

    The gain minimizes the sum of the cost of `care` for ``E x[k + 1] = Ax[k] + Bu[k]``.

    Examples
    --------
    >>> pyricc.sparse.dare(2, 1, 0).gain.round(9).tolist()
    [[1.5]]
    """
    return _driver.solve(_equation.read_riccati(True, A, B, C, R, D, E), tol, max_iter, progress)


@_twin_of(care)
def lyap(
    A: Matrix,
    B: Matrix,
    E: Matrix = None,
    *,
    tol: float = 1e-10,
    max_iter: int | None = None,
    progress: bool = False,
) -> LowRankSolution:
    """Solve :math:`A X E^H + E X A^H + B B^H = 0` for a thin factor of X.

    Parameters
    ----------
    A : (n, n) sparse matrix
        In any format. Every mode that B excites must be stable.

    Examples
    --------
    >>> abs(pyricc.sparse.lyap(-2, 4).Z).round(9).tolist()
    [[2.0]]
    """
    return _driver.solve(_equation.read_lyapunov(False, A, B, E), tol, max_iter, progress)


@_twin_of(care)
def dlyap(
    A: Matrix,
    B: Matrix,
    E: Matrix = None,
    *,
    tol: float = 1e-10,
    max_iter: int | None = None,
    progress: bool = False,
) -> LowRankSolution:
    """Solve :math:`A X A^H - E X E^H + B B^H = 0` for a thin factor of X.

    Parameters
    ----------
    A : (n, n) sparse matrix
        In any format. Every mode that B excites must be stable.

    Examples
    --------
    >>> abs(pyricc.sparse.dlyap(0.6, 4).Z).round(9).tolist()
    [[5.0]]
    """
    return _driver.solve(_equation.read_lyapunov(True, A, B, E), tol, max_iter, progress)


@_twin_of(lyap)
def balred(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    order: int,
    *,
    E: Matrix = None,
    tol: float = 1e-10,
    discrete: bool = False,
) -> tuple[_ReducedModel, Array]:
    """Reduce a large stable model to a small dense one, by balanced truncation.

    Parameters
    ----------
    C : (p, n) array_like
        With few rows.
    order : int
        The number of states that are left. There are fewer if the Gramians have a lower rank.
    tol : float, optional
        The residual to which both Gramians are found.
    $discrete

    Returns
    -------
    reduced : tuple of ndarray
        Its A, B and C. Every function that takes a model takes it, with its attribute ``D``, which
        is that of the algebraic states.
    values : ndarray
        The Hankel singular values that the Gramians' factors show. Those near ``tol`` times the
        largest are rough, and smaller ones are missing.

    Notes
    -----
    The result is held against the large model at a few frequencies. There is an `AccuracyWarning`
    if its error passes twice the sum of the values that are dropped.

    Examples
    --------
    >>> A, ones = -scipy.sparse.eye(10_000), numpy.ones((1, 10_000))
    >>> (a, b, c), values = pyricc.sparse.balred(A, ones.T, ones, 1)
    >>> a.round(6).tolist(), values[:1].round(6).tolist()
    ([[-1.0]], [5000.0])
    """
    return _reduction.truncate(_reduction.read_model(discrete, A, B, C, E, order), order, tol)


@_twin_of(balred)
def ncfmr(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    order: int,
    *,
    E: Matrix = None,
    discrete: bool = False,
    tol: float = 1e-10,
) -> tuple[_ReducedModel, Array]:
    """Reduce a large model, stable or not, as `pyricc.ncfmr` does a small one.

    Parameters
    ----------
    A : (n, n) sparse matrix
        In any format. It need not be stable.
    tol : float, optional
        The residual to which both Riccati equations are solved.

    Returns
    -------
    reduced : tuple of ndarray
        As from `balred`.
    values : ndarray
        The Hankel singular values of the normalized coprime factors.

    Notes
    -----
    A controller for the reduced model stabilizes the large one if its `ncfmargin` is above twice
    the sum of the values that are dropped.

    Examples
    --------
    >>> pyricc.sparse.ncfmr(0, 1, 1, 1)[1].round(4).tolist()
    [0.7071]
    """
    model = _reduction.read_model(discrete, A, B, C, E, order)
    return _reduction.truncate_factors(model, order, tol)

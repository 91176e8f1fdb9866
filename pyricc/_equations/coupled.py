"""Coupled Riccati and Lyapunov equations, for jumps and multiplicative noise, and Nash games."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._docstrings import documented, twin_of
from .._fortran.jobs import NOTHING
from .._inputs.arrays import Array, Matrix
from .._inputs.couplings import pack_coupled, pack_game
from .._inputs.options import is_masking
from .._inputs.signatures import Plan
from .._results import horizons
from .._results.couplings import CoupledSolution, Equilibrium, why_no_coupling
from .._vocabulary import Equation

_PROMISED = 1e-15


@documented
def coupled_dare(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    *,
    transitions: Matrix = None,
    noise: Sequence[tuple[Matrix, Matrix]] = (),
    errors: str = "raise",
) -> CoupledSolution:
    r"""The optimal gains of a discrete plant that jumps between modes, or has multiplicative noise.

    In mode i the plant is :math:`x^+ = A_i x + B_i u + \sum (C_i x + D_i u) w`, with independent
    noises w of variance one. The control sees x and the present mode. With
    :math:`E_i = \sum_j P_{ij} X_j`, each mode has

    .. math::

        X = Q + A^H E A + \sum C^H E C - N^H K, \qquad N = S^H + B^H E A + \sum D^H E C,

        (R + B^H E B + \sum D^H E D) K = N.

    Parameters
    ----------
    A : (N, n, n) array_like
        The state matrices. The axis of modes is there only with `transitions`, and an argument
        without it holds in every mode. Earlier axes are a stack of problems, which needs
        `transitions` or `noise`.
    B : (N, n, m) array_like
        The input matrices.
    Q : (N, n, n) array_like
        The weights of the states. A scalar is that multiple of I.
    R : (N, m, m) array_like, optional
        Those of the inputs. By default I.
    S : (N, n, m) array_like, optional
        The cross terms.
    transitions : (N, N) array_like, optional
        The probability P[i, j] that mode j follows mode i. Rows that add up to less than one are a
        discount, and those that add up to more ask for a faster decay.
    noise : list of pairs, optional
        The (C, D) of each noise, shaped as A and B. None is zero.
    $errors

    Returns
    -------
    X : (N, n, n) ndarray
        The solutions that stabilize in mean square.
    K : (N, m, n) ndarray
        The gains of ``u = -K[i] @ x``. The pair also has the attributes ``error_estimate``,
        ``trace``, ``ok`` and ``cause``.

    Raises
    ------
    $riccati_errors

    See Also
    --------
    dare : One mode and no noise.

    Notes
    -----
    X has a relative error of 1e-15 in the norm of all modes, and the gains one of 1e-10, or there
    is an `AccuracyWarning`. The matrix that multiplies K must be positive definite.

    Examples
    --------
    A command that gets lost half of the time:

    >>> X, K = pyricc.coupled_dare(1, 0.5, 1, 0, noise=[(None, 0.5)])
    >>> X.tolist(), K.tolist()
    ([[2.0]], [[1.0]])
    """
    return _coupled(Equation.COUPLED, True, (A, B, Q, R, S), transitions, noise, errors)


@twin_of(coupled_dare)
def coupled_care(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    *,
    transitions: Matrix = None,
    noise: Sequence[tuple[Matrix, Matrix]] = (),
    errors: str = "raise",
) -> CoupledSolution:
    r"""The same as `coupled_dare` in continuous time.

    The plant is :math:`dx = (Ax + Bu) dt + \sum (Cx + Du) dw`, by Itô, and each mode has

    .. math::

        0 = Q + A^H X + X A + \sum C^H X C + E - N^H K, \qquad N = S^H + B^H X + \sum D^H X C,

        (R + \sum D^H X D) K = N.

    Parameters
    ----------
    transitions : (N, N) array_like, optional
        The rate P[i, j] at which mode j follows mode i, with minus their sum on the diagonal. Rows
        that add up to less than zero are a discount.

    See Also
    --------
    care : One mode and no noise.

    Examples
    --------
    >>> pyricc.coupled_care(0, 1, 2, noise=[(1, None)]).X.tolist()
    [[2.0]]
    """
    return _coupled(Equation.COUPLED, False, (A, B, Q, R, S), transitions, noise, errors)


@twin_of(coupled_dare)
def coupled_dlyap(
    A: Matrix,
    Q: Matrix,
    *,
    transitions: Matrix = None,
    noise: Sequence[Matrix] = (),
    errors: str = "raise",
) -> Array:
    r"""The second moments of a discrete plant with jumps or multiplicative noise.

    .. math:: X_j = Q_j + \sum_i P_{ij} (A X A^H + \sum C X C^H)_i

    Parameters
    ----------
    Q : (N, n, n) array_like
        The covariance of the additive noise on arriving in each mode, times the probability of that
        mode. A scalar is that multiple of I.
    noise : list of array_like, optional
        The C of each noise, shaped as A.
    $framework_errors

    Returns
    -------
    (N, n, n) ndarray
        The solutions, whose sum is the covariance of the state.

    Raises
    ------
    $input_error
    NoSolutionError
        If the plant is not stable in mean square.
    ConvergenceError
        If it is too near to that to be told.

    See Also
    --------
    dlyap : One mode and no noise.

    Notes
    -----
    The accuracy is that of `coupled_dare`.

    Examples
    --------
    >>> pyricc.coupled_dlyap(0.5, 1, noise=[0.5]).tolist()
    [[2.0]]
    """
    values = A, None, Q, None, None
    return _coupled(Equation.COUPLED_LYAPUNOV, True, values, transitions, noise, errors).X


@twin_of(coupled_dlyap)
def coupled_lyap(
    A: Matrix,
    Q: Matrix,
    *,
    transitions: Matrix = None,
    noise: Sequence[Matrix] = (),
    errors: str = "raise",
) -> Array:
    r"""The same as `coupled_dlyap` in continuous time.

    .. math:: 0 = (Q + A X + X A^H + \sum C X C^H)_j + \sum_i P_{ij} X_i

    Parameters
    ----------
    transitions : (N, N) array_like, optional
        The rates, as in `coupled_care`.

    See Also
    --------
    lyap : One mode and no noise.

    Examples
    --------
    >>> pyricc.coupled_lyap(-1, 3, noise=[1]).tolist()
    [[3.0]]
    """
    values = A, None, Q, None, None
    return _coupled(Equation.COUPLED_LYAPUNOV, False, values, transitions, noise, errors).X


@documented
def nash_dare(
    A: Matrix,
    B: Sequence[Matrix],
    Q: Sequence[Matrix],
    R: Sequence[Matrix] | None = None,
    S: Sequence[Matrix] | None = None,
) -> Equilibrium:
    """A feedback Nash equilibrium of a discrete linear-quadratic game.

    The plant is ``x+ = Ax + B[0] u[0] + B[1] u[1] + ...``, and player i minimizes the sum of
    ``x'Q[i]x + u'R[i]u + 2x'S[i]u``.

    Parameters
    ----------
    A : (n, n) array_like
        The state matrix.
    B : list of array_like
        The input matrix of each player.
    Q : list of array_like
        Each player's weight of the states. A scalar is that multiple of I.
    R : list of array_like, optional
        Each player's weight of their own inputs, or of all inputs. By default I, of their own.
    S : list of array_like, optional
        The cross terms, likewise.

    Returns
    -------
    X : (players, n, n) ndarray
        The cost to go of each player.
    poles : (n,) ndarray
        Those of the closed loop, which is stable.
    K : list of ndarray
        The gains of ``u[i] = -K[i] @ x``. The triple also has the attributes ``error_estimate``
        and ``trace``.

    Raises
    ------
    $input_error
    NoSolutionError
        If no player reaches an unstable mode, or all have one cost that has no regulator.
    ConvergenceError
        If no equilibrium was reached. There may still be one.

    Notes
    -----
    A game may have other equilibria. This is the one to which the cost to go leads as the horizon
    grows from a terminal cost of zero, or if that does not stabilize, from a positive one. It is
    certified that each gain is the best response to the others. The accuracy is that of `dare`.

    Examples
    --------
    >>> X, poles, K = pyricc.nash_dare(1.5, [1, 1], [0.5, 0.5])
    >>> X.ravel().tolist(), K[0].tolist()
    ([1.0, 1.0], [[0.5]])
    """
    return _game(True, *pack_game(A, B, Q, R, S))


@twin_of(nash_dare)
def nash_care(
    A: Matrix,
    B: Sequence[Matrix],
    Q: Sequence[Matrix],
    R: Sequence[Matrix] | None = None,
    S: Sequence[Matrix] | None = None,
) -> Equilibrium:
    """The same as `nash_dare` for ``dx/dt = Ax + B[0] u[0] + B[1] u[1] + ...``.

    Examples
    --------
    >>> pyricc.nash_care(0, [1, 1], [3, 3]).X.ravel().tolist()
    [1.0, 1.0]
    """
    return _game(False, *pack_game(A, B, Q, R, S))


def _coupled(
    equation: int,
    discrete: bool,
    values: tuple[Matrix, ...],
    transitions: Matrix,
    noise: object,
    errors: str,
) -> CoupledSolution:
    masking, is_linear = is_masking(errors), equation == Equation.COUPLED_LYAPUNOV
    plan, packed = pack_coupled(discrete, values, transitions, noise, is_linear)
    found = _solve(equation, discrete, plan, packed, masking)
    X, K = (M[..., 0, :, :] if transitions is None else M for M in (found.X, found.K))
    return CoupledSolution(X, K)._with_report(found.report)


def _game(discrete: bool, plan: Plan, packed: Array, owners: Array) -> Equilibrium:
    extra = np.r_[np.tile(owners + 1.0, plan.doubling), 0][None]
    found = _solve(Equation.NASH, discrete, plan, packed, False, extra)
    gains = [K[owners == i] for i, K in enumerate(found.K)]
    return Equilibrium(found.X, found.multipliers, gains)._with_report(found.report)


def _solve(
    equation: int, discrete: bool, plan: Plan, packed: Array, masking: bool, extra: Array = NOTHING
) -> horizons.Found:
    fields = horizons.fields_for(plan, equation, plan.sizes["p"], discrete=discrete)
    return horizons.solve(plan, packed, fields, _PROMISED, masking, extra, why_no_coupling)

"""The solvers of python-control, with its arguments, results, transposes and exception classes.

python-control need not be installed. Without it, the exceptions are classes of the same names and
bases. `method` may be "slycot", "scipy" or None, and all give the same result.
"""

from __future__ import annotations

import functools as _functools
import numbers as _numbers
from collections import abc as _abc
from typing import Any, overload

import numpy as _np

from ._design import estimators as _estimators
from ._design import forms as _forms
from ._design import integrators as _integrators
from ._design import regulators as _regulators
from ._docstrings import twin_of as _twin_of
from ._equations import linear as _linear
from ._equations import riccati as _riccati
from ._errors import InputError as _InputError
from ._inputs import arrays as _arrays
from ._inputs.arrays import Array, Matrix
from ._inputs.options import checked_options as _checked_options
from ._models import norms as _norms
from ._models import reduction as _reduction
from ._models import systems as _systems
from ._models.conditioning import explicit_model as _explicit_model
from ._models.measures import Offset as _Offset
from ._models.systems import System
from ._results.callers import Caller as _Caller
from ._synthesis import controllers as _controllers
from ._synthesis import weights as _weights

__all__ = [
    "augw",
    "balanced_reduction",
    "balred",
    "care",
    "dare",
    "dlqe",
    "dlqr",
    "dlyap",
    "h2syn",
    "hankel_singular_values",
    "hinfsyn",
    "hsvd",
    "linfnorm",
    "lqe",
    "lqr",
    "lyap",
    "mixsyn",
]

_Three = tuple[Array, Array, Array]
_CALLER = _Caller(marginal="")
_BASES = {"ControlArgument": TypeError, "ControlDimension": ValueError}


@_twin_of(_riccati.care)
def care(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    E: Matrix = None,
    stabilizing: bool = True,
    method: str | None = None,
) -> _Three:
    """Solve the continuous-time Riccati equation of `pyricc.care`, as python-control does.

    Parameters
    ----------
    $peer_method
    stabilizing : bool, optional
        False finds the anti-stabilizing solution.

    Returns
    -------
    $X_L_G

    Examples
    --------
    >>> pyricc.control.care(0, 1, 9)[2].tolist()
    [[3.0]]
    """
    return _are(False, (A, B, Q, R, S, E), stabilizing, method)


@_twin_of(care)
def dare(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix,
    S: Matrix = None,
    E: Matrix = None,
    stabilizing: bool = True,
    method: str | None = None,
) -> _Three:
    """Solve the discrete-time Riccati equation of `pyricc.dare`, as python-control does.

    Examples
    --------
    >>> pyricc.control.dare(2, 1, 0, 1)[2].tolist()
    [[1.5]]
    """
    return _are(True, (A, B, Q, R, S, E), stabilizing, method)


@_twin_of(_linear.lyap)
def lyap(
    A: Matrix, Q: Matrix, C: Matrix = None, E: Matrix = None, method: str | None = None
) -> Array:
    """Solve AX + XA' + Q = 0, with C AX + XQ + C = 0, and with E AXE' + EXA' + Q = 0.

    Parameters
    ----------
    $peer_method

    Examples
    --------
    >>> pyricc.control.lyap(-1, 4).tolist()
    [[2.0]]
    """
    return _lyapunov(False, A, Q, C, E, method)


@_twin_of(_linear.dlyap)
def dlyap(
    A: Matrix, Q: Matrix, C: Matrix = None, E: Matrix = None, method: str | None = None
) -> Array:
    """Solve AXA' - X + Q = 0, with C AXQ' - X + C = 0, and with E AXA' - EXE' + Q = 0.

    Parameters
    ----------
    $peer_method

    Examples
    --------
    >>> pyricc.control.dlyap(0.5, 3).tolist()
    [[4.0]]
    """
    return _lyapunov(True, A, Q, C, E, method)


@overload
def lqr(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix,
    N: Matrix = ...,
    /,
    *,
    integral_action: Matrix = ...,
    method: str | None = ...,
    marginal: bool = ...,
) -> _Three: ...
@overload
def lqr(
    sys: System,
    Q: Matrix,
    R: Matrix,
    /,
    *,
    integral_action: Matrix = ...,
    method: str | None = ...,
    marginal: bool = ...,
) -> _Three: ...
@_twin_of(_regulators.lqr)
@_forms.takes("A, B, Q, R, N=None, /, *, integral_action=None, method=None, marginal=False")
def lqr(*args: Any, **named: Any) -> _Three:
    """Design the regulator of `pyricc.lqr`, from A and B or from a model.

    Parameters
    ----------
    $peer_method
    integral_action : (p, n) ndarray, optional
        The integrals of this matrix times x are further states, which Q weights too.

    Examples
    --------
    >>> pyricc.control.lqr(0, 1, [[2, 0], [0, 1]], 1, integral_action=numpy.eye(1))[0].tolist()
    [[2.0, 1.0]]
    """
    return _regulator(False, args, named)


@_twin_of(_regulators.dlqr)
@_forms.takes_as(lqr)
def dlqr(*args: Any, **named: Any) -> _Three:
    """Design the regulator of `pyricc.dlqr`, from A and B or from a model.

    Parameters
    ----------
    $peer_method
    integral_action : (p, n) ndarray, optional
        The sums of this matrix times x are further states, which Q weights too.

    Examples
    --------
    >>> pyricc.control.dlqr(2, 1, 0, 1)[0].tolist()
    [[1.5]]
    """
    return _regulator(True, args, named)


@overload
def lqe(
    A: Matrix,
    G: Matrix,
    C: Matrix,
    QN: Matrix,
    RN: Matrix,
    NN: Matrix = ...,
    /,
    *,
    method: str | None = ...,
    marginal: bool = ...,
) -> _Three: ...
@overload
def lqe(
    sys: System,
    QN: Matrix,
    RN: Matrix,
    NN: Matrix = ...,
    /,
    *,
    method: str | None = ...,
    marginal: bool = ...,
) -> _Three: ...
@_twin_of(_estimators.lqe)
@_forms.takes("A, G, C, QN, RN, NN=None, /, *, method=None, marginal=False")
def lqe(*args: Any, **named: Any) -> _Three:
    """Design the Kalman filter of `pyricc.lqe`, from A, G and C or from a model.

    Parameters
    ----------
    $peer_method
    QN : (q, q) array_like
        The covariance of the process noise.
    RN : (p, p) array_like
        That of the measurement noise.
    NN : (q, p) array_like, optional
        That of the one with the other.

    Examples
    --------
    >>> pyricc.control.lqe(0, 1, 1, 9, 1)[0].tolist()
    [[3.0]]
    """
    return _estimator(False, args, named)


@_twin_of(lqe)
@_forms.takes_as(lqe)
def dlqe(*args: Any, **named: Any) -> _Three:
    """Design the discrete Kalman predictor. Its L is not the M of `pyricc.dlqe`.

    Examples
    --------
    >>> pyricc.control.dlqe(2, 1, 1, 0, 1)[0].tolist()
    [[1.5]]
    """
    return _estimator(True, args, named)


@_functools.cache
def _exception(name: str) -> type[Exception]:
    """Looked for only when it is needed, since python-control takes a second to import."""
    try:
        from control import exception
    except ImportError:
        return type(name, (_BASES[name],), {"__module__": __name__})
    return getattr(exception, name)


@_twin_of(_controllers.hinfsyn)
def hinfsyn(
    P: System, nmeas: int | None = None, ncon: int | None = None
) -> tuple[System, System, float, Array]:
    """Design the controller of `pyricc.hinfsyn`, with python-control's four results.

    Returns
    -------
    K : state-space model
        The controller, from the same package as the plant.
    CL : state-space model
        The closed loop from the disturbances to the errors, which is internally stable.
    gamma : float
        The norm of CL, measured.
    rcond : (4,) ndarray
        The reciprocal condition numbers of the controls' weight, of the measurements', and of
        the two Riccati equations.

    Examples
    --------
    >>> P = ([[-1]], [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> K, CL, gamma, rcond = pyricc.control.hinfsyn(P, 1, 1)
    >>> round(gamma, 2)
    0.73
    """
    design = _controllers.hinfsyn(P, nmeas, ncon)
    return *design, design._loop.trial.reciprocal_conditions()


@_twin_of(_controllers.mixsyn)
def mixsyn(
    g: System, w1: Any = None, w2: Any = None, w3: Any = None
) -> tuple[System, System, tuple[float, Array]]:
    """Design the controller of `pyricc.mixsyn`, with python-control's results.

    Parameters
    ----------
    g : model
        The plant.
    w1, w2, w3 : model, array_like or None, optional
        The weights on S, KS and T.

    Returns
    -------
    k, cl : state-space model
        The controller and the weighted closed loop.
    info : tuple
        The gamma and the rcond of `hinfsyn`.

    Examples
    --------
    >>> k, cl, (gamma, rcond) = pyricc.control.mixsyn((1, 1, 1, 0), (-0.01, 1, 1, 0.5), 0.1)
    >>> gamma < 1
    True
    """
    design = _controllers.h_infinity(_weights.weighted_plant(g, {"w1": w1, "w2": w2, "w3": w3}))
    return design.K, design.CL, (design.gamma, design._loop.trial.reciprocal_conditions())


@_twin_of(_controllers.h2syn)
def h2syn(P: System, nmeas: int | None = None, ncon: int | None = None) -> System:
    """Design the controller of `pyricc.h2syn`, and return that alone.

    Returns
    -------
    state-space model
        The controller.

    Examples
    --------
    >>> P = ([[0]], [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> pyricc.control.h2syn(P, 1, 1)[0].tolist()
    [[-2.0]]
    """
    return _controllers.h2syn(P, nmeas, ncon)[0]


@_twin_of(_norms.hsvd)
def hsvd(sys: System) -> Array:
    """Find the Hankel singular values, as `pyricc.hsvd` does.

    Examples
    --------
    >>> pyricc.control.hsvd((-2, 4, 1, 0)).tolist()
    [1.0]
    """
    return _norms.hsvd(sys)


@_twin_of(_norms.linfnorm)
def linfnorm(sys: System, tol: float = 1e-10) -> tuple[float, float]:
    """Find the peak gain and its frequency, as `pyricc.linfnorm` does.

    Parameters
    ----------
    tol : float, optional
        Has no effect.

    Examples
    --------
    >>> pyricc.control.linfnorm((2, 6, 1, 0))
    (3.0, 0.0)
    """
    return _norms.linfnorm(sys)


@_twin_of(_weights.augw)
def augw(g: System, w1: Any = None, w2: Any = None, w3: Any = None) -> System:
    """Build the plant of `pyricc.augw`, with python-control's arguments.

    Parameters
    ----------
    g : model
        The plant.
    w1, w2, w3 : model, array_like or None, optional
        The weights on S, KS and T.

    Examples
    --------
    >>> pyricc.control.augw((-1, 1, 1, 0), w2=3)[3].tolist()
    [[0.0, 3.0], [1.0, 0.0]]
    """
    return _weights.augmented(g, {"w1": w1, "w2": w2, "w3": w3})


@_twin_of(_reduction.balred)
def balred(sys: System, orders: Any, method: str = "truncate", alpha: float | None = None) -> Any:
    """Reduce a model as `pyricc.balred` does, but by default by truncation.

    Parameters
    ----------
    orders : int or iterable of int
        The number of states that are left. For several, the result is a list of models. One that is
        too low is raised, and one between equal values is taken, each with a warning.
    alpha : float, optional
        Modes are kept if their real part, or in discrete time their modulus, is at least this.

    Examples
    --------
    >>> pyricc.control.balred((-2, 4, 1, 0), 0)[3].tolist()
    [[0.0]]
    """
    offset = None
    if alpha is not None:
        edge = float(_explicit_model(sys).discrete)
        if not (isinstance(alpha, _numbers.Real) and (0 if edge else -1e308) <= alpha <= edge):
            raise _InputError(
                f"alpha must be {'from 0 to 1' if edge else 'at most 0'}, not {alpha!r}"
            )
        offset = edge - float(alpha)
    is_collection = isinstance(orders, _abc.Iterable) and not hasattr(orders, "shape")
    listed = _arrays.as_array("orders", [*orders] if is_collection else orders).ravel().tolist()
    near = _Offset.of(offset)
    models = [_reduction.reduction(sys, k, method, near, takes_any_order=True)[0] for k in listed]
    return models[0] if len(models) == 1 else models


balanced_reduction, hankel_singular_values = balred, hsvd


def __getattr__(name: str) -> type[Exception]:
    if name not in _BASES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _exception(name)


def _bad_argument(message: str) -> Exception:
    return _exception("ControlArgument")(message)


def _in_own_terms(solve: Any, *arguments: Any) -> Any:
    """The result of a call, with an asymmetric weight refused as python-control does."""
    try:
        return solve(*arguments)
    except _InputError as error:
        raise (_bad_argument(str(error)) if error.cause == "asymmetric" else error) from None


def _matrix(
    name: str,
    value: Matrix,
    rows: int | None = None,
    columns: int | None = None,
    square: bool = False,
) -> Array:
    """A scalar is 1x1 and a vector is a row. The messages have the words that callers look for."""
    if type(value) is _np.ndarray and value.shape == (rows, columns):
        return value
    array = value
    if not (type(value) is _np.ndarray and value.ndim == 2):
        array = _np.atleast_2d(_arrays.dense(_arrays.as_array(name, value)))
    height, width = shape = array.shape[:2]
    if square and height != width:
        found = _arrays.describe(array.shape)
        raise _exception("ControlDimension")(f"{name} must be a square matrix, but it is {found}")
    wanted = height if rows is None else rows, width if columns is None else columns
    if array.ndim > 2 or shape != wanted:
        raise _exception("ControlDimension")(
            f"Incompatible dimensions: {name} must be {_arrays.describe(wanted)}, but it is "
            f"{_arrays.describe(array.shape)}"
        )
    return array


def _check_method(method: str | None) -> None:
    if method not in (None, "slycot", "scipy"):
        raise _bad_argument(f'Unknown method {method!r}; it may be "slycot", "scipy" or None')


def _weighted_plant(
    names: str, A: Matrix, B: Matrix, Q: Matrix, R: Matrix, S: Matrix, E: Matrix = None
) -> list[Matrix]:
    A = _matrix("A", A, square=True)
    B = _matrix("B", B, len(A))
    n, m = B.shape
    return [
        A,
        B,
        Q if Q is None else _matrix(names[0], Q, n, n, True),
        R if R is None else _matrix(names[1], R, m, m, True),
        S if S is None else _matrix(names[2], S, n, m),
        E if E is None else _matrix(names[3], E, n, n, True),
    ]


def _are(
    discrete: bool, given: tuple[Matrix, ...], stabilizing: bool, method: str | None
) -> _Three:
    _check_method(method)
    values = (*_weighted_plant("QRSE", *given), None, None)
    options = _checked_options(anti=not stabilizing)
    return tuple(_in_own_terms(_riccati.solve, discrete, values, options, _riccati.SOLVER, _CALLER))


def _lyapunov(
    discrete: bool, A: Matrix, Q: Matrix, C: Matrix, E: Matrix, method: str | None
) -> Array:
    _check_method(method)
    solve = _linear.dlyap if discrete else _linear.lyap
    A = _matrix("A", A, square=True)
    n = len(A)
    if C is not None:
        if E is not None:
            raise _bad_argument("give C for a Sylvester equation, or E, but not both")
        Q = _matrix("Q", Q, square=True)
        return solve(A, _arrays.adjoint(Q) if discrete else Q, _matrix("C", C, n, len(Q)))
    Q, E = _matrix("Q", Q, n, n, True), E if E is None else _matrix("E", E, n, n, True)
    Q = _arrays.in_double(_arrays.mend_short_rounding(Q))
    _arrays.require_finite("Q", Q)
    return solve(A, _in_own_terms(_arrays.checked_hermitian, "Q", Q), None, E)


def _arguments(
    name: str, letters: str, args: tuple[Any, ...], named: dict[str, Any]
) -> tuple[bool, list[Matrix]]:
    """The time domain, and the plant's matrices followed by three weights. `named` must be left
    with `method` at most."""
    if named:
        _check_method(named.pop("method", None))
    if named:
        raise TypeError(f"unrecognized keywords: {', '.join(named)}")
    discrete = name[0] == "d"
    may_be_model = args and type(args[0]) is not _np.ndarray
    if may_be_model and len(args) <= len(letters) + 1:
        args = (_systems.as_system(args[0]), *args[1:])
    if may_be_model and _systems.is_model(args[0]):
        if not hasattr(args[0], "A"):
            raise _bad_argument("an LTI system must be in state space form; control.ss gives that")
        sampled = _systems.is_sampled(args[0])
        if discrete and sampled is False:
            raise _bad_argument(
                f"dsys must be discrete, but {name} was called with a continuous one"
            )
        discrete = discrete or bool(sampled)
        args = (*(getattr(args[0], letter) for letter in letters), *args[1:])
    if not len(letters) + 2 <= len(args) <= len(letters) + 3:
        amount = "not enough" if len(args) < len(letters) + 2 else "too many"
        raise _bad_argument(f"{amount} input arguments: {name} takes a plant and 2 or 3 weights")
    return discrete, [*args, None][: len(letters) + 3]


def _regulator(discrete: bool, args: tuple[Any, ...], named: dict[str, Any]) -> _Three:
    C, marginal = named.pop("integral_action", None), named.pop("marginal", False)
    discrete, (A, B, Q, R, N) = _arguments("dlqr" if discrete else "lqr", "AB", args, named)
    if C is None:
        return _designed(discrete, marginal, A, B, Q, R, N)
    A, B, *_ = _weighted_plant("QRNE", A, B, None, None, None)
    if not isinstance(C, _np.ndarray) or C.ndim != 2:
        raise _bad_argument("for integral_action you must pass an array with a row per integrator")
    if C.shape[1] != len(A):
        raise _bad_argument(f"the integral gain size must match the {len(A)} states, in columns")
    model = _systems.Model(A, B, -C, _np.zeros((len(C), B.shape[1])), None, float(discrete))
    A, B = _integrators.with_integrators(model)[:2]
    with _integrators.blaming_integrators(model):
        return _designed(discrete, marginal, A, B, Q, R, N)


def _designed(discrete: bool, marginal: bool, *given: Matrix) -> _Three:
    values = _weighted_plant("QRNE", *given)
    return _in_own_terms(_regulators.regulator, discrete, values, marginal)


def _estimator(discrete: bool, args: tuple[Any, ...], named: dict[str, Any]) -> _Three:
    marginal = named.pop("marginal", False)
    discrete, (A, G, C, Q, R, N) = _arguments("dlqe" if discrete else "lqe", "ABC", args, named)
    A = _matrix("A", A, square=True)
    G, C = _matrix("G", G, len(A)), _matrix("C", C, None, len(A))
    noises, outputs = G.shape[1], len(C)
    Q, R = _matrix("QN", Q, noises, noises), _matrix("RN", R, outputs, outputs)
    N = N if N is None else _matrix("NN", N, noises, outputs)
    values = [A, G, C, Q, R, N, None]
    return _in_own_terms(_estimators.predictor, discrete, values, marginal, _NOISES)


_NOISES = _estimators.CALLER._replace(names=("A", "C", "QN", "RN", "NN", "E", "G", "x0"))

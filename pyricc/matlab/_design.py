"""The design functions. They differ from pyricc's own in `nargout`, in reading a 1x1 matrix as a
scalar, and in counting from 1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

from .._design import assembly, compensators, estimators, regulators
from .._design.assembly import Indices
from .._design.forms import Form, takes, takes_as
from .._docstrings import twin_of
from .._inputs.arrays import Array, Matrix, without_zero
from .._models import gramians
from .._models.systems import System
from ._calls import first, output_count, point_out_scalar, scalar


@overload
def lqr(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = ...,
    N: Matrix = ...,
    *,
    marginal: bool = ...,
    nargout: int = ...,
) -> Any: ...
@overload
def lqr(
    sys: System,
    /,
    Q: Matrix,
    R: Matrix = ...,
    N: Matrix = ...,
    *,
    marginal: bool = ...,
    nargout: int = ...,
) -> Any: ...
@twin_of(regulators.lqr)
@takes("A, B, Q, R=None, N=None, *, marginal=False, nargout=3")
def lqr(*args: Matrix, marginal: bool = False, nargout: int = 3, **named: Matrix) -> Any:
    """Call `pyricc.lqr` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.lqr(0, 1, 9, 1, nargout=1).tolist()
    [[3.0]]
    """
    discrete, values = _bind(regulators.LQR, args, named)
    return _regulator(nargout, values, regulators.regulator(discrete, values, marginal))


@twin_of(regulators.dlqr)
@takes_as(lqr)
def dlqr(*args: Matrix, marginal: bool = False, nargout: int = 3, **named: Matrix) -> Any:
    """Call `pyricc.dlqr` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.dlqr(2, 1, 0, 1, nargout=1).tolist()
    [[1.5]]
    """
    discrete, values = _bind(regulators.DLQR, args, named)
    return _regulator(nargout, values, regulators.regulator(discrete, values, marginal))


@overload
def lqe(
    A: Matrix,
    G: Matrix,
    C: Matrix,
    Q: Matrix,
    R: Matrix = ...,
    N: Matrix = ...,
    *,
    marginal: bool = ...,
    nargout: int = ...,
) -> Any: ...
@overload
def lqe(
    sys: System,
    /,
    Q: Matrix,
    R: Matrix = ...,
    N: Matrix = ...,
    *,
    marginal: bool = ...,
    nargout: int = ...,
) -> Any: ...
@twin_of(estimators.lqe)
@takes("A, G, C, Q, R=None, N=None, *, marginal=False, nargout=3")
def lqe(*args: Matrix, marginal: bool = False, nargout: int = 3, **named: Matrix) -> Any:
    """Call `pyricc.lqe` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.lqe(0, 1, 1, 9, 1, nargout=1).tolist()
    [[3.0]]
    """
    return first(nargout, estimators.predictor(*_bind(estimators.LQE, args, named), marginal))


@twin_of(estimators.dlqe)
@takes("A, G, C, Q, R=None, N=None, *, marginal=False, nargout=4")
@takes_as(lqe)
def dlqe(*args: Matrix, marginal: bool = False, nargout: int = 4, **named: Matrix) -> Any:
    """Call `pyricc.dlqe` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.dlqe(1, 1, 1, 1, 2, nargout=1).tolist()
    [[0.5]]
    """
    return first(nargout, estimators.corrector(_bind(estimators.DLQE, args, named)[1], marginal))


@twin_of(regulators.lqi)
def lqi(
    sys: System,
    Q: Matrix,
    R: Matrix = None,
    N: Matrix = None,
    *,
    marginal: bool = False,
    nargout: int = 3,
) -> Any:
    """Call `pyricc.lqi` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.lqi(scipy.signal.StateSpace(0, 1, 1, 0), [[2, 0], [0, 1]], 1)[0].tolist()
    [[2.0, -1.0]]
    """
    return first(nargout, regulators.lqi(sys, *map(scalar, (Q, R, N)), marginal=marginal))


@twin_of(regulators.lqry)
def lqry(
    sys: System,
    Q: Matrix,
    R: Matrix = None,
    N: Matrix = None,
    *,
    marginal: bool = False,
    nargout: int = 3,
) -> Any:
    """Call `pyricc.lqry` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.lqry(scipy.signal.StateSpace(0, 1, 3, 0), 1, 1, nargout=1).tolist()
    [[3.0]]
    """
    return first(nargout, regulators.lqry(sys, *map(scalar, (Q, R, N)), marginal=marginal))


@overload
def lqrd(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix,
    Ts: float,
    *,
    marginal: bool = ...,
    nargout: int = ...,
) -> Any: ...
@overload
def lqrd(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix,
    N: Matrix,
    Ts: float,
    *,
    marginal: bool = ...,
    nargout: int = ...,
) -> Any: ...
@twin_of(regulators.lqrd)
@takes("A, B, Q, R, N=None, Ts=None, *, marginal=False, nargout=3")
def lqrd(*args: Any, marginal: bool = False, nargout: int = 3, **named: Any) -> Any:
    """Call `pyricc.lqrd` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.lqrd(0, 1, 1, 1, 0.1, nargout=1).round(4).tolist()
    [[0.952]]
    """
    named = {name: scalar(value) for name, value in named.items()}
    found = regulators.lqrd(*map(scalar, args), marginal=marginal, **named)
    weights = args[:-1] if named.pop("Ts", None) is None else args
    return _regulator(nargout, regulators.LQR.bind(weights, named)[1], found)


@twin_of(estimators.kalman)
def kalman(
    sys: System,
    Q: Matrix,
    R: Matrix = None,
    N: Matrix = None,
    sensors: Sequence[int] | str | None = None,
    known: Sequence[int] | str | None = None,
    type: str | None = None,
    *,
    marginal: bool = False,
    nargout: int = 3,
) -> Any:
    """Call `pyricc.kalman` with MATLAB's arguments.

    Parameters
    ----------
    sensors : sequence of int, optional
        As in `pyricc.kalman`, but counted from 1.
    known : sequence of int, optional
        As in `pyricc.kalman`, but counted from 1.

    Examples
    --------
    >>> plant = scipy.signal.StateSpace(0, [[1, 5]], 1, [[0, 0]])
    >>> pyricc.matlab.kalman(plant, 9, 1, [], [1], [2])[1].tolist()
    [[3.0]]
    """
    (Q, R, N), count = map(scalar, (Q, R, N)), output_count(nargout, 6)
    return estimators.kalman(sys, Q, R, N, sensors, known, type, marginal=marginal, nargout=count)


@twin_of(compensators.lqg)
def lqg(
    sys: System,
    QXU: Matrix,
    QWV: Matrix,
    QI: Matrix = None,
    *options: str,
    marginal: bool = False,
    nargout: int = 1,
) -> Any:
    """Call `pyricc.lqg` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.lqg(scipy.signal.StateSpace(0, 1, 1, 0), 1, 1).A.tolist()
    [[-2.0]]
    """
    weights, count = map(scalar, (QXU, QWV, QI)), output_count(nargout, 2)
    return compensators.lqg(sys, *weights, *options, marginal=marginal, nargout=count)


@twin_of(estimators.kalmd)
def kalmd(
    sys: System, Q: Matrix, R: Matrix, Ts: float, *, marginal: bool = False, nargout: int = 5
) -> Any:
    """Call `pyricc.kalmd` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.kalmd((0, 1, 1, 0), 1, 2, 1.0, nargout=3)[2].round(12).tolist()
    [[2.0]]
    """
    return first(nargout, estimators.kalmd(sys, scalar(Q), scalar(R), Ts, marginal=marginal))


@twin_of(assembly.estim)
def estim(
    sys: System, L: Matrix, sensors: Indices = None, known: Indices = None, *, nargout: int = 1
) -> System:
    """Call `pyricc.estim` with MATLAB's arguments.

    Parameters
    ----------
    sensors : sequence of int, optional
        As in `pyricc.estim`, but counted from 1.
    known : sequence of int, optional
        As in `pyricc.estim`, but counted from 1.

    Examples
    --------
    >>> pyricc.matlab.estim((-1, 5, 2, 0), 3, [1], [1])[1].tolist()
    [[5.0, 3.0]]
    """
    output_count(nargout, 1)
    return assembly.estim(sys, L, sensors, known)


@twin_of(assembly.reg)
def reg(
    sys: System,
    K: Matrix,
    L: Matrix,
    sensors: Indices = None,
    known: Indices = None,
    controls: Indices = None,
    *,
    nargout: int = 1,
) -> System:
    """Call `pyricc.reg` with MATLAB's arguments.

    Parameters
    ----------
    sensors : sequence of int, optional
        As in `pyricc.reg`, but counted from 1.
    known : sequence of int, optional
        As in `pyricc.reg`, but counted from 1.
    controls : sequence of int, optional
        As in `pyricc.reg`, but counted from 1.

    Examples
    --------
    >>> pyricc.matlab.reg((0, 1, 1, 0), 2, 3)[0].tolist()
    [[-5.0]]
    """
    output_count(nargout, 1)
    return assembly.reg(sys, K, L, sensors, known, controls)


@twin_of(assembly.lqgreg)
def lqgreg(kest: System, K: Matrix, controls: Indices = None, *, nargout: int = 1) -> System:
    """Call `pyricc.lqgreg` with MATLAB's arguments.

    Parameters
    ----------
    controls : sequence of int, optional
        As in `pyricc.lqgreg`, but counted from 1.

    Examples
    --------
    >>> kest = pyricc.matlab.kalman((0, [[1, 1]], 1, [[0, 0]]), 9, 1, nargout=1)
    >>> pyricc.matlab.lqgreg(kest, 2, [1])[0].tolist()
    [[-5.0]]
    """
    output_count(nargout, 1)
    return assembly.lqgreg(kest, K, controls)


@twin_of(assembly.lqgtrack)
def lqgtrack(
    kest: System,
    K: Matrix,
    dof: str | Indices = "2dof",
    controls: Indices = None,
    *,
    nargout: int = 1,
) -> System:
    """Call `pyricc.lqgtrack` with MATLAB's arguments.

    Parameters
    ----------
    controls : sequence of int, optional
        As in `pyricc.lqgtrack`, but counted from 1.

    Examples
    --------
    >>> kest = pyricc.matlab.kalman((0, [[1, 1]], 1, [[0, 0]]), 9, 1, nargout=1)
    >>> pyricc.matlab.lqgtrack(kest, [[2, -1]], "1dof")[1].tolist()
    [[-3.0], [1.0]]
    """
    output_count(nargout, 1)
    return assembly.lqgtrack(kest, K, dof, controls)


@twin_of(gramians.gram)
def gram(sys: System, type: str, *, marginal: bool = False, nargout: int = 1) -> Array:
    """Call `pyricc.gram` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.gram(scipy.signal.StateSpace(-2, 4, 2, 0), "o").tolist()
    [[1.0]]
    """
    output_count(nargout, 1)
    return gramians.gram(sys, type)


@twin_of(gramians.covar)
def covar(sys: System, W: Matrix, *, marginal: bool = False, nargout: int = 2) -> Any:
    """Call `pyricc.covar` with MATLAB's arguments.

    Examples
    --------
    >>> pyricc.matlab.covar(scipy.signal.StateSpace(-1, 1, 3, 0), 2, nargout=1).tolist()
    [[9.0]]
    """
    return first(nargout, gramians.covar(sys, scalar(W)))


def _regulator(nargout: int, values: list[Matrix], found: regulators.Regulator) -> Any:
    inputs, states = found[0].shape[-2:]
    point_out_scalar("Q", values[2], states)
    point_out_scalar("R", values[3], inputs)
    return first(nargout, found)


def _bind(
    form: Form, args: tuple[Matrix, ...], named: dict[str, Matrix]
) -> tuple[bool, list[Matrix]]:
    discrete, values = form.bind(args, named)
    values[-4], values[-3] = scalar(values[-4]), scalar(values[-3])
    if values[-2] is not None:
        values[-2] = without_zero(scalar(values[-2]))
    return discrete, values

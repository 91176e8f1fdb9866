"""The design functions and the linear equations. They differ from pyricc's own in `nargout` and
in reading a 1x1 matrix as a scalar."""

from collections.abc import Callable
from typing import Any

from .. import _design, _linear
from .._arrays import Matrix
from ._calls import expand_scalars, first, output_count, scalar


def lqr(*args: Matrix, nargout: int = 3, **named: Matrix) -> Any:
    """K, S, P = lqr(A, B, Q, R, N) or lqr(sys, Q, R, N)."""
    return first(output_count(nargout, 3), _designed(_design.lqr, 2, args, named))


def dlqr(*args: Matrix, nargout: int = 3, **named: Matrix) -> Any:
    """K, S, P = dlqr(A, B, Q, R, N) or dlqr(sys, Q, R, N)."""
    return first(output_count(nargout, 3), _designed(_design.dlqr, 2, args, named))


def lqe(*args: Matrix, nargout: int = 3, **named: Matrix) -> Any:
    """L, P, E = lqe(A, G, C, Q, R, N) or lqe(sys, Q, R, N)."""
    return first(output_count(nargout, 3), _designed(_design.lqe, 3, args, named))


def dlqe(*args: Matrix, nargout: int = 4, **named: Matrix) -> Any:
    """M, P, Z, E = dlqe(A, G, C, Q, R, N) or dlqe(sys, Q, R, N)."""
    return first(output_count(nargout, 4), _designed(_design.dlqe, 3, args, named))


def lyap(A: Matrix, Q: Matrix, C: Matrix = None, E: Matrix = None, *, nargout: int = 1) -> Any:
    """X = lyap(A, Q), lyap(A, B, C) or lyap(A, Q, [], E)."""
    output_count(nargout, 1)
    return _linear.lyap(A, scalar("Q", Q), C, _descriptor(A, E))


def dlyap(A: Matrix, Q: Matrix, C: Matrix = None, E: Matrix = None, *, nargout: int = 1) -> Any:
    """X = dlyap(A, Q), dlyap(A, B, C) or dlyap(A, Q, [], E)."""
    output_count(nargout, 1)
    return _linear.dlyap(A, scalar("Q", Q), C, _descriptor(A, E))


def lyapchol(A: Matrix, B: Matrix, E: Matrix = None, *, nargout: int = 1) -> Any:
    """R = lyapchol(A, B, E)."""
    output_count(nargout, 1)
    return _linear.lyapchol(A, B, _descriptor(A, E))


def dlyapchol(A: Matrix, B: Matrix, E: Matrix = None, *, nargout: int = 1) -> Any:
    """R = dlyapchol(A, B, E)."""
    output_count(nargout, 1)
    return _linear.dlyapchol(A, B, _descriptor(A, E))


def sylvester(A: Matrix, B: Matrix, C: Matrix, *, nargout: int = 1) -> Any:
    """X = sylvester(A, B, C), which solves AX + XB = C."""
    output_count(nargout, 1)
    return _linear.sylvester(A, B, C)


def _descriptor(A: Matrix, E: Matrix) -> Matrix:
    return expand_scalars({"A": A, "E": E})["E"]


def _designed(
    design: Callable[..., tuple[Any, ...]],
    plant: int,
    args: tuple[Matrix, ...],
    named: dict[str, Matrix],
) -> tuple[Any, ...]:
    """`plant` is the number of matrices that a `sys` stands for."""
    plant = 1 if args and _design.state_space(args[0]) is not None else plant
    weights = map(scalar, "QRN", args[plant:])
    named = {name: scalar(name, value) for name, value in named.items()}
    return design(*args[:plant], *weights, *args[plant + 3 :], **named)

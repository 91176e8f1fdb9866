"""Riccati equations over a finite horizon."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _core
from ._arrays import Array, Matrix
from ._diagnosis import input_fault
from ._errors import ConvergenceError, InputError, NoSolutionError
from ._limits import require_room
from ._request import pack, shaped_matrices
from ._status import Status

_ENDS = {
    Status.FINITE_ESCAPE: "the solution escapes to infinity",
    Status.OVERFLOW: "the solution grows beyond the range of double precision",
    Status.BREAKDOWN: "the solution grows beyond the range of double precision",
    Status.SINGULAR_R: "R + B'XB becomes singular",
}


class Flow(NamedTuple):
    """X and the gain at each of the times."""

    X: Array
    gain: Array


def riccati_flow(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    S: Matrix = None,
    E: Matrix = None,
    *,
    times: ArrayLike,
    terminal: Matrix = None,
    discrete: bool = False,
    G: Matrix = None,
) -> Flow:
    """The cost matrix X(t) of a finite horizon, where t is the time, or number of steps, to go.

    X(0) is `terminal`, zero by default, and E'(dX/dt)E is the left side of `care`, or
    E'(X(t + 1) - X(t))E that of `dare`. The gain is the one that X(t) implies: in discrete time,
    that of the step after which t steps remain. The work grows with the logarithm of t.

    `times` may have any shape and order; the results have that shape in front.
    """
    if discrete and G is not None:
        raise InputError("G must be None in discrete time")
    matrices = shaped_matrices(A, B, Q, R, S, E, G)
    n = matrices["A"].shape[-1]
    terminal = 0.0 if _arrays.is_default("terminal", terminal) else terminal
    terminal = _arrays.weight("terminal", terminal, n, f"to match the {n}x{n} A")
    terminal = _arrays.finite_matrices(**matrices, terminal=terminal)[-1]
    _arrays.require_hermitian("terminal", terminal)
    request = pack(bool(discrete), matrices | {"x0": terminal})
    fields = request.fields
    if fault := input_fault(request, *_core.analysis_calls.validate(*request.arguments)):
        raise fault
    given = _checked_times(times, fields.discrete)
    ascending, where = np.unique(given, return_inverse=True)

    order, width = fields.n, fields.n * (fields.n + fields.m)
    require_room(f"a result for {given.size} times", 3 * given.size * width)
    records = np.zeros((len(ascending), width))
    if records.size:
        start = request.guesses.reshape(order, order)
        found, reached, status = _core.analysis_calls.horizon(
            *request.arguments, start, ascending, width
        )
        if status != Status.SUCCESS:
            when = f"by t = {ascending[reached]:.6g}"
            if status == Status.NO_CONVERGENCE:
                raise ConvergenceError(
                    f"an unstable mode keeps doubling from getting anywhere {when}"
                )
            raise input_fault(request, status) or NoSolutionError(
                f"{_ENDS[Status(status)]} {when}; shorten the horizon, or change the weights",
                "not_finite",
            )
        records = found.T
    records = records[where.ravel()]
    return Flow(
        request.as_given(records[:, : order**2].reshape(*given.shape, order, order)),
        request.as_given(records[:, order**2 :].reshape(*given.shape, fields.m, order)),
    )


def _checked_times(times: ArrayLike, discrete: bool) -> Array:
    given = _arrays.in_double(_arrays.as_array("times", times))
    if np.iscomplexobj(given) or not ((given >= 0) & (given < math.inf)).all():
        raise InputError("times must be real, finite and not negative: each is a time to go")
    if discrete and (given != np.floor(given)).any():
        raise InputError("times must be whole numbers of steps in discrete time")
    return given

"""Linear-quadratic control over a finite horizon, with data that vary."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._docstrings import documented
from .._errors import HORIZON_LEVEL, InputError
from .._inputs.arrays import Array, Matrix, without_zero
from .._inputs.options import is_masking, positive_tol
from .._inputs.request import Request
from .._inputs.timed import read_timed
from .._results import horizons, sweeps
from .._results.policies import ContinuousPolicy, TimeVaryingPolicy
from .._vocabulary import Equation

# The positions of A, B and c.
_PLANT = 0, 1, len(sweeps.PLAIN.slots)


@documented
def tvlqr(
    A: Matrix,
    B: Matrix,
    Q: Matrix,
    R: Matrix = None,
    N: Matrix = None,
    *,
    terminal: Matrix = None,
    terminal_q: Matrix = None,
    q: Matrix = None,
    r: Matrix = None,
    c: Matrix = None,
    steps: int | None = None,
    errors: str = "raise",
    times: Matrix = None,
    tol: float = 1e-10,
) -> Any:
    r"""The optimal control law for a plant and a cost that vary in time.

    The plant is :math:`x_{k+1} = A_k x_k + B_k u_k + c_k`. A step costs

    .. math:: x^T Q_k x + u^T R_k u + 2 x^T N_k u + 2 q_k^T x + 2 r_k^T u,

    and the last state ``x' terminal x + 2 terminal_q' x``.

    With `times`, the plant is :math:`dx/dt = Ax + Bu + c`, and the cost of a step is a rate. Each
    argument that may vary is then a constant, samples at the times that straight lines join, or a
    function of t, and R must be positive definite.

    Parameters
    ----------
    $varying
    N : (T, n, m) array_like, optional
        The cross terms.
    terminal : (n, n) array_like, optional
        The weight of the last state. By default zero.
    terminal_q : (n,) array_like, optional
        The linear cost of the last state.
    q : (T, n) array_like, optional
        The linear costs of the states. To track a reference, it is ``-Q @ reference``.
    r : (T, m) array_like, optional
        The linear costs of the inputs.
    c : (T, n) array_like, optional
        The drift.
    steps : int, optional
        T, which is needed only if no argument has an axis of steps.
    $errors
    times : (T,) array_like, optional
        For continuous time: the increasing times of the results. `terminal` holds at the last.
    tol : float, optional
        In continuous time, the relative error that each X may have in norm.

    Returns
    -------
    TimeVaryingPolicy or ContinuousPolicy
        With `X`, `gain`, `offset`, the rest of the cost to go, and `rollout`. In continuous time it
        also has ``at(t)``.

    Raises
    ------
    $input_error
    NoSolutionError
        If R + B'XB is not positive definite. Its ``step`` is the last k at which that is so. In
        continuous time, if R is not or if X escapes to infinity, and its ``time`` says when.

    See Also
    --------
    riccati_flow : For constant data.

    Notes
    -----
    $horizon_accuracy
    In continuous time `tol` takes the place of 1e-12. Time and memory grow linearly with T.

    Examples
    --------
    >>> policy = pyricc.tvlqr([[[1]], [[2]]], 1, 1, terminal=1)
    >>> policy.X.ravel().tolist(), policy.gain.ravel().tolist()
    ([1.75, 3.0, 1.0], [0.75, 1.0])
    """
    masking, count = is_masking(errors), _checked_steps(steps)
    signature, values = sweeps.PLAIN, [A, B, Q, R, without_zero(N), terminal]
    if not (c is None and q is None and r is None and terminal_q is None):
        signature = sweeps.AFFINE
        values += map(without_zero, (c, q, r, terminal_q))
    if times is not None:
        if count is not None:
            raise InputError("steps is for discrete time and times for continuous: give only one")
        data = read_timed(signature, tuple(values), times, tol := positive_tol(tol), masking)
        problem, found = sweeps.solve(data, tol, masking)
        parts = _parts(found.request, data.at_times(found.X), data.at_times(found.K))
        taken = int(found.swept["step_count"].max(initial=1))
        law = ContinuousPolicy(data.times, *parts, tuple(problem._replace(steps=taken)))
        return law._with_report(found.report)
    plan, packed = signature.pack(tuple(values))
    if (count := plan.step_count(count)) is None:
        raise InputError(
            "steps must be given, since no argument has an axis for the steps, or else times"
        )
    fields = horizons.fields_for(plan, Equation.TRAJECTORY, count)
    found = horizons.solve(plan, packed, fields, HORIZON_LEVEL, masking)
    given = plan.unpacked(packed.reshape(*plan.stack, plan.length))
    given.setdefault(_PLANT[-1], np.zeros((1, found.request.order, 1)))
    X, gain, offset, linear, constant = _parts(found.request, found.X, found.K)
    policy = TimeVaryingPolicy(X, gain, offset, tuple(given[k] for k in _PLANT), linear, constant)
    return policy._with_report(found.report)


def _parts(request: Request, X: Array, K: Array) -> tuple[Array, Array, Array, Array, Array]:
    """X, the gain, the offset, and the linear and constant terms, from their bordered forms."""
    n = request.fields.n
    quadratic, gain = (request.as_given(M) for M in (X[..., :n, :n], K[..., :n]))
    if not request.fields.is_affine:
        offset, linear = (np.zeros(M.shape[:-1], M.dtype) for M in (gain, quadratic))
        return quadratic, gain, offset, linear, np.zeros(linear.shape[:-1])
    borders = K[..., n:], X[..., :n, n:], X[..., n:, n:]
    offset, linear, constant = (request.as_given(M)[..., 0] for M in borders)
    return quadratic, gain, offset, linear, constant[..., 0].real


def _checked_steps(steps: Any) -> int | None:
    if steps is not None and (
        isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 0
    ):
        raise InputError(f"steps must be a whole number that is not negative, not {steps!r}")
    return None if steps is None else int(steps)

"""Integral action, and why a plant may not admit it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from .._errors import ConvergenceError, NoSolutionError, Witness, no_solution
from .._inputs.arrays import Array
from .._models.systems import Model

# Sampling or converting a model leaves a zero about this far from where it belongs.
_ROUNDING = 1e-10


def with_integrators(model: Model) -> Model:
    """The last states integrate -y. In discrete time they sum it, times the step."""
    n, p = len(model.A), len(model.C)
    rate, kept = model.step or 1.0, np.eye(p) * model.discrete
    return model._replace(
        A=np.block([[model.A, np.zeros((n, p))], [-rate * model.C, kept]]),
        B=np.vstack([model.B, -rate * model.D]),
        E=None if model.E is None else scipy.linalg.block_diag(model.E, np.eye(p)),
    )


@contextlib.contextmanager
def blaming_integrators(model: Model) -> Iterator[None]:
    """If the design for `with_integrators(model)` fails because of them, says that instead."""
    try:
        yield
    except (NoSolutionError, ConvergenceError):
        if reason := _obstacle(model):
            raise no_solution(reason, "unstabilizable", Witness([float(model.discrete)])) from None
        raise


def _obstacle(model: Model) -> str:
    A, B, C, D, E = model[:5]
    if len(C) > B.shape[1]:
        return (
            f"there are {len(C)} integrators, one for each output, but only {B.shape[1]} "
            f"input{'s' * (B.shape[1] != 1)}, so some integral cannot be controlled and no weights "
            "can help. Track no more outputs than there are inputs"
        )
    steady_state = np.hstack([A - model.discrete * (np.eye(len(A)) if E is None else E), B])
    if _lacks_rank(steady_state) or not _lacks_rank(np.vstack([steady_state, np.hstack([C, D])])):
        return ""
    where = "z = 1, the origin of continuous time" if model.discrete else "the origin"
    return (
        f"the plant has a zero at {where}, which cancels the integrator: no constant input holds "
        "every output at its reference, whatever the weights. Track another output, or design "
        "without integral action"
    )


def _lacks_rank(rows: Array) -> bool:
    """Whether the rows are dependent, in the units that balance the matrix."""
    with np.errstate(all="ignore"):
        for axis in (1, 0, 1, 0):
            peak = abs(rows).max(axis=axis, keepdims=True, initial=0)
            rows = np.nan_to_num(rows / np.where(peak > 0, peak, 1))
    return bool(rows.size and scipy.linalg.svdvals(rows)[-1] <= _ROUNDING)

"""Reduction by balancing the normalized coprime factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from .._docstrings import documented
from .._errors import (
    NoSolutionError,
    Witness,
    listing,
    no_solution,
    show,
    warn_if_inaccurate,
    within_range,
)
from .._inputs.arrays import Array, adjoint
from .._models.conditioning import explicit_model
from .._models.connections import closed, series, static, with_integrator
from .._models.measures import KNOWN_STABLE
from .._models.reduction import reduction
from .._models.systems import Model, Names, System, model_like
from .._results import records
from .dual_problems import solved_dual
from .estimators import CALLER

# How far the rows of the factors may be from orthonormal.
_NORMALIZED = 1e-7


@documented
def ncfmr(sys: System, order: int) -> tuple[System, Array]:
    """Reduce a model, stable or not, by balanced truncation of its normalized coprime factors.

    Parameters
    ----------
    $any_sys
    order : int
        The number of states that are left.

    Returns
    -------
    reduced : state-space model
        With the D of `sys`. States whose values are mere rounding are left out.
    values : ndarray
        The Hankel singular values of the factors, which are below one.

    Raises
    ------
    InputError
        If the model is unfit, or if the order would cut between equal values.
    NoSolutionError
        If a mode that is not stable is hidden from the inputs or from the outputs.

    See Also
    --------
    balred : Keeps the error of the model itself small.

    Notes
    -----
    The factors [M N] of ``sys = M^-1 N`` change by at most twice the sum of the values that are
    dropped, in peak gain. A loop stays stable while that is below its `ncfmargin`, whether the
    plant or the controller is reduced.

    Examples
    --------
    >>> reduced, values = pyricc.ncfmr((0, 1, 1, 0), 1)
    >>> values.round(4).tolist()
    [0.7071]
    """
    model = explicit_model(sys)
    return truncated(sys, model.D, left_factors(model), order)


def left_factors(model: Model) -> Model:
    """[M N], which is stable and has orthonormal rows at every frequency. It is a Kalman filter's
    way from the outputs and the inputs to its whitened innovations."""
    (A, B, C, D), (p, m), n = model[:4], model.D.shape, len(model.A)
    with within_range():
        try:
            values = A, B, C, np.eye(m), np.eye(p), None, None, D
            found = solved_dual(model.discrete, values, False, CALLER)
        except NoSolutionError as error:
            if not error.modes.size:
                raise
            raise no_solution(
                f"sys has no coprime factors of its own order: its mode at "
                f"{listing([*dict.fromkeys(map(show, error.modes.conj()))])} is not stable, and is "
                "hidden from the inputs or from the outputs. Take it out of the model",
                error.cause,
                Witness(error.modes.conj()),
            ) from None
        # From y, u and an input to each state, to r = y + Cx + Du twice. The loop is closed in
        # twice the precision, since A - LC cancels in a poor basis.
        whole = np.zeros((2, n + 2 * p, 2 * n + p + m), np.result_type(*model[:4]))
        whole[:, : n + p, np.r_[:n, n + p : n + p + m]] = model.twofold()
        whole[0, n : n + p, n : n + p], whole[0, :n, n + p + m :] = np.eye(p), np.eye(n)
        whole[:, n + p :] = whole[:, n : n + p]
        observer = closed(Model.of(whole, n, model.step), static(-adjoint(records.gains(*found))))
        # Its rows have the same lengths and angles at every frequency. CPC' would cancel.
        highest = with_integrator(observer, static(-np.eye(1) * model.discrete)).D
        whitening = np.linalg.inv(np.linalg.cholesky(highest @ adjoint(highest)))
        factors = series(observer, static(whitening))
    # Rounding a large gain in a poor basis spoils the rows, most of all at rest.
    with np.errstate(all="ignore"):
        slowly = 1.0 if model.discrete else 2.0**150 / (abs(factors.A).max(initial=0) or 1)
        rows = with_integrator(factors, static(np.full((1, 1), slowly))).D
        defect = abs(rows @ adjoint(rows) - np.eye(p)).max(initial=0)
    warn_if_inaccurate(defect, "the Hankel singular values", _NORMALIZED)
    return factors


def truncated(sys: System, D: Array, factors: Model, order: Any) -> tuple[System, Array]:
    """The model of the truncated factors, with the class and D of `sys`, and the Hankel values."""
    found = reduction(factors, order, "truncate", KNOWN_STABLE)[1]
    (A, B, C, whitening), p, step = found.model[:4], len(D), factors.step
    names = Names(*(getattr(sys, f"{kind}_labels", ()) for kind in ("input", "output")))
    with within_range():
        C = scipy.linalg.solve_triangular(whitening[:, :p], C, lower=True) if C.size else C
        model = Model(A - B[:, :p] @ C, B[:, p:] - B[:, :p] @ D, C, D, None, step, names)
    return model_like(sys, model), found.values

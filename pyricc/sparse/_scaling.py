"""Powers of two for the units of a sparse model, in which its Ritz values tell its modes."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .. import _core
from .._inputs.arrays import Array
from ._equation import Equation
from ._fill import compressed

# In a model that is in balance, a state whose mass is beyond four to this power from the others is
# all but algebraic. Weighing it fully would let its rounding errors choose the shifts.
_WIDEST = 10
# The residual counts in the caller's units, so the balance is only to within this power of two.
_TOLERATED = 8


def balanced(equation: Equation) -> tuple[Equation, Array, Array]:
    """The equation with diag(u) A' diag(v) for A', and likewise for E', and then u and v.

    First the masses on the diagonal of E become about one, in a way that keeps a symmetric model
    so. Then the states are balanced, which puts positions and speeds on one scale.
    """
    A, masses = abs(equation.pencil()[0]), abs(equation.Et.diagonal())
    rates = A.diagonal()
    # An algebraic state gets the mass that would make it as fast as most others.
    is_known = (masses > 0) & (rates > 0)
    usual = np.median(rates[is_known] / masses[is_known]) if is_known.any() else 1.0
    halves = np.frexp(np.where(masses > 0, masses, rates / usual))[1] // 2
    shifts = int(np.median(halves)) - halves
    u = np.ldexp(1.0, shifts)
    # The residual is zero at the algebraic states, so they have no say.
    A = _scaled(A, u * (masses > 0), u * (masses > 0))
    both = scipy.sparse.vstack([A, A.T.tocsr()], "csr")
    d = _core.pattern_calls.balance(len(u), both.indptr, both.indices, both.data, _TOLERATED)
    if (d == 1).all():
        u = np.ldexp(1.0, np.clip(shifts, -_WIDEST, _WIDEST))
    u, v = u * d, u / d
    matrices = {"At": _scaled(equation.At, u, v), "Et": _scaled(equation.Et, u, v)}
    return equation._replace(**matrices, B=v[:, None] * equation.B, C=equation.C * u), u, v


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return compressed(values, matrix.indices, matrix.indptr, matrix.shape)

"""Stabilizability and detectability."""

import numpy as np

from . import _arrays, _core
from ._arrays import Array, Matrix, adjoint
from ._errors import ConvergenceError, InputError
from ._request import pack, shaped_matrices

SINGULAR_E = "E must be invertible, but it is singular to working precision"


def is_stabilizable(A: Matrix, B: Matrix, E: Matrix = None, *, discrete: bool = False) -> bool:
    """Whether the inputs reach every mode of E x' = Ax + Bu that is not stable.

    A coupling that the rounding of A and B can explain counts as none. The test is the staircase
    form, and does not depend on the units of the states.
    """
    given = shaped_matrices(A, B, 0.0, None, None, E, None)
    A, B, E = _arrays.finite_matrices(A=given["A"], B=given["B"], E=given.get("E"))
    if E is not None:
        require_invertible(E)
    return unreachable_modes(A, B, E, bool(discrete)).size == 0


def is_detectable(A: Matrix, C: Matrix, E: Matrix = None, *, discrete: bool = False) -> bool:
    """Whether the outputs y = Cx show every mode of E x' = Ax that is not stable."""
    given = shaped_matrices(A, None, 0.0, None, None, E, None)
    n = given["A"].shape[-1]
    C = np.zeros((0, n)) if _arrays.is_default("C", C) else C
    C = _arrays.shaped("C", C, None, n, f"to match the {n}x{n} A")
    A, C, E = _arrays.finite_matrices(A=given["A"], C=C, E=given.get("E"))
    return is_stabilizable(
        adjoint(A), adjoint(C), E if E is None else adjoint(E), discrete=discrete
    )


def require_invertible(E: Array) -> None:
    """Raise if the finite E is singular to working precision, however its rows and columns are
    scaled."""
    request = pack(False, shaped_matrices(E, None, 0.0, None, None, E, None))
    if E.size and _core.analysis_calls.scales(*request.arguments, request.fields.n, 0)[-1]:
        raise InputError(SINGULAR_E)


def unreachable_modes(
    A: Array, B: Array, E: Array | None, discrete: bool, anti: bool = False, slack: float = 1.0
) -> Array:
    """The modes of fortran/certify/staircase.f90, for finite matrices."""
    request = pack(discrete, shaped_matrices(A, B, 0.0, None, None, E, None)).changed(anti=anti)
    n = request.fields.n
    if n == 0:
        return np.zeros(0, complex)
    modes, found = _core.analysis_calls.unreachable(*request.arguments, n, slack)
    if found < 0:
        raise ConvergenceError("the modes of A could not be separated")
    modes = modes[:found]
    if request.fields.embedded:
        # The embedding has each mode and its conjugate.
        order = np.argsort([weakest_direction(A, B, E, mode)[0] for mode in modes], kind="stable")
        modes = modes[order[: (found + 1) // 2]]
    return modes


def weakest_direction(A: Array, B: Array, E: Array | None, mode: complex) -> tuple[float, Array]:
    """The least singular value of [A - mode E, B] with its blocks of size one, and its vector."""
    with np.errstate(all="ignore"):
        shifted = A - mode * (np.eye(len(A)) if E is None else E)
        blocks = [block / (abs(block).max(initial=0) or 1) for block in (shifted, B)]
    vectors, values, _ = np.linalg.svd(np.nan_to_num(np.hstack(blocks)), full_matrices=False)
    return float(values[-1]), vectors[:, -1]

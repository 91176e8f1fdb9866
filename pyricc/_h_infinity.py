"""The H-infinity Riccati equation, by the recursive method."""

from typing import Any

import numpy as np

from . import _arrays, _records
from ._arrays import Array, Matrix, adjoint
from ._options import Options, checked
from ._request import METHODS, Request, pack
from ._riccati import judge
from ._solution import Solution


class GameSolution(Solution):
    """`gain` gives the best control u = -Kx, `disturbance_gain` the worst disturbance w = Lx."""

    def __init__(self, request: Request, records: Array, disturbances: int, controls: int) -> None:
        super().__init__(request, records)
        both = self.gain
        self.disturbance_gain = -both[:disturbances]
        self.__dict__["gain"] = both[disturbances : disturbances + controls]


def hinf_care(
    A: Matrix,
    B1: Matrix,
    B2: Matrix,
    C: Matrix,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    refine: bool = True,
) -> GameSolution:
    """Solve XA + A'X - X (B2 B2' - B1 B1') X + C'C = 0 for the stabilizing X >= 0.

    The method (Lanzon, Feng, Anderson and Rotkowitz 2008) adds up the solutions Z of ordinary LQR
    equations. It stops when |B1'Z|^2 < tol, or by default when X no longer changes. `history` has
    each partial sum, and the last one is then refined, unless `refine` is False.

    Raises NoSolutionError with the cause "not_positive" if there is no such X.
    """
    options = checked(Options(refine=refine, tol=tol, max_iter=max_iter))
    A = _arrays.square("A", A)
    n = A.shape[-1]

    def side(name: str, value: Matrix, rows: int | None, columns: int | None) -> Any:
        value = np.zeros((rows or 0, columns or 0)) if _arrays.is_default(name, value) else value
        return _arrays.shaped(name, value, rows, columns, f"to match the {n}x{n} A")

    A, B1, B2, C = _arrays.finite_matrices(
        A=A, B1=side("B1", B1, n, None), B2=side("B2", B2, n, None), C=side("C", C, None, n)
    )
    # C enters as the cross term of inputs that have no effect, so that C'C is never rounded.
    B = np.hstack([B1, B2, np.zeros(C.T.shape)])
    S = np.hstack([np.zeros(B1.shape), np.zeros(B2.shape), adjoint(C)])
    R = np.diag(np.repeat([-1.0, 1.0, -1.0], [B1.shape[1], B2.shape[1], len(C)]))
    request = pack(False, {"A": A, "B": B, "Q": np.zeros((n, n)), "R": R, "S": S})
    request = request._replace(tol=options.tol or 0.0).changed(
        method=METHODS.index("recursive"), refine=options.refine, max_iter=options.max_iter or 0
    )
    records = _records.solve(request)
    judge(request, records, masking=False)
    return GameSolution(request, records, B1.shape[1], B2.shape[1])

"""SLICOT's routines through slycot, each called so that it answers pyricc's question."""

from typing import Any

import numpy as np

from ..._inputs.arrays import Array

DRIVERS = ("SB02MD", "SB02OD", "SG02AD")


def obstacle(driver: str, problem: dict[str, Array]) -> str | None:
    """Why the driver does not take this problem, if it does not."""
    if any(map(np.iscomplexobj, problem.values())):
        return "complex data"
    if 0 in problem["B"].shape:
        return "no inputs"
    return "has E" if "E" in problem and driver != "SG02AD" else None


def _workspace(size: int) -> int:
    """slycot's default is the least that will do, with which LAPACK cannot work in blocks."""
    return 4 * size**2 + 256 * size + 4160


def run_slicot(driver: str, problem: dict[str, Array], discrete: bool) -> Array:
    """X for the matrices A, B, Q, R and perhaps S and E. A failure is an ArithmeticError, or a
    LinAlgError if R is singular for SB02MD."""
    import slycot

    n, m = problem["B"].shape
    full = {"S": np.zeros((n, m)), "E": np.eye(n)} | problem
    # The drivers overwrite arguments that are in Fortran order.
    A, B, Q, R, S, E = (np.array(full[name], float) for name in "ABQRSE")
    domain, room = "CD"[discrete], _workspace(n + m)
    if driver == "SB02MD":
        for_b, for_s = np.linalg.solve(R, B.T), np.linalg.solve(R, S.T)
        A, G, Q = A - B @ for_s, B @ for_b, Q - S @ for_s
        return slycot.sb02md(n, A, G, Q, domain, hinv="DI"[discrete], sort="S", ldwork=room)[0]
    if driver == "SB02OD":
        return slycot.sb02od(n, m, A, B, Q, R, domain, L=S if S.any() else None, ldwork=room)[0]
    modes = domain, "B", "N", "U", "N", "G", "S", "R"
    return slycot.sg02ad(*modes, n, m, 0, A, E, B, Q, R, S, ldwork=room)[1]


def run_on_model(routine: str, model: tuple[Any, ...]) -> Any:
    """The controllability Gramian, a norm or the Hankel values of (A, B, C, D, discrete)."""
    import slycot

    A, B, C, D = (None if M is None else np.array(M, float) for M in model[:4])
    assert A is not None and B is not None
    (n, m), domain = B.shape, "CD"[model[4]]
    room = _workspace(n + m + (0 if C is None else len(C)))
    if routine == "SB03MD":
        _, _, X, scale, *_ = slycot.sb03md57(A, C=-B @ B.T, dico=domain, trana="T", ldwork=room)
        return X / scale
    if routine == "SB03OD":
        # It wants room for its n x n factor in B.
        wide = np.pad(B, ((0, 0), (0, max(n - m, 0))))
        U, scale, _ = slycot.sb03od(n, m, A, np.zeros((n, n)), wide, domain, trans="T", ldwork=room)
        U = np.triu(U[:n, :n]) / scale
        return U @ U.T
    sizes = n, m, len(model[2])
    if routine == "AB13DD":
        return slycot.ab13dd(domain, "I", "S", "D", *sizes, A, np.eye(n), B, C, D)[0]
    if routine == "AB13BD":
        return slycot.ab13bd(domain, "H", *sizes, A, B, C, D)
    return slycot.ab09ad(domain, "B", "S", *sizes, A, B, C, nr=1, ldwork=room)[-1]

"""python-flint's matrices, used as floating point: the radii of its intervals are dropped."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from flint import acb_mat, arb_mat, ctx
from numpy.typing import NDArray

Array = NDArray[Any]
# A matrix of python-flint.
Precise = Any


class NoSolution(Exception):
    """There is no solution, or none that the highest precision can find."""


def relative_error(X: Any, exact: Any) -> float:
    """In the Frobenius norm. Where `exact` is zero, the norm of X."""
    X, exact = np.asarray(X), np.asarray(exact)
    unit = abs(exact).max(initial=0) or 1.0
    return float(np.linalg.norm(X / unit - exact / unit) / (np.linalg.norm(exact / unit) or 1.0))


# An exact result halfway between two doubles is rounded now up and now down.
_TIE = 2.3e-16


def agreed(
    compute: Callable[[int], Sequence[Array]], precisions: Iterable[int] = (192, 320, 640, 2048)
) -> list[Array]:
    """The results of `compute(bits)`, at rising precision until two runs agree on all of them. One
    that shrinks with the precision is zero."""
    previous = None
    for bits in precisions:
        with ctx.workprec(bits):
            try:
                found = [*compute(bits)]
            except (NoSolution, ZeroDivisionError):
                previous = None
                continue
        if not all(np.isfinite(M).all() for M in found):
            break
        if previous is not None:
            limits = [*map(_limit, previous, found)]
            if all(M is not None for M in limits):
                return limits
        previous = found
    raise NoSolution


def _limit(old: Array, new: Array) -> Any:
    """What a result has converged to, or None if it has not."""
    before, now = abs(old).max(initial=0), abs(new).max(initial=0)
    if now <= 1e-25 * before or before == 0:
        return 0 * new if max(before, now) < 1e-25 else None
    return new if relative_error(old, new) < _TIE else None


class Algebra:
    """Real matrices, or complex ones if any of the arrays is."""

    def __init__(self, *arrays: Any) -> None:
        self.is_complex = any(np.iscomplexobj(array) for array in arrays if array is not None)
        self.kind = acb_mat if self.is_complex else arb_mat

    def matrix(self, array: Any) -> Precise:
        array = np.asarray(array, complex if self.is_complex else float)
        return self.kind(*array.shape, array.ravel().tolist())

    def array(self, matrix: Precise) -> Array:
        convert = complex if self.is_complex else float
        values = np.array([convert(entry.mid()) for entry in matrix.entries()], convert)
        return values.reshape(matrix.nrows(), matrix.ncols())

    def eye(self, n: int) -> Precise:
        return self.matrix(np.eye(n))

    def adjoint(self, matrix: Precise) -> Precise:
        return matrix.transpose().conjugate() if self.is_complex else matrix.transpose()

    def part(self, matrix: Precise, rows: Sequence[int], columns: Sequence[int]) -> Precise:
        return self.kind(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])

    def block(self, blocks: Sequence[Sequence[Precise]]) -> Precise:
        """None is a block of zeros."""
        heights = [max(M.nrows() for M in row if M is not None) for row in blocks]
        widths = [
            max(M.ncols() for M in side if M is not None) for side in zip(*blocks, strict=True)
        ]
        entries = [
            0 if M is None else M[i, j]
            for row, height in zip(blocks, heights, strict=True)
            for i in range(height)
            for M, width in zip(row, widths, strict=True)
            for j in range(width)
        ]
        return self.kind(sum(heights), sum(widths), entries)

    def solve(self, a: Precise, b: Precise) -> Precise:
        return a.mid().solve(b.mid(), algorithm="approx").mid() if a.nrows() else b

    def norm(self, matrix: Precise) -> Any:
        return sum(abs(entry).mid() for entry in matrix.entries())

    def eigenvalues(self, matrix: Precise) -> list[Any]:
        if not matrix.nrows():
            return []
        return [z.mid() for z in acb_mat(matrix.mid()).eig(algorithm="approx", maxiter=10**5)]

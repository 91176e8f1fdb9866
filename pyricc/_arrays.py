"""Turns arguments into matrices, and complex matrices into real ones and back."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._errors import InputError
from ._limits import WORK_PER_ENTRY, require_room

Array = NDArray[Any]
# Whatever numpy.asarray takes, or a SciPy sparse matrix.
Matrix = Any


def as_array(name: str, value: Matrix) -> Any:
    """A numeric array or sparse matrix. Nothing is copied, so a huge one costs nothing yet."""
    if scipy.sparse.issparse(value):
        return value
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; it must hold a number in each")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            if any(entry is None or isinstance(entry, str | bytes) for entry in array.flat):
                raise TypeError
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError, OverflowError):
        found = "None" if value is None else f"a {type(value).__name__} that is not one"
        raise InputError(f"{name} must be a rectangular array of numbers, not {found}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not values of dtype {array.dtype}")
    return array


def is_default(name: str, value: Matrix) -> bool:
    """Whether the argument is None or [], in Python's spelling or MATLAB's."""
    return value is None or as_array(name, value).shape in ((0,), (0, 0), (1, 0))


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"a vector of {shape[0]} {'entry' if shape[0] == 1 else 'entries'}"
    return "x".join(map(str, shape)) or "a scalar"


def square(name: str, value: Matrix) -> Any:
    """A square matrix, or a stack of them, of whatever order it has."""
    array = as_array(name, value)
    if array.shape in ((), (1,), (0,)):
        return array.reshape((math.prod(array.shape),) * 2)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise InputError(f"{name} must be square, but it is {describe(array.shape)}")
    return array


def shaped(name: str, value: Matrix, rows: int | None, columns: int | None, why: str) -> Any:
    """A matrix, or a stack of them, of the given shape; None leaves a dimension free.

    A flat argument is the row or the column that fits.
    """
    array = as_array(name, value)
    fits = [array.shape]
    if array.ndim < 2:
        length = math.prod(array.shape)
        fits = [(length, 1), (1, length)] if length else [(rows or 0, columns or 0)]
    for shape in fits:
        if rows in (None, shape[-2]) and columns in (None, shape[-1]):
            if shape == array.shape:
                return array
            if math.prod(shape) == math.prod(array.shape):
                return array.reshape(shape)
    if rows is None or columns is None:
        wanted = f"have {rows} rows" if columns is None else f"have {columns} columns"
    else:
        wanted = f"be {rows}x{columns}"
    raise InputError(f"{name} must {wanted} {why}, but its shape is {describe(array.shape)}")


def weight(name: str, value: Matrix, order: int, why: str) -> Any:
    """As `shaped` for a square matrix, where a scalar is that multiple of the identity."""
    array = as_array(name, value)
    if array.ndim > 0:
        return shaped(name, array, order, order, why)
    # Every row is a window on one line of zeros, so that no n x n array is made yet.
    line = np.zeros(2 * order + 1, array.dtype)
    line[order] = array
    return np.lib.stride_tricks.sliding_window_view(line, order)[order:0:-1]


def dense(array: Any) -> Array:
    return array.toarray() if scipy.sparse.issparse(array) else array


def in_double(array: Any) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(dense(array), dtype=complex if array.dtype.kind == "c" else float)


def not_finite(name: str, array: Array) -> InputError:
    place = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
    kind = "NaN" if np.isnan(array[place]) else "an infinite value (Inf)"
    return InputError(f"{name} must be finite, but holds {kind} at {list(place)}")


def finite_matrices(**arrays: Any) -> list[Any]:
    """Each argument as one finite matrix in double precision; None stays None."""
    given = {name: array for name, array in arrays.items() if array is not None}
    largest = max(max(array.shape[-2:]) for array in given.values())
    entries = max(math.prod(array.shape) for array in given.values())
    entries *= 4 if any(array.dtype.kind == "c" for array in given.values()) else 1
    require_room(f"a problem of order {largest}", WORK_PER_ENTRY * entries, entries)
    for name, array in given.items():
        if array.ndim > 2:
            raise InputError(f"{name} must be one matrix, but it is {describe(array.shape)}")
        given[name] = in_double(array)
        if not np.isfinite(given[name]).all():
            raise not_finite(name, given[name])
    return [given.get(name) for name in arrays]


def adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def hermitian(matrix: Array) -> Array:
    """A product that is Hermitian but for rounding, made exactly so."""
    return _mean(matrix, adjoint(matrix))


def require_hermitian(name: str, matrix: Array, rounding: float = 2.0**-52) -> None:
    """For a finite matrix that the Fortran does not get to check."""
    gap = abs(matrix / 2 - adjoint(matrix) / 2).max(initial=0)
    if gap > max(1e-12, 16 * len(matrix) * rounding) * abs(matrix).max(initial=0):
        raise InputError(
            f"{name} must be symmetric, but it differs from its transpose by {2 * gap:.3g}"
        )


def embed(matrix: Array) -> Array:
    """[[Re, -Im], [Im, Re]], which turns complex algebra into real algebra."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def unembed(matrix: Array) -> Array:
    """The complex matrix whose embedding is nearest."""
    rows, columns = matrix.shape[-2] // 2, matrix.shape[-1] // 2
    left, right = matrix[..., :columns], matrix[..., columns:]
    result = np.empty((*matrix.shape[:-2], rows, columns), complex)
    with np.errstate(all="ignore"):
        result.real = _mean(left[..., :rows, :], right[..., rows:, :])
        result.imag = _mean(left[..., rows:, :], -right[..., :rows, :])
    return result


def _mean(first: Array, second: Array) -> Array:
    return np.where(first == second, first, first / 2 + second / 2)

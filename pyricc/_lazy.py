"""Stacks that are Dask arrays, solved a chunk at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np

from . import _arrays
from ._errors import InputError
from ._options import Options
from ._request import common_stack, shaped_matrices
from ._riccati import solve_shaped, with_guess
from ._solution import Solution

_SCALARS = {
    "ok": bool,
    "cause": object,
    "error_estimate": float,
    "residual": float,
    "condition": float,
    "iterations": int,
    "method": "U12",
}


class LazySolution:
    """The attributes of a Solution as Dask arrays. Compute them together, so that each chunk is
    solved once."""

    def __init__(self, chunks: Any, n: int, m: int, dtype: type) -> None:
        def attribute(name: str, kind: Any, *core: int) -> Any:
            stack = tuple(range(chunks.ndim))
            new_axes = dict(enumerate(core, chunks.ndim))
            meta = np.empty((0,) * (chunks.ndim + len(core)), kind)
            return da.blockwise(
                _take, (*stack, *new_axes), chunks, stack, new_axes=new_axes, meta=meta, field=name
            )

        self.X = attribute("X", dtype, n, n)
        self.poles = attribute("poles", complex, n)
        self.gain = attribute("gain", dtype, m, n)
        for name, kind in _SCALARS.items():
            setattr(self, name, attribute(name, kind))

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: Any) -> Any:
        return (self.X, self.poles, self.gain)[index]

    def __repr__(self) -> str:
        return f"Lazy solution of a stack of shape {self.X.shape[:-2]}"


def solve_lazily(discrete: bool, given: dict[str, Any], options: Options) -> LazySolution:
    lazy = {name: value for name, value in given.items() if isinstance(value, da.Array)}
    for name, value in lazy.items():
        if np.isnan(value.shape).any():
            raise InputError(f"{name} has chunks of unknown size; call compute_chunk_sizes")
    # Shapes are checked now, on stand-ins that take no memory.
    stand_ins = given | {
        name: np.broadcast_to(np.zeros((), value.dtype), value.shape)
        for name, value in lazy.items()
    }
    x0 = stand_ins.pop("x0")
    matrices = with_guess(shaped_matrices(**stand_ins), x0)
    stack = common_stack(matrices)
    axes = tuple(range(len(stack)))

    arguments: list[Any] = []
    for position, (name, matrix) in enumerate(matrices.items()):
        if name not in lazy:
            array = da.from_array(np.array(_arrays.dense(matrix)), chunks=-1)
        elif lazy[name].ndim == 0:
            array = lazy[name] * np.eye(matrix.shape[-1])
        else:
            array = lazy[name].reshape(matrix.shape)
        array = array.rechunk({array.ndim - 2: -1, array.ndim - 1: -1})
        own = len(stack) + 2 * position
        arguments += [array, (*axes[len(stack) + 2 - array.ndim :], own, own + 1)]
    for axis, length in enumerate(stack):
        arguments += [da.arange(length, chunks=-1), (axis,)]
    chunks = da.blockwise(
        _solve_chunk,
        axes,
        *arguments,
        concatenate=True,
        meta=np.empty((0,) * len(stack), object),
        discrete=discrete,
        names=tuple(matrices),
        options=tuple(options),
    )
    is_complex = any(matrix.dtype.kind == "c" for matrix in matrices.values())
    return LazySolution(chunks, *matrices["B"].shape[-2:], complex if is_complex else float)  # type: ignore[call-arg]


def _solve_chunk(
    *blocks: Any, discrete: bool, names: tuple[str, ...], options: tuple[Any, ...]
) -> Solution:
    offsets = tuple(int(indices[0]) if len(indices) else 0 for indices in blocks[len(names) :])
    matrices = dict(zip(names, map(np.asarray, blocks), strict=False))
    return solve_shaped(discrete, matrices, Options(*options), offsets)


def _take(solution: Solution, field: str) -> Any:
    return np.asarray(getattr(solution, field))

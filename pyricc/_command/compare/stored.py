"""The results that files hold, and how far they are from pyricc's."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..._inputs import arrays
from ..._inputs.arrays import Array
from ..files.choice import Wishes
from ..files.common import STRUCT, Readings, Unreadable, Variables
from .rows import distance

# Z is a factor of X.
RESULTS = "X", "K", "Z"


class Stored(NamedTuple):
    role: str
    name: str
    file: str
    value: Any

    @property
    def is_sure(self) -> bool:
        """A k may be a stiffness, and an x or a z a trajectory."""
        return self.name.rpartition(".")[2] not in ("x", "k", "z")

    @property
    def way_out(self) -> str:
        """Nothing tells an unrelated K from the gain of a plant that has changed size or moved."""
        return f". If it is no result, rename it; --ignore {self.name} leaves out all of that name"


def stored_in(variables: Variables, file: str, wishes: Wishes) -> list[Stored]:
    """In any struct and any letter case, unless --use names another."""
    return [
        Stored(role, name, file, value)
        for role in RESULTS
        for name, value in variables.items()
        if (name == wishes.use[role] if role in wishes.use else _is_spelled(name, role))
        if value is not STRUCT and not wishes.ignores(name)
    ]


def _is_spelled(name: str, role: str) -> bool:
    return name.rpartition(".")[2].upper() == role


def fitted(stored: Stored, stack: tuple[int, ...], n: int, m: int) -> Array:
    """In the shape that its role has in this stack of problems, or else an InputError."""
    if isinstance(stored.value, InputError):
        raise stored.value
    if isinstance(stored.value, Unreadable):
        raise InputError(f"it is {stored.value.what}")
    layouts = [*_layouts(stored)]
    for M in layouts:
        rank = M.shape[-1] if M.ndim > 1 and M.shape[-2] == n else 1
        shape = {"X": (n, n), "K": (m, n), "Z": (n, rank)}[stored.role]
        for whole in (*stack, *shape), shape:
            if np.squeeze(M).shape == tuple(size for size in whole if size != 1):
                return np.broadcast_to(M.reshape(whole), (*stack, *shape))
    wanted = f"of {n} rows" if stored.role == "Z" else arrays.describe((*stack, *shape))
    raise InputError(f"it is {arrays.describe(layouts[0].shape)}, not {wanted}")


def _layouts(stored: Stored) -> Iterator[Array]:
    """Each reading of a table's commas, and each convention for a stack."""
    for value in stored.value if isinstance(stored.value, Readings) else [stored.value]:
        if not isinstance(value, InputError):
            M = arrays.in_double(arrays.as_array(stored.name, value))
            yield from [M, np.moveaxis(M, 2, 0), np.moveaxis(M, 0, 2)] if M.ndim == 3 else [M]


def distance_from(ours: dict[str, Any], role: str, value: Array) -> float | None:
    """`ours` has the gain, and X or Z. A factor is not unique, so it is judged by its X."""
    if role == "K" or not np.isfinite(value).all():
        return distance(value, ours["gain"])
    if role == "Z" and "Z" in ours:
        # In an orthonormal basis of both factors, the two X are small.
        R: Any = np.linalg.qr(np.hstack([value, ours["Z"]]), "r")
        rank = value.shape[1]
        return distance(_squared(R[:, :rank]), _squared(R[:, rank:]))
    X = ours["X"] if "X" in ours else _squared(ours["Z"])
    return distance(_squared(value) if role == "Z" else value, X)


def _squared(Z: Array) -> Array:
    return Z @ arrays.adjoint(Z)

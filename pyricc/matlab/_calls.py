"""MATLAB's way of passing arguments and returning results."""

import numbers
from typing import Any

import numpy as np

from .. import _arrays
from .._arrays import Matrix
from .._errors import InputError, listing


def bind(
    function: str, names: str, known: tuple[str, ...], args: tuple[Any, ...], named: dict[str, Any]
) -> tuple[dict[str, Matrix], set[str]]:
    """The matrices by name, None if left out, and the options that were given, spelled out."""
    matrices = [value for value in args if not isinstance(value, str)]
    order = names.split()
    given = dict(zip(order, matrices, strict=False))
    if len(matrices) > len(order) or any(key in given or key not in order for key in named):
        raise InputError(f"{function} takes {', '.join(order)} and then option strings")
    options = set()
    for text in (value for value in args if isinstance(value, str)):
        matches = [option for option in known if text and option.startswith(text.lower())]
        if not matches:
            raise InputError(
                f"the option {text!r} is unknown: {function} has {listing([*map(repr, known)], 9)}"
            )
        options.add(matches[0])
    return dict.fromkeys(order) | given | named, options


def scalar(name: str, value: Matrix) -> Matrix:
    """MATLAB cannot tell a 1x1 matrix from a scalar."""
    if value is not None and _arrays.as_array(name, value).shape == (1, 1):
        return _arrays.dense(_arrays.as_array(name, value))[0, 0]
    return value


def expand_scalars(given: dict[str, Matrix]) -> dict[str, Matrix]:
    """A scalar Q, R, G or E is that multiple of the identity, and a scalar S fills its matrix."""
    found = {
        name: scalar(name, value) if name in "QRGE" else value for name, value in given.items()
    }
    n = _arrays.square("A", found["A"]).shape[-1]
    if found.get("E") is not None and _arrays.as_array("E", found["E"]).ndim == 0:
        found["E"] = _arrays.weight("E", found["E"], n, "")
    if found.get("S") is not None:
        S = _arrays.as_array("S", found["S"])
        if S.shape in ((), (1, 1)) and not _arrays.dense(S).any():
            found["S"] = None
        elif S.ndim == 0 and not _arrays.is_default("B", found["B"]):
            B = _arrays.shaped("B", found["B"], n, None, f"to match the {n}x{n} A")
            found["S"] = np.broadcast_to(S, B.shape)
    return found


def output_count(nargout: int, most: int) -> int:
    if not (isinstance(nargout, numbers.Integral) and 0 <= nargout <= most):
        raise InputError(f"nargout must be an integer from 1 to {most}, not {nargout!r}")
    return max(1, int(nargout))


def first(count: int, outputs: tuple[Any, ...]) -> Any:
    return outputs[:count] if count > 1 else outputs[0]

"""How a `Solution` is stored, and how those of earlier releases are read.

The state has plain values only, each under its name. So a pickle depends neither on the package's
files nor on the order of any fields, and a field that comes later takes its default.
"""

from typing import Any

import numpy as np

from .._errors import InputError
from .._inputs.arrays import Array
from .._inputs.request import MEMBERS, Fields, Request
from .._vocabulary import SCHEMAS, RiccatiHeader, Verdict
from . import records

_FORMAT = 3
# Up to format 2, a record was these numbers, the poles, X and K.
_OLD_HEADER = "status argument method iterations error rcond_u11 asymmetry verdict limbs kept"


def state_of(request: Request, found: Array) -> dict[str, Any]:
    fields = request.fields
    return {
        "format": _FORMAT,
        "fields": {name: getattr(fields, name) for name in SCHEMAS[fields.equation].options},
        "packed": request.packed,
        "stack": request.stack,
        "records": _by_name(fields, found),
    }


def restored(state: dict[str, Any]) -> tuple[Request, Array]:
    """The request and the records, from a state of any format."""
    if state["format"] > _FORMAT:
        raise InputError("the result was stored by a later release of pyricc; upgrade to read it")
    fields = Fields(**{name: value for name, value in state["fields"].items() if name in MEMBERS})
    named = state["records"]
    if state["format"] < 3:
        named = _from_old_layout(fields, named)
    if state["format"] < 2:
        # It had two flags where the verdict and the limbs are.
        named["verdict"] = np.where(named["verdict"], Verdict.MARGINAL, Verdict.CERTIFIED)
        named["limbs"] = records.USUAL_LIMBS * (1 + named["limbs"])
        if fields.embedded:
            # They were in another order, and are found again.
            named["poles"] = np.nan
    found = np.zeros((len(named["status"]), fields.layout.width))
    # What is not named is zero, and a name that records no longer have is ignored.
    for name, view in _by_name(fields, found).items():
        view[...] = named.get(name, 0)
    return Request(fields, state["packed"], state["stack"]), found


def _by_name(fields: Fields, found: Array) -> dict[str, Array]:
    """Every number of the header and every array of the records, as views."""
    header = dict(zip(RiccatiHeader.NAMES, found.T, strict=False))
    return header | {name: fields.layout.view(found, name) for name in fields.layout.starts}


def _from_old_layout(fields: Fields, old: Array) -> dict[str, Any]:
    n, m, names = fields.n, fields.m, _OLD_HEADER.split()
    header, poles, X, K = np.split(old, len(names) + np.array([0, 2 * n, n * (2 + n)]), axis=1)
    named = dict(zip(names, header.T, strict=True))
    # A solved problem had the error of its gain in the place of the argument to blame.
    is_solved = named["status"] == 0
    named["gain_error"] = named["argument"] * is_solved
    named["argument"] = named["argument"] * ~is_solved
    # Poles that were left to be found had their loss as the second number.
    named["pole_loss"] = np.nan_to_num(poles[:, 1]) * np.isnan(poles[:, 0]) if n else 0
    return named | {
        "poles": poles.reshape(len(old), n, 2),
        "X": X.reshape(len(old), n, n),
        "K": K.reshape(len(old), m, n),
    }

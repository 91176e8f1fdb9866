"""Which modes lie on the stability boundary, and how a message names them."""

import numpy as np

from ._arrays import Array
from ._errors import listing, show
from ._request import Request
from ._spectra import boundary_distance, eigenvalues
from ._structure import weakest_direction


def on_boundary(values: Array, request: Request, beside: Array | None = None) -> Array:
    """Rounding splits a double eigenvalue on the boundary by about 1e-8 of its own size."""
    if request.fields.discrete:
        return boundary_distance(values, True) <= 1e-7
    with np.errstate(all="ignore"):
        if beside is None:
            scale = 1e-8 * pace(request)
        else:
            scale = 1e-14 * abs(beside[abs(beside) < 1e300]).max(initial=0)
        return boundary_distance(values, False) <= np.maximum(1e-7 * abs(values), scale)


def pace(request: Request) -> float:
    """How fast the open loop is."""
    data = request.matrices()
    rates = eigenvalues(data["A"], data["E"]) if request.fields.has_e else data["A"]
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(abs(rates), posinf=0).max())


def name_modes(
    kind: str,
    modes: Array,
    A: Array,
    B: Array,
    E: Array | None,
    request: Request,
    flip: bool = False,
) -> str:
    vector = abs(weakest_direction(A, B, E, modes[0].conjugate() if flip else modes[0])[1])
    states = [str(i) for i in np.flatnonzero(vector >= 0.4 * vector.max())]
    where = f"mostly state{'s' if len(states) > 1 else ''} {listing(states, 6)}"
    if kind == "undamped" and not request.fields.discrete:
        modes = 1j * np.nan_to_num(modes.imag) * (abs(modes.imag) > 1e-7 * pace(request))
    first, *others = distinct(modes, request)
    also = (
        f", like {'those' if len(others) > 1 else 'that'} at {listing(others)}," if others else ""
    )
    return f"the {kind} mode at {first} ({where}){also}"


def distinct(modes: Array, request: Request) -> list[str]:
    if request.fields.embedded:
        return list(dict.fromkeys(map(show, modes)))
    upper = (show(complex(mode.real, abs(mode.imag))) for mode in modes)
    return list(dict.fromkeys(_plus_minus(text) for text in upper))


def _plus_minus(text: str) -> str:
    if not text.endswith("j"):
        return text
    for at in range(len(text) - 1, 0, -1):
        if text[at] == "+" and text[at - 1] != "e":
            return f"{text[:at]} +/- {text[at + 1 :]}"
    return f"+/-{text}"

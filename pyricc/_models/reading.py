"""The one way from a user's model to matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError, out_of_range
from .._inputs.arrays import Array, as_array, is_default
from .._inputs.signatures import Default, Signature, Slot
from .._results.modes import require_invertible
from .._vocabulary import Mode
from .connections import static, without_e
from .realizations import realized
from .systems import (
    NO_NAMES,
    Model,
    Names,
    System,
    as_system,
    is_model,
    is_sampled,
    is_state_space,
    is_transfer_function,
    step_of,
    unfit_tuple,
)

MATRICES = Signature(
    Slot("A", "nn"),
    Slot("B", "nm", Default.EMPTY),
    Slot("C", "pn", Default.EMPTY),
    Slot("D", "pm", Default.ZERO, Mode.FILL),
    Slot("E", "nn", Default.ABSENT),
)
_new = tuple.__new__


def unchecked_model(system: System, name: str = "sys", keeps_dummies: bool = False) -> Model:
    """With the matrices of a state-space model as they were given, for `MATRICES` to read."""
    if type(system) is tuple and type(system[0] if system else None) is np.ndarray:
        # The way below would take as long as a small norm.
        A, count = system[0], len(system)
        dt: Any = system[4] if count == 5 else 0 if count == 4 else None
        if A.ndim == 2 and A.size and type(dt) in (int, float) and 0 <= dt < 1e308:
            return _new(Model, (A, system[1], system[2], system[3], None, dt, NO_NAMES, None))
    if type(system) is Model:
        return system
    if type(system) is tuple and len(system) == 3 and all(map(np.isscalar, system)):
        system = (*system, 0)
    if type(system := as_system(system)) is tuple:
        raise unfit_tuple(name, system)
    if not is_model(system):
        raise InputError(
            f"{name} must be a state-space model or a transfer function of python-control or "
            f"scipy.signal, or a tuple (A, B, C, D), not a {type(system).__name__}"
        )
    if is_transfer_function(system) or not is_state_space(system, name):
        model, derivatives = realized(system, name)
        if derivatives:
            raise InputError(
                f"{name} is improper: the degree of a numerator exceeds that of its denominator by "
                f"{len(derivatives)}. Add poles beyond the frequencies that matter"
            )
        return model
    D: Any = getattr(system, "D", None)
    A, B, C = system.A, system.B, system.C
    if not keeps_dummies and (own := own_states(system)) is not None:
        A, B, C = A[own][:, own], B[own], C[:, own]
    if getattr(A, "size", None) == 0 or (type(A) is list and is_default("A", A)):
        for letter, M in ("B", B), ("C", C):
            if not is_default(letter, M) and as_array(letter, M).size:
                raise InputError(f"{letter} must be empty, since the A of {name} is")
        A, B, C = static(Signature(Slot("D", "pm", Default.EMPTY)).matrices(D)[0])[:3]
    return Model(A, B, C, D, getattr(system, "E", None), step_of(system))


def own_states(system: System) -> Array | None:
    """Which states are no dummies, or None if all. scipy.signal gives a gain an integrator that is
    connected to nothing, and its sums and products inherit that."""
    if not hasattr(system, "to_ss") or hasattr(system, "isdtime") or not hasattr(system, "A"):
        return None
    A = system.A
    if A.diagonal().all() or is_sampled(system):
        return None
    own = A.any(axis=0) | A.any(axis=1) | system.B.any(axis=1) | system.C.any(axis=0)
    return None if own.all() else own


def read_model(system: System, name: str = "sys", keeps_dummies: bool = False) -> Model:
    """Of a state-space model or a transfer function."""
    model = unchecked_model(system, name, keeps_dummies)
    names = Names(*(getattr(system, f"{kind}_labels", ()) for kind in ("input", "output", "state")))
    return Model._make([*MATRICES.matrices(*model[:5]), model.step, names, model.rest])


def read_states(system: System, name: str = "sys") -> Model:
    """For a result that refers to the states, which a transfer function does not settle."""
    is_state_space(as_system(system), name)
    return read_model(system, name, keeps_dummies=True)


def explicit(model: Model, name: str) -> Model:
    """With E eliminated."""
    if model.E is None:
        return model
    require_invertible(model.E)
    model = without_e(model)
    if not (np.isfinite(model.A).all() and np.isfinite(model.B).all()):
        raise out_of_range(name)
    return model

"""The models of python-control and scipy.signal, and tuples of matrices. They are known by their
attributes, so that neither package is imported."""

from __future__ import annotations

import copy
import math
import re
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, out_of_range
from .._inputs.arrays import Array, Matrix, is_default
from .._inputs.options import is_real

# A transfer function, a tuple, or an object with A, B, C, D and dt, and perhaps E.
System = Any


class Names(NamedTuple):
    """Those of the signals, if the model has any."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    states: Sequence[str] = ()


NO_NAMES = Names()


class _Matrices(NamedTuple):
    """A model that was given as a tuple."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix = None
    dt: Any = 0


class Model(NamedTuple):
    """E x' = Ax + Bu, y = Cx + Du. `step` is 0 in continuous time, and 1 if it is unspecified. If
    the matrices were computed, `rest` has what rounding has taken from [A B; C D]."""

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array | None
    step: float
    names: Names = NO_NAMES
    rest: Array | None = None

    @property
    def discrete(self) -> bool:
        return self.step != 0

    @property
    def is_complex(self) -> bool:
        return any(M is not None and M.dtype.kind == "c" for M in self[:5])

    def twofold(self) -> Array:
        """[A B; C D] and its rest, along a first axis."""
        n, (p, m) = len(self.A), self.D.shape
        whole = np.zeros((2, n + p, n + m), complex if self.is_complex else float)
        whole[0, :n, :n], whole[0, :n, n:], whole[0, n:, :n], whole[0, n:, n:] = self[:4]
        if self.rest is not None:
            whole[1] = self.rest
        return whole

    @staticmethod
    def of(whole: Array, n: int, step: float) -> Model:
        """With n states, from [A B; C D] alone or as `twofold` has it."""
        whole, rest = whole if whole.ndim == 3 else (whole, None)
        blocks = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
        return Model(*blocks, None, step, rest=rest if rest is not None and rest.any() else None)


def suffixed(names: Sequence[str], suffix: str) -> list[str]:
    """An index stays at the end, as in y_ref[0]."""
    return [re.sub(r"(\[\d+\])?$", rf"_{suffix}\1", name, count=1) for name in names]


def as_system(value: Any) -> Any:
    """A tuple (A, B, C[, D[, dt]]) gets the attributes of a model. The rows of a matrix do not."""
    if type(value) is not tuple or len(value) not in (3, 4, 5):
        return value
    axes = [_axes(member) for member in value]
    if axes[1:3] == [1, 0] and (len(value) == 3 or (axes == [1, 1, 0, 0] and value[3] != 0)):
        raise unfit_tuple("sys", value)
    if len(value) == 3:
        return _Matrices(*value) if axes[0] == 2 else value
    if axes[0] == 1 and len(value[0]) > 1:
        return value
    dt = value[4] if value[4:] else 0
    if dt is None or (is_real(dt) and (0 <= dt < 1e308 or dt == -1)):
        return _Matrices(*value)
    if np.ndim(dt) == 0:
        raise InputError(f"dt, the last member of sys, must be a sample time, not {dt!r}")
    return value


def _axes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + _axes(value[0]) if value else 1
    return int(getattr(value, "ndim", 0))


def unfit_tuple(name: str, value: tuple[Any, ...]) -> InputError:
    return InputError(
        f"a tuple for {name} must hold the matrices (A, B, C), (A, B, C, D) or (A, B, C, D, dt), "
        f"which its {len(value)} members are not. SciPy's (num, den) and (zeros, poles, gain) are "
        "models as scipy.signal.lti(*members), and with a sample time as "
        "scipy.signal.dlti(*members[:-1], dt=members[-1])"
    )


def is_model(value: Any) -> bool:
    """Of any form. A series of pandas has a `dt` too."""
    return hasattr(value, "dt") and not hasattr(value, "dtype")


def is_transfer_function(system: System) -> bool:
    return not hasattr(system, "A") and (hasattr(system, "den") or hasattr(system, "zeros"))


def is_state_space(value: Any, name: str = "sys") -> bool:
    """False for what is no model at all. A model without states is refused."""
    if not is_model(value):
        return False
    if hasattr(value, "A") and hasattr(value, "B") and hasattr(value, "C"):
        return True
    advice = "fit a linear model to it first"
    if is_transfer_function(value):
        advice = "its method to_ss() gives one"
    elif hasattr(value, "linearize") and not hasattr(value, "omega"):
        advice = "its method linearize() gives one"
    raise InputError(f"{name} must be a state-space model, not a {type(value).__name__}; {advice}")


def is_sampled(system: System) -> bool | None:
    """None for python-control's unspecified time base. scipy.signal tells by the class."""
    if system.dt is not None:
        return bool(system.dt)
    if hasattr(system, "isdtime"):
        return None
    return any(kind.__name__ == "dlti" for kind in type(system).__mro__)


def step_of(system: System) -> float:
    return abs(float(system.dt or 1)) if is_sampled(system) else 0.0


def common_dt(plant: System, others: dict[str, System]) -> float | None:
    """The sample time of connected models, if the plant leaves it open and another has one."""
    systems = {name: as_system(each) for name, each in ({"the plant": plant} | others).items()}
    settled: dict[str, System] = {}
    for name, system in systems.items():
        if is_sampled(system) is None:
            continue
        for other, known in settled.items():
            if is_sampled(system) != is_sampled(known) or not (
                _is_open(system) or _is_open(known) or math.isclose(step_of(system), step_of(known))
            ):
                raise InputError(f"{name} has {_time(system)}, but {other} has {_time(known)}")
        settled[name] = system
    first = systems["the plant"]
    chosen: Any = min(settled.values(), key=_is_open, default=first)
    return None if chosen is first else chosen.dt


def _is_open(system: System) -> bool:
    return bool(is_sampled(system) and (system.dt is True or system.dt in (None, -1)))


def _time(system: System) -> str:
    if not is_sampled(system):
        return "continuous time"
    return "discrete time" if _is_open(system) else f"the sample time {step_of(system):.12g}"


def model_like(system: System, model: Model, dt: float | None = None) -> System:
    """The model in the class of `system`, or for a transfer function in the state-space class of
    its package, and with its time base unless `dt` is another."""
    A, B, C, D, E = model[:5]
    if E is not None:
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    A, B, C, D = A.copy(), B.copy(), C.copy(), D.copy()
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise out_of_range("the model")
    return in_class_of(system, Model(A, B, C, D, E, model.step, model.names), dt)


def in_class_of(system: System, model: Model, dt: float | None = None) -> System:
    """The same for finite matrices that nothing else holds, with E eliminated."""
    if type(system) is tuple:
        return model[:4] + (system[4:] if dt is None else (dt,))
    A, B, C, D = model[:4]
    # An interconnection is a subclass that cannot be made from matrices.
    kind = next(
        (base for base in type(system).__mro__ if base.__name__ == "StateSpace"), type(system)
    )
    if is_transfer_function(system):
        kind = sys.modules["control" if hasattr(system, "isdtime") else "scipy.signal"].StateSpace
    if hasattr(system, "isdtime"):
        sizes = *D.shape[::-1], len(A)
        names = zip(Names._fields, model.names, sizes, strict=True)
        named = {what: list(labels) for what, labels, size in names if len({*labels}) == size > 0}
        return kind(A, B, C, D, system.dt if dt is None else dt, **named)
    if hasattr(system, "to_ss"):
        # SciPy's StateSpace takes no dt=None, though its dlti does.
        dt = dt or system.dt or is_sampled(system)
        return kind(A, B, C, D, dt=dt) if dt else kind(A, B, C, D)
    changed = {"A": A, "B": B, "C": C, "D": D} | ({} if dt is None else {"dt": dt})
    changed |= {} if is_default("E", getattr(system, "E", None)) else {"E": np.eye(len(A))}
    if hasattr(system, "_replace"):
        return system._replace(**changed)
    twin = copy.copy(system)
    vars(twin).update(changed)
    return twin

"""MATLAB's ss objects, through the library mat-io.

Their data lie in a second file within the file, on which SciPy's parser can crash if it is damaged.
So this module is run as a script, in a process of its own, which writes what it finds as an .npz.
The library is asked for raw properties: it builds no objects and runs nothing from the file.
"""

import importlib.util
import io
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_DEEPEST = 8
# Seconds to start, and for each byte of the file.
_TIMEOUT = 60, 1e-6


def read_models(path: Path) -> dict[str, Any]:
    """The fields A, B, C, D, E and Ts of each ss object, as in "sys.A". Text stands for a model
    that cannot be used, and says why. Raises ValueError if none can be read."""
    if importlib.util.find_spec("matio") is None:
        raise ValueError(
            "reading MATLAB's objects needs the package mat-io (pyricc's extra mat, on Python 3.11 "
            "or later); install that, or save the matrices of ssdata(sys)"
        )
    seconds = _TIMEOUT[0] + _TIMEOUT[1] * path.stat().st_size
    try:
        command = [sys.executable, "-P", __file__, str(path.absolute())]
        done = subprocess.run(command, capture_output=True, timeout=seconds, check=True)
    except subprocess.SubprocessError:
        raise ValueError(
            "its MATLAB objects are damaged; save the matrices of ssdata(sys)"
        ) from None
    return dict(np.load(io.BytesIO(done.stdout), allow_pickle=False))


def _members(value: Any) -> dict[str, Any]:
    """The properties of one object, or the fields of one struct."""
    if isinstance(getattr(value, "properties", None), dict):
        return dict(value.properties)
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value[name].flat[0] for name in value.dtype.names}
    return {}


def _member(value: Any, *names: str) -> Any:
    """The first of those members, in any case of letters, or None."""
    members = {name.lower(): member for name, member in _members(value).items()}
    return next((members[name] for name in names if name in members), None)


def _numbers(value: Any, *names: str) -> Any:
    member = _member(value, *names)
    member = member.toarray() if hasattr(member, "toarray") else member
    return member if isinstance(member, np.ndarray) and member.dtype.kind in "biufc" else None


def _model(value: Any) -> dict[str, Any] | str:
    """Only the places where MATLAB keeps the model are read. Its other properties, such as groups
    and grids, have fields that the user names."""
    # Older releases hold the matrices in the object itself, and the rest in its parent.
    data, parent = _member(value, "data_", "ltidata"), _member(value, "lti")
    data = value if data is None else data
    found = {role: _numbers(data, role.lower()) for role in "ABCDE"}
    if found["A"] is None or found["B"] is None:
        return "an array of models; save one of them"
    delay = _member(data, "delay")
    times = [_numbers(delay, name) for name in ("input", "output", "io")]
    times += [_numbers(parent, f"{name}delay") for name in ("input", "output", "io")]
    # An internal delay adds a channel to B and C, even if it is zero.
    internal = _numbers(delay, "internal")
    if any(np.any(each) for each in times) or (internal is not None and internal.size):
        return (
            "a model with time delays, which A and B leave out; save pade(sys), or in discrete "
            "time absorbDelay(sys)"
        )
    steps = (_numbers(holder, "ts", "tsam") for holder in (data, parent, value))
    found["Ts"] = next((step for step in steps if step is not None), None)
    return {role: M for role, M in found.items() if M is not None and (M.size or role in "AB")}


def _models(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        kind = getattr(value, "classname", None)
        if kind in ("tf", "zpk"):
            yield prefix + name, f"a {kind} object; save ss({prefix}{name})"
        elif kind == "ss":
            model = _model(value)
            if isinstance(model, str):
                yield prefix + name, model
            else:
                yield from ((f"{prefix}{name}.{role}", M) for role, M in model.items())
        elif kind is None and prefix.count(".") < _DEEPEST:
            yield from _models(_members(value), f"{prefix}{name}.")


if __name__ == "__main__":
    import matio

    _archive = io.BytesIO()
    np.savez(_archive, **dict(_models(matio.load_from_mat(sys.argv[1], raw_data=True))))
    sys.stdout.buffer.write(_archive.getvalue())

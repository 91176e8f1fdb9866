"""Tells the format of each file by its content, and gathers the variables of all."""

import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.sparse

from ..._errors import InputError
from ..._fortran.limits import require_room
from .choice import Wishes, are_equal
from .common import MATLAB_OBJECT, STRUCT, Unreadable, Variables, Wanted, decoded, truncated
from .hdf5 import read_mat73
from .json_text import read_json
from .market import read_market
from .mat import read_mat4, read_mat5
from .names import variable_names
from .npz import read_npy, read_npz
from .objects import read_models
from .octave import read_octave
from .tables import Dialect, read_table
from .xlsx import read_xlsx

_HDF5 = b"\x89HDF"
_OTHER_FORMATS = {
    b"Octave-1-": "in Octave's binary format; save it with -text or -v7",
    b"\x1f\x8b": "compressed by gzip; unpack it first",
    _HDF5: "an HDF5 file that is not MATLAB's version 7.3; save it with -v7",
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or has a password; save it as a plain .xlsx",
    b"\x80": "a Python pickle, which is never opened; save its matrices with numpy.savez",
}
_SCRIPTS = {
    ".m": "save('plant.mat', 'A', 'B', 'Q', 'R', '-v7') in MATLAB or Octave",
    ".py": "numpy.savez('plant.npz', A=A, B=B, Q=Q, R=R)",
}
# The first four bytes of a version 4 file are a number below this.
_MAT4_TYPES = 1053


class FileError(InputError):
    """A fault of one file, which the message does not name."""

    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message)
        self.path = path


def read_files(paths: Sequence[Path], wishes: Wishes, own_name: str = "") -> Variables:
    """A stack comes back with its matrices in the last two dimensions. MATLAB's objects are opened
    if an option names them, or if there is no other model. A lone matrix is called `own_name`, or
    else after its file."""
    found: Variables = {}
    homes: dict[str, Path] = {}
    dialect, named = Dialect(wishes.separator), [*wishes.use.values(), *wishes.ignore]
    for path, called in variable_names(paths, named).items():
        try:
            variables = _read(path, own_name or called, wishes.wants, dialect)
        except InputError as error:
            raise FileError(str(error), path) from None
        for name, value in variables.items():
            if name in found and value is not None and not are_equal(found[name], value):
                value = InputError(f"{name} is in both {homes[name]} and {path}; pass one of them")
            found[name], homes[name] = value, path
    objects = [name for name, value in found.items() if value is MATLAB_OBJECT]
    if _has_model(found):
        objects = [name for name in objects if any(f"{n}.".startswith(f"{name}.") for n in named)]
    for path in dict.fromkeys(homes[name] for name in objects):
        found |= _opened(path, [name for name in objects if homes[name] == path])
    return found


def _has_model(variables: Variables) -> bool:
    """Scalars named a and b do not count."""
    fields = [(name.rpartition(".")[2], value) for name, value in variables.items()]
    has_a = any(f == "A" or (f == "a" and getattr(v, "shape", ()) != (1, 1)) for f, v in fields)
    return has_a and any(field in ("B", "b") for field, _ in fields)


def _opened(path: Path, names: list[str]) -> Variables:
    """Each ss object among these becomes a struct."""
    try:
        models = read_models(path)
    except ValueError as error:
        return dict.fromkeys(names, MATLAB_OBJECT._replace(advice=str(error)))
    found: Variables = {}
    for name, value in models.items():
        if name in names:
            found[name] = Unreadable(*str(value).split("; "))
        elif (owner := name.rpartition(".")[0]) in names:
            found |= {owner: STRUCT, name: value}
    return found


def _read(path: Path, name: str, wanted: Wanted, dialect: Dialect) -> Variables:
    try:
        if path.exists() and not path.is_file():
            raise InputError("it is not a regular file")
        file = path.open("rb")
    except OSError as error:
        raise InputError(error.strerror or "it cannot be opened") from None
    with file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            variables = _by_format(file, path, name, wanted, dialect)
            for value in variables.values():
                if scipy.sparse.issparse(value) and hasattr(value, "check_format"):
                    value.check_format()
        except InputError:
            raise
        # The libraries raise a dozen kinds of exception on a damaged file.
        except Exception as error:
            detail = " ".join(str(error).split()) or type(error).__name__
            raise InputError(f"the file is truncated or damaged ({detail:.120})") from None
    return variables


def _by_format(
    file: BinaryIO, path: Path, name: str, wanted: Wanted, dialect: Dialect
) -> Variables:
    head = file.read(1024)
    file.seek(0)
    if not head:
        raise InputError("the file is empty")
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        if not zipfile.is_zipfile(file):
            raise truncated("before the archive's directory")
        with zipfile.ZipFile(file) as archive:
            if "mimetype" in archive.namelist():
                raise InputError("it is an OpenDocument file; save it as .xlsx")
            if "[Content_Types].xml" not in archive.namelist():
                return read_npz(archive, name, wanted)
            require_room("reading this workbook", sum(part.file_size for part in archive.filelist))
        return read_xlsx(file, name, wanted)
    if head.startswith(b"\x93NUMPY"):
        return {name: read_npy(file, name, path.stat().st_size)}
    if head[512:].startswith(_HDF5) or head.startswith(b"MATLAB 7.3"):
        return _stacks_first(read_mat73(file, wanted))
    if head.startswith(b"MATLAB 5") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return _stacks_first(read_mat5(file, wanted))
    for signature, what in _OTHER_FORMATS.items():
        if head.startswith(signature):
            raise InputError(f"it is {what}")
    types = [int.from_bytes(head[:4], order) for order in ("little", "big")]
    if b"\0\0" in head[:4] and min(types) < _MAT4_TYPES:
        return read_mat4(file, wanted)
    if "\0" in decoded(head):
        raise InputError("it is not a .mat file, nor in another format that can be read")
    require_room("reading this much text", 2 * path.stat().st_size)
    return _from_text(file.read(), path, name, wanted, dialect)


def _from_text(data: bytes, path: Path, name: str, wanted: Wanted, dialect: Dialect) -> Variables:
    text, suffix = decoded(data).lstrip(), path.suffix.lower()
    if text[:14].lower() == "%%matrixmarket" or suffix == ".mtx":
        return {name: read_market(text, name)}
    if text.startswith(("#", "%")) and re.search(r"^[ \t]*[#%][ \t]*type[ \t]*:", text, re.M):
        return _stacks_first(read_octave(data, wanted))
    if suffix == ".json" or (text.startswith(("{", "[")) and suffix not in _SCRIPTS):
        return read_json(text, name, wanted)
    if suffix in _SCRIPTS or re.search(r"^[ \t]*\w+[ \t]*=[ \t]*\[", text, re.M):
        raise InputError(
            "it is a script, which is never run. Run it yourself, and then save its matrices: "
            + _SCRIPTS.get(suffix, _SCRIPTS[".m"])
        )
    return {name: read_table(decoded(data), dialect)}


def _stacks_first(variables: Variables) -> Variables:
    return {
        name: np.moveaxis(value, (0, 1), (-2, -1)) if getattr(value, "ndim", 0) > 2 else value
        for name, value in variables.items()
    }

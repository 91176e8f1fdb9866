"""MATLAB's files of version 7.3, through h5py."""

import re
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from ..._errors import InputError
from .common import (
    MATLAB_OBJECT,
    STRUCT,
    Unreadable,
    Variables,
    Wanted,
    require_declared_size,
    unless_too_large,
)

_ARRAYS = re.compile("double|single|logical|u?int(8|16|32|64)|char")
_OTHERS = {"struct": STRUCT, "cell": Unreadable("a cell array")}


def read_mat73(file: BinaryIO, wanted: Wanted) -> Variables:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "a version 7.3 file needs the package h5py; install that, or save with -v7"
        ) from None
    found: Variables = {}
    opened = set()

    def visit(group: Any, prefix: str) -> None:
        opened.add(group)
        for key in group:
            # A link could lead into another file.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            name, node = prefix + key, group[key]
            is_group = isinstance(node, h5py.Group)
            usual = "struct" if is_group else "cell" if node.dtype.hasobject else "double"
            kind = node.attrs.get("MATLAB_class", usual)
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if not _ARRAYS.fullmatch(str(kind)):
                found[name] = _OTHERS.get(kind, MATLAB_OBJECT)
                if kind == "struct" and is_group and node not in opened:
                    visit(node, f"{name}.")
            elif wanted(name):
                found[name] = unless_too_large(_text if kind == "char" else _matrix, name, node)
            else:
                found[name] = None

    with h5py.File(file, "r") as root:
        visit(root, "")
    return found


def _text(name: str, node: Any) -> Any:
    return np.array("".join(map(chr, _numbers(name, node).ravel())))


def _matrix(name: str, node: Any) -> Any:
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        require_declared_size(name, shape, is_sparse=True)
        if "data" not in node:
            return scipy.sparse.csc_array(shape)
        data, rows, starts = (_numbers(name, node[part]) for part in ("data", "ir", "jc"))
        return scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape=shape)
    if node.attrs.get("MATLAB_empty"):
        shape = _numbers(name, node).ravel().tolist()
        require_declared_size(name, shape)
        return np.zeros(shape)
    return _numbers(name, node).T


def _numbers(name: str, dataset: Any) -> Any:
    require_declared_size(name, dataset.shape[::-1])
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{name} is stored in another file")
    values = np.asarray(dataset)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values

"""MATLAB files of version 7.3, which are HDF5 files.

A struct is a group, and anything else a dataset with its class in the attribute MATLAB_class. A cell array holds
references to other datasets. Sizes are checked before data is read, and no link to another file is followed.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from orblocks.errors import ModelError, require
from orblocks.files.formats.checks import require_size_limit
from orblocks.files.formats.nodes import Node, array_of, unpacked, unpadded
from orblocks.hints import Array

Item: TypeAlias = Any
"""A group or a dataset of h5py, which is optional and has no types."""

_NUMERIC_CLASS = re.compile(r"|double|single|logical|canonical empty|u?int\d+")
_OPAQUE_DECODING = 3  # the value of MATLAB_object_decode for today's objects


def read(path: Path) -> dict[str, Node]:
    """Return the variables. Call this through `isolated`."""
    with require("h5py", "hdf5", "a MATLAB v7.3 file").File(path, "r") as file:
        _require_self_contained(file)
        return {name: unpacked(name, node) for name, node in _members(file).items()}


def _members(group: Item) -> dict[str, Node]:
    """The variables or fields. Left out are #refs# and #subsystem#, which hold the contents of cells and objects."""
    return {name: _node(item) for name, item in group.items() if not name.startswith("#")}


def _node(item: Item) -> Node:
    is_group = hasattr(item, "keys")
    kind = item.attrs.get("MATLAB_class", "struct" if is_group else "")
    kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        return Node("numbers", shape, partial(_sparse, item, shape))
    if item.attrs.get("MATLAB_empty"):
        return Node.holding("text", [], (0, 0)) if kind == "char" else Node.holding("numbers", np.zeros((0, 0)), (0, 0))
    if is_group and item.attrs.get("MATLAB_object_decode") != _OPAQUE_DECODING:
        return Node(kind, (1, 1), partial(_members, item))
    if is_group or not (kind in ("char", "cell") or _NUMERIC_CLASS.fullmatch(kind)):
        return Node(kind, (1, 1), dict, opaque=True)
    shape = item.shape[::-1]  # MATLAB stores columns first
    if kind == "char":
        return Node("text", shape, partial(_text, item))
    if item.dtype.kind == "O":
        return Node("cell", shape, lambda: array_of([_node(item.file[at]) for at in _data(item).flat], shape))
    return Node("numbers", shape, lambda: _data(item).T)


def _sparse(parts: Item, shape: tuple[int, int]) -> object:
    if "data" not in parts:
        return scipy.sparse.coo_array(shape)
    return scipy.sparse.csc_array(tuple(_data(parts[part]).ravel() for part in ("data", "ir", "jc")), shape=shape)


def _text(item: Item) -> list[str]:
    rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(_data(item).T)]
    return unpadded(rows)


def _data(item: Item) -> Array:
    data = np.asarray(item[()])
    return data["real"] + 1j * data["imag"] if data.dtype.names else data


def _require_self_contained(file: Item) -> None:
    """Refuse a file that refers to another, or that is over the size limit as a whole."""
    items, total = [file], 0
    file.visititems(lambda _, item: items.append(item))
    for item in items:
        if not hasattr(item, "keys"):
            if item.external or item.is_virtual:
                raise ModelError(f"{item.name} is stored in another file, which MATLAB never does")
            total += item.size * item.dtype.itemsize
        elif any(type(item.get(name, getlink=True)).__name__ != "HardLink" for name in item):
            raise ModelError(f"{item.name} has a link that may lead to another file, which MATLAB never writes")
    require_size_limit("the file", total)

"""MATLAB files of versions 5 to 7, which scipy reads in the child process.

The file is split into one file for each variable, so that a large one is unpacked only if it is asked for.
"""

import io
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from orblocks.errors import ModelError
from orblocks.files.formats.isolation import isolated
from orblocks.files.formats.nodes import Node, node_of, unpacked
from orblocks.files.formats.size_limits import require_size_limit

_NUMBERS = ("double", "single", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_KINDS = {"char": "text", **dict.fromkeys((*_NUMBERS, "logical", "sparse"), "numbers")}
_FEW_ENTRIES = 1000  # these are read at once, which costs less than asking the child again
_HEADER_BYTES = 128  # they end with the byte order; then come a variable's type and its length, in 4 bytes each


def read(path: Path) -> dict[str, Node]:
    """Return the variables. Their sizes are checked from their headers."""
    nodes, size = {}, 0
    for name, node in isolated(_outlines, path):
        if name in nodes:
            raise ModelError(f"it is damaged: it has two variables called {name:.63}")
        if node.kind in _NUMBERS:
            size += np.dtype(node.kind).itemsize * math.prod(node.shape)
        nodes[name] = replace(node, kind=_KINDS.get(node.kind, node.kind))
    require_size_limit("the file", size)
    return nodes


def _outlines(path: Path) -> list[tuple[str, Node]]:
    """In the child: the name and the node of each variable, whose kind is still MATLAB's class."""
    with path.open("rb") as stream:
        parts = scipy.io.matlab.varmats_from_mat(stream)
    # The array without a name holds the properties of the opaque objects.
    return [_outline(name, part.getvalue()) for name, part in parts if name]


def _outline(name: str, data: bytes) -> tuple[str, Node]:
    length = int.from_bytes(data[_HEADER_BYTES + 4 : _HEADER_BYTES + 8], "little" if data[126:128] == b"IM" else "big")
    if len(data) < _HEADER_BYTES + 8 + length:  # scipy would not miss the variables that followed
        raise ModelError("the file is cut short")
    try:
        ((_, shape, kind),) = scipy.io.whosmat(io.BytesIO(data), chars_as_strings=False)
    except TypeError:  # an opaque object has no shape
        kind = "opaque"
    if kind in ("object", "opaque"):  # scipy tells an object's class only with its value
        value = _load(data)
        if kind == "opaque" and "s0" in value.dtype.names:  # and in its older versions, the name too
            name = value.flat[0]["s0"].decode("latin-1")
        return name, unpacked(name, node_of(value))
    if kind in _NUMBERS and math.prod(shape) <= _FEW_ENTRIES:
        return name, Node.holding(kind, _load(data), shape)
    return name, Node(kind, shape, partial(isolated, _value, data, name))


def _value(data: bytes, name: str) -> object:
    """In the child: a variable's value. A matrix may be longer than any of a model, as the samples of a table are."""
    node = node_of(_load(data))
    return (node if node.kind == "numbers" else unpacked(name, node)).value


def _load(data: bytes) -> Any:
    return [*scipy.io.loadmat(io.BytesIO(data)).values()][-1]  # it follows the entries about the file

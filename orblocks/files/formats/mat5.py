"""MATLAB files of versions 5 to 7, which scipy reads in the child process.

The file is split into one file for each variable, so that a large one is unpacked only if it is asked for.
"""

import io
import math
import struct
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io
from scipy.io.matlab._mio5 import varmats_from_mat  # scipy 1.13 does not export it yet

from orblocks.errors import ModelError
from orblocks.files.formats.checks import require_size_limit
from orblocks.files.formats.isolation import isolated
from orblocks.files.formats.nodes import Node, node_of, unpacked

_NUMBERS = ("double", "single", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_KINDS = {"char": "text", **dict.fromkeys((*_NUMBERS, "logical", "sparse"), "numbers")}
_FEW_ENTRIES = 1000  # these are read at once, which costs less than asking the child again
_COMPRESSED = 15  # the type in a variable's tag


def read(path: Path) -> dict[str, Node]:
    """Return the variables, if the sizes that they state are within the limit."""
    nodes, size = isolated(_contents, path)
    require_size_limit("the file", size)
    return nodes


def _contents(path: Path) -> tuple[dict[str, Node], int]:
    """In the child: the variables, and their unpacked bytes."""
    with path.open("rb") as stream:
        parts = [(name, part.getvalue()) for name, part in varmats_from_mat(stream)]
    size = sum(_size(data) for _, data in parts)
    # The array without a name holds the properties of the opaque objects.
    nodes = [_variable(name, data) for name, data in parts if name]
    if len(dict(nodes)) < len(nodes):
        raise ModelError("it is damaged: two of its variables have the same name")
    return dict(nodes), size


def _size(data: bytes) -> int:
    """The unpacked bytes of a variable. scipy does not tell them, nor whether the variable is whole."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")  # the file's header ends with the byte order
    kind, length = tag.unpack_from(data, 128)
    content = memoryview(data)[128 + tag.size :]
    if len(content) < length:
        raise ModelError("the file is cut short")
    return tag.unpack(zlib.decompressobj().decompress(content, tag.size))[1] if kind == _COMPRESSED else length


def _variable(name: str, data: bytes) -> tuple[str, Node]:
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
        return name, Node.holding("numbers", _load(data), shape)
    return name, Node(_KINDS.get(kind, kind), shape, partial(isolated, _value, data, name))


def _value(data: bytes, name: str) -> object:
    """In the child: a variable's value. A matrix may be longer than any of a model, as the samples of a table are."""
    node = node_of(_load(data))
    return (node if node.kind == "numbers" else unpacked(name, node)).value


def _load(data: bytes) -> Any:
    return [*scipy.io.loadmat(io.BytesIO(data)).values()][-1]  # it follows the entries about the file

"""MATLAB's .mat files of any version.

scipy reads the variables of versions 4 to 7, h5py those of version 7.3, and mat-io the objects of today's MATLAB.
A file of versions 5 to 7 is a header of 128 bytes and a sequence of data elements, one for each variable. An element
is a tag with its type and its length, followed by its bytes (MathWorks, "MAT-File Format").
"""

import io
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io

from orblocks.errors import ModelError
from orblocks.extras import require
from orblocks.files.formats import hdf5
from orblocks.files.formats import octave_text as octave
from orblocks.files.formats.nodes import Node, Stored, Workspace, node_of
from orblocks.files.formats.size_limits import MOST_BYTES, require_size_limit
from orblocks.guard import muted

_COMPRESSED = 15  # a type of data element
_OBJECT, _OPAQUE = 3, 17  # classes of array
_KINDS = {1: "cell", 2: "struct", 4: "text", 16: "function"}


def read_mat(path: Path, stack: ExitStack) -> Workspace:
    """The variables of a file that MATLAB or Octave wrote."""
    stream = stack.enter_context(path.open("rb"))
    if octave.wrote(stream.read(128)):
        return Workspace(octave.read(path), "saved")
    stream.seek(0)
    version = scipy.io.matlab.matfile_version(stream)[0]
    stream.seek(0)
    if version == 0:
        return Workspace({name: node_of(value) for name, value in _loaded(stream).items()}, "saved")
    if version == 2:
        nodes, require_modest = hdf5.read(path, stack)
    else:
        sizes: list[int] = []
        nodes = dict(_variables(stream, sizes))

        def require_modest() -> None:
            require_size_limit("the file", sum(sizes))

    def reopen(name: str) -> Node:
        with muted():  # it sets an option that pandas has deprecated
            matio = require("matio", "matlab", "reading it", package="mat-io")
        require_modest()
        try:
            return node_of(matio.load_from_mat(str(path), variable_names=[name])[name])
        except Exception as error:  # mat-io has no one kind of error for a file that it cannot follow
            raise ModelError(f"mat-io cannot read it ({error!s:.80})") from None

    return Workspace(nodes, "saved", reopen=reopen)


def _loaded(stream: BinaryIO) -> dict[str, object]:
    with muted():  # about the objects in a struct, which are no concern unless they are chosen
        return {name: value for name, value in scipy.io.loadmat(stream).items() if not name.startswith("__")}


def _variables(stream: BinaryIO, sizes: list[int]) -> Iterator[tuple[str, Node]]:
    """The variables of a version 5 file, from their headers alone. What each unpacks to is noted in `sizes`."""
    header = stream.read(128)
    order = "<" if header[126:] == b"IM" else ">"
    while tag := stream.read(8):
        kind, length = struct.unpack(f"{order}II", tag)
        body = stream.read(min(length, MOST_BYTES))
        if len(body) < length:
            raise ModelError("the file is cut short")
        start = zlib.decompressobj().decompress(body, 512) if kind == _COMPRESSED else tag + body[:512]
        unpacked, flags = struct.unpack(f"{order}4xI8xI", start[:20])
        sizes.append(unpacked)
        first, second, third = _elements(start[24:], order, 3)
        if flags & 0xFF == _OPAQUE:
            yield first.decode("latin-1"), Node(third.decode("latin-1"), (1, 1), dict, opaque=True)
        elif name := second.decode("latin-1"):  # the one without a name holds the objects' properties
            what = third.decode("latin-1") if flags & 0xFF == _OBJECT else _KINDS.get(flags & 0xFF, "numbers")
            shape = struct.unpack(f"{order}{len(first) // 4}i", first)
            yield name, Node(what, shape, partial(_value, name, header + tag, body, unpacked))


def _value(name: str, head: bytes, body: bytes, unpacked: int) -> object:
    """One variable, read as a file of its own, so that the rest of a workspace is never unpacked."""
    require_size_limit(name, unpacked)
    return node_of(next(iter(_loaded(io.BytesIO(head + body)).values()))).value


def _elements(data: bytes, order: str, count: int) -> list[bytes]:
    """The contents of the first data elements; empty where the data ends."""
    found = []
    for _ in range(count):
        kind, length = struct.unpack(f"{order}II", data[:8].ljust(8, b"\0"))
        offset, length = (4, kind >> 16) if kind >> 16 else (8, length)  # small elements share their tag
        found.append(data[offset : offset + length])
        data = data[-(-(offset + length) // 8) * 8 :]
    return found


def write_mat(stream: BinaryIO, variables: Mapping[str, Stored]) -> None:
    """Write version 7, with vectors as columns and lists of strings as cell arrays."""
    cells = {name: np.array(value, dtype=object) for name, value in variables.items() if isinstance(value, tuple)}
    scipy.io.savemat(stream, {**variables, **cells}, oned_as="column", do_compression=True)

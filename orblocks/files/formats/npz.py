"""NumPy's .npz files: zip archives with one .npy array for each variable. Nothing is ever unpickled."""

import io
import math
import struct
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Node, Stored, Workspace
from orblocks.files.formats.size_limits import require_order_limit, require_size_limit


def read_npz(path: Path, stack: ExitStack) -> Workspace:
    """Read the headers of the arrays. The file stays open until `stack` closes, for the values that are asked for."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    _require_all_listed(path, archive)
    require_size_limit("the file", sum(member.file_size for member in archive.infolist()))
    nodes = {}
    for member in archive.infolist():
        archive.open(member).close()  # compares the name in the archive's directory with the member's own
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(stream)
            kind = "text" if dtype.kind in "US" else "numbers"
            nodes[name] = Node(kind, shape, partial(_value, archive, member, shape, dtype))
    return Workspace(nodes, "saved")


def _require_all_listed(path: Path, archive: zipfile.ZipFile) -> None:
    """Where the archive's directory is damaged, zipfile may stop early. The last record says how many there are."""
    with path.open("rb") as stream:
        stream.seek(-22, io.SEEK_END)
        signature, count = struct.unpack("<4s6xH10x", stream.read())
    if signature == b"PK\x05\x06" and count != min(len(archive.infolist()), 0xFFFF):
        raise ModelError("it is damaged: its directory does not list all of its arrays")


def _value(archive: zipfile.ZipFile, member: zipfile.ZipInfo, shape: tuple[int, ...], dtype: np.dtype) -> object:
    name = member.filename.removesuffix(".npy")
    if dtype.hasobject:
        raise ModelError(
            f"{name} is a pickled object, which is never loaded since it could run code; "
            "save a plain array (for a sparse matrix, its .toarray())"
        )
    require_size_limit(name, max(dtype.itemsize, 1) * np.prod(shape, dtype=float))
    if dtype.kind in "US":
        require_order_limit(name, (math.prod(shape),))
    with archive.open(member) as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):  # the checksum is compared only at the end
            raise ModelError(f"it is damaged: {name} is longer than its header says")
    return array.astype(str).ravel().tolist() if dtype.kind in "US" else array


def write_npz(stream: BinaryIO, variables: Mapping[str, Stored]) -> None:
    """Write what numpy.savez_compressed would, were a variable called "file" not taken for its own argument."""
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in variables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                array = np.array(value, dtype=str) if isinstance(value, tuple) else np.asarray(value)
                np.lib.format.write_array(member, array, allow_pickle=False)

"""NumPy's .npz files: zip archives with one .npy array for each variable. Nothing is ever unpickled."""

import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Node, Stored, Workspace
from orblocks.files.formats.size_limits import require_size_limit


def read_npz(path: Path, stack: ExitStack) -> Workspace:
    """Read the headers of the arrays. The file stays open until `stack` closes, for the values that are asked for."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    nodes = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(stream)
            kind = "text" if dtype.kind in "US" else "numbers"
            nodes[name] = Node(kind, shape, partial(_value, archive, member, shape, dtype))
    return Workspace(nodes, "saved")


def _value(archive: zipfile.ZipFile, member: zipfile.ZipInfo, shape: tuple[int, ...], dtype: np.dtype) -> object:
    name = member.filename.removesuffix(".npy")
    if dtype.hasobject:
        raise ModelError(
            f"{name} is a pickled object, which is never loaded since it could run code; "
            "save a plain array (for a sparse matrix, its .toarray())"
        )
    require_size_limit(name, max(dtype.itemsize, 1) * np.prod(shape, dtype=float))
    with archive.open(member) as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
    return array.astype(str).ravel().tolist() if dtype.kind in "US" else array


def write_npz(stream: BinaryIO, variables: Mapping[str, Stored]) -> None:
    """Write what numpy.savez_compressed would, were a variable called "file" not taken for its own argument."""
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in variables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                array = np.array(value, dtype=str) if isinstance(value, tuple) else np.asarray(value)
                np.lib.format.write_array(member, array, allow_pickle=False)

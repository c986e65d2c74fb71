"""MATLAB files: a workspace or a struct, in any version."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from orblocks.errors import ModelError
from orblocks.extras import require
from orblocks.files.schema import KEYS, MOST_BYTES, require_few_bytes, require_small

_LOWER_CASE = ("a", "b", "c", "d")  # as in the struct of an old ss object
_WANTED = (*KEYS, *_LOWER_CASE)
_LTI_CLASSES = ("ss", "tf", "zpk", "idss")
_COMPRESSED = 15  # a type of data element
_STRUCT, _OBJECT, _OPAQUE = 2, 3, 17  # classes of array

Workspace = tuple[dict[str, Any], dict[str, dict[str, Any]], dict[str, str]]
"""(variables, the fields of each struct, the class of each object)."""


def read_mat(path: Path) -> dict[str, Any]:
    """The model's variables, from the workspace itself or from the one struct that has an A and a B."""
    with path.open("rb") as stream:
        version = scipy.io.matlab.matfile_version(stream)[0]
        stream.seek(0)
        top, structs, objects = _read_hdf5(path) if version == 2 else _read_classic(stream, version)
    models = {name: fields for name, fields in structs.items() if _has_plant(fields)}
    if not _has_plant(top):
        if len(models) > 1:
            first = min(models)
            raise ModelError(
                f"the structs {', '.join(sorted(models))} each hold a model; in MATLAB, "
                f"save one alone: save('plant.mat', '-struct', '{first}')"
            )
        if not models and (systems := [name for name, kind in objects.items() if kind in _LTI_CLASSES]):
            raise ModelError(
                f"{systems[0]} is a MATLAB {objects[systems[0]]} object, which only MATLAB can read; export it "
                f"there with: [A, B, C, D] = ssdata({systems[0]}); save('plant.mat', 'A', 'B', 'C', 'D')"
            )
        top = top | next(iter(models.values()), {})
    if "A" not in top and _has_plant(top):
        top |= {name.upper(): top[name] for name in _LOWER_CASE if name in top}
    # In a workspace dt is most likely a step for simulation; MATLAB's sample time is Ts.
    return {name: value for name, value in top.items() if name in KEYS and name != "dt"}


def _has_plant(variables: dict[str, Any]) -> bool:
    return {"A", "B"} <= variables.keys() or {"a", "b", "c"} <= variables.keys()


def _read_classic(stream: BinaryIO, version: int) -> Workspace:
    top, structs = {}, {}
    objects: dict[str, str] = {}
    for part in [stream] if version == 0 else _one_variable_each(stream, objects):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = scipy.io.loadmat(part)
        for name, value in variables.items():
            if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
                structs[name] = {field: value.flat[0][field] for field in value.dtype.names if field in _WANTED}
            elif name in _WANTED:
                top[name] = value
    return top, structs, objects


def _one_variable_each(stream: BinaryIO, objects: dict[str, str]) -> Iterator[BinaryIO]:
    """Each wanted variable of a version 5 file as a file of its own, once its header shows a sane size.

    The rest of a workspace is never unpacked. Objects are noted in `objects`.
    """
    header = stream.read(128)
    order = "<" if header[126:] == b"IM" else ">"
    while tag := stream.read(8):
        kind, length = struct.unpack(f"{order}II", tag)
        body = stream.read(min(length, MOST_BYTES))
        if len(body) < length:
            raise ModelError("the file is cut short")
        start = zlib.decompressobj().decompress(body, 512) if kind == _COMPRESSED else tag + body[:512]
        unpacked, flags = struct.unpack(f"{order}4xI8xI", start[:20])
        first, second, third = _elements(start[24:], order, 3)
        if flags & 0xFF == _OPAQUE:
            objects[first.decode("latin-1")] = third.decode("latin-1")
            continue
        name, shape = second.decode("latin-1"), struct.unpack(f"{order}{len(first) // 4}i", first)
        if flags & 0xFF == _OBJECT:
            objects[name] = third.decode("latin-1")
        if name in _WANTED or (flags & 0xFF in (_STRUCT, _OBJECT) and shape == (1, 1)):
            if unpacked > MOST_BYTES and name in _WANTED:
                require_small(name, shape)
                require_few_bytes(name, unpacked)
            if name in ("A", "B", "C"):
                require_small(name, shape)
            if unpacked <= MOST_BYTES:
                yield io.BytesIO(header + tag + body)


def _elements(data: bytes, order: str, count: int) -> list[bytes]:
    """The contents of the first data elements; empty where the data ends."""
    found = []
    for _ in range(count):
        kind, length = struct.unpack(f"{order}II", data[:8].ljust(8, b"\0"))
        offset, length = (4, kind >> 16) if kind >> 16 else (8, length)  # small elements share their tag
        found.append(data[offset : offset + length])
        data = data[-(-(offset + length) // 8) * 8 :]
    return found


def _read_hdf5(path: Path) -> Workspace:
    try:
        h5py = require("h5py", "hdf5", "a MATLAB v7.3 file")
    except ImportError as error:
        raise ModelError(f"{error}; or in MATLAB, save it again with '-v7'") from None

    def members(group: Any) -> dict[str, Any]:
        """Without links, which could lead to other files."""
        return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}

    def values(group: Any) -> dict[str, Any]:
        return {
            name: _hdf5_value(name, node)
            for name, node in members(group).items()
            if name in _WANTED and _class_of(node) not in ("struct", *_LTI_CLASSES)
        }

    with h5py.File(path, "r") as file:
        classes = {name: _class_of(node) for name, node in members(file).items()}
        structs = [name for name, kind in classes.items() if kind == "struct" and _has_plant(members(file[name]))]
        return values(file), {name: values(file[name]) for name in structs}, classes


def _class_of(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "struct" if hasattr(node, "keys") else "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _hdf5_value(name: str, node: Any) -> Any:
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        require_small(name, shape)
        if "data" not in node:
            return np.zeros(shape)
        parts = (_hdf5_data(name, node[part]).ravel() for part in ("data", "ir", "jc"))
        return scipy.sparse.csc_array(tuple(parts), shape=shape)
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if name in ("A", "B", "C"):
        require_small(name, node.shape[::-1])
    data = _hdf5_data(name, node).T  # MATLAB stores columns first
    if _class_of(node) == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(data)])
    if _class_of(node) == "cell":
        cells = [node.file[reference] for reference in data.flat]
        return np.array(
            ["".join(_hdf5_value(name, cell).tolist()) if _class_of(cell) == "char" else "" for cell in cells]
        )
    return data


def _hdf5_data(name: str, node: Any) -> Any:
    require_few_bytes(name, node.size * node.dtype.itemsize)
    if node.external or node.is_virtual:
        raise ModelError(f"{name} is stored in another file, which MATLAB never does")
    data = np.asarray(node[()])
    return data["real"] + 1j * data["imag"] if data.dtype.names else data

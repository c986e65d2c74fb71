"""NumPy archives, never unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.schema import KEYS, require_few_bytes, require_small


def read_npz(path: Path) -> dict[str, Any]:
    """The known arrays. Each one's header is checked before its data is read."""
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name not in KEYS:
                continue
            with archive.open(member) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(stream)
            if dtype.hasobject:
                raise ModelError(
                    f"{name} is a pickled object, which is never loaded since it could run code; "
                    "save a plain array (for a sparse matrix, its .toarray())"
                )
            require_small(name, shape)
            require_few_bytes(name, dtype.itemsize * np.prod(shape, dtype=float))
            with archive.open(member) as stream:
                variables[name] = np.lib.format.read_array(stream, allow_pickle=False)
    return variables

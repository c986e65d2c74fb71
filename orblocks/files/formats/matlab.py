"""MATLAB's .mat files of any version.

scipy reads the variables of versions 4 to 7, h5py those of version 7.3, and mat-io the objects of today's MATLAB.
Octave's own text format has the same ending, and is told from these by its first bytes.
"""

import importlib.util
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io

from orblocks.errors import ModelError, require
from orblocks.files.formats import hdf5, mat5, octave_text
from orblocks.files.formats.checks import read_as
from orblocks.files.formats.isolation import isolated
from orblocks.files.formats.nodes import SYSTEMS, Node, Stored, Workspace, node_of, unpacked


def read_mat(path: Path) -> Workspace:
    """Return the variables of a file that MATLAB or Octave wrote."""
    path = path.resolve()
    with path.open("rb") as stream:
        if octave_text.wrote(stream.read(128)):
            return Workspace(octave_text.read(path), "saved")
        with read_as(".mat"):
            version = scipy.io.matlab.matfile_version(stream)[0]  # 0 for version 4, 1 for 5 to 7, and 2 for 7.3
    if version == 0:
        return Workspace(isolated(_read_version_4, path), "saved")
    if version == 1:
        nodes = mat5.read(path)
    else:
        try:
            require("h5py", "hdf5", "a MATLAB v7.3 file")
        except ImportError as error:
            raise ModelError(f"{error}; or in MATLAB, save it again with '-v7'") from None
        nodes = isolated(hdf5.read, path)

    @cache
    def reopen() -> dict[str, Node]:
        if importlib.util.find_spec("matio") is None:  # only the child needs to import it, which takes a second
            require("matio", "matlab", "reading it", package="mat-io")
        names = tuple(name for name, node in nodes.items() if node.kind in (*SYSTEMS, "struct", "cell"))
        return isolated(_read_objects, path, names)

    return Workspace(nodes, "saved", reopen=reopen)


def _read_version_4(path: Path) -> dict[str, Node]:
    return {name: unpacked(name, node_of(value)) for name, value in scipy.io.loadmat(str(path)).items()}


def _read_objects(path: Path, names: tuple[str, ...]) -> dict[str, Node]:
    """Read these variables with mat-io. One that it cannot follow is an error only if it is chosen."""
    matio = require("matio", "matlab", "reading it", package="mat-io")
    try:
        loaded = matio.load_from_mat(str(path), variable_names=list(names))
        return {name: unpacked(name, node_of(loaded[name])) for name in names}
    except Exception as error:  # mat-io has no one kind of error for a file that it cannot follow
        if len(names) > 1:
            return {name: _read_objects(path, (name,))[name] for name in names}
        return {names[0]: Node.failing("unknown", ModelError(f"mat-io cannot read it ({error!s:.80})"))}


def write_mat(stream: BinaryIO, variables: Mapping[str, Stored]) -> None:
    """Write version 7, with vectors as columns and lists of strings as cell arrays."""
    cells = {name: np.array(value, dtype=object) for name, value in variables.items() if isinstance(value, tuple)}
    scipy.io.savemat(stream, {**variables, **cells}, oned_as="column", do_compression=True)

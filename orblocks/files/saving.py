"""Write a problem, or a design's controller."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from orblocks.atomic import AnyPath, writing
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.files.schema import FORMAT_VERSION, ending_of
from orblocks.problem import Problem


def save(problem: Problem | Design, path: AnyPath) -> None:
    """Write a problem, or a design's controller, to a .mat, .npz, .json or .toml file.

    An existing file is replaced only once the new one is complete.
    """
    if isinstance(problem, Problem):
        kind, variables = "problem", problem.stated()
    elif isinstance(problem, Design):
        kind, variables = "controller", problem.stored()
    else:
        raise ModelError(f"save takes a Problem or a design first, and the path second, but got {problem!r:.60}")
    write = _WRITERS[ending_of(Path(path))]
    with writing(path) as stream:
        write(stream, {"orblocks_format": FORMAT_VERSION, "orblocks_kind": kind, **variables})


def _write_mat(stream: BinaryIO, variables: dict[str, Any]) -> None:
    cells = {name: np.array(value, dtype=object) for name, value in variables.items() if isinstance(value, tuple)}
    scipy.io.savemat(stream, variables | cells, oned_as="column", do_compression=True)


def _write_npz(stream: BinaryIO, variables: dict[str, Any]) -> None:
    np.savez_compressed(stream, **variables)


def _literal(value: Any) -> str:
    """Text that is both JSON and TOML, with a line for each row. Floats keep every digit."""
    if isinstance(value, np.ndarray) and value.ndim > 1 and len(value):
        return "[\n" + ",\n".join(f"    {json.dumps(row)}" for row in value.tolist()) + "\n  ]"
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _write_json(stream: BinaryIO, variables: dict[str, Any]) -> None:
    lines = ",\n".join(f'  "{name}": {_literal(value)}' for name, value in variables.items())
    stream.write(f"{{\n{lines}\n}}\n".encode())


def _write_toml(stream: BinaryIO, variables: dict[str, Any]) -> None:
    stream.write("".join(f"{name} = {_literal(value)}\n" for name, value in variables.items()).encode())


_WRITERS = {".mat": _write_mat, ".npz": _write_npz, ".json": _write_json, ".toml": _write_toml}

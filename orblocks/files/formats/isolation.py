"""Reading a file in a process of its own.

The HDF5 library and mat-io trust what they read: on a damaged file they may crash the interpreter, or never return.
So they run in a child process, which sends back the variables as plain arrays. Its death is then a ModelError.
"""

import functools
import hashlib
import math
import pickle
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse

from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Node, array_of
from orblocks.files.formats.size_limits import MOST_DEPTH, MOST_MODEL_ORDER, TooLarge, require_order_limit

FileReader = Callable[..., dict[str, Node]]
"""A function of this package that takes a path and further arguments, and returns variables."""

_READING_TIME = 60  # seconds, and one more for each MB
_MOST_CACHED_BYTES = 2**20

# The two packages are entered without their __init__.py, which would import all the design methods.
_CHILD = """
import pickle, sys, types
sys.path[:], root = pickle.load(sys.stdin.buffer)
for name, folder in (("orblocks", root), ("orblocks.files", root + "/files")):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [folder]
from orblocks.files.formats.isolation import serve
serve()
"""


def read_isolated(reader: FileReader, path: Path, *arguments: object) -> dict[str, Node]:
    """Return `reader(path, *arguments)`, computed in a child process. Small files are cached by their content."""
    if path.stat().st_size > _MOST_CACHED_BYTES:
        return _read_in_child(reader, path, arguments)
    return _read_cached(hashlib.sha256(path.read_bytes()).digest(), reader, path, arguments)


@functools.lru_cache(maxsize=4)
def _read_cached(digest: bytes, reader: FileReader, path: Path, arguments: tuple[object, ...]) -> dict[str, Node]:
    return _read_in_child(reader, path, arguments)


def _read_in_child(reader: FileReader, path: Path, arguments: tuple[object, ...]) -> dict[str, Node]:
    request = pickle.dumps((sys.path, str(Path(__file__).parents[2]))) + pickle.dumps((reader, path, arguments))
    seconds = _READING_TIME + (path.stat().st_size >> 20)
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD], input=request, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise ModelError(f"reading it did not end within {seconds} s, so it is probably damaged") from None
    if child.returncode:
        raise ModelError(f"it is probably damaged: the process that read it ended with the code {child.returncode}")
    answer = pickle.loads(child.stdout)
    if isinstance(answer, ModelError):
        raise answer
    return answer


def serve() -> None:
    """In the child: answer the request on the standard input, with the variables or with a ModelError."""
    output, sys.stdout = sys.stdout.buffer, sys.stderr  # what a library prints must not get into the answer
    reader, path, arguments = pickle.load(sys.stdin.buffer)
    answer: object
    try:
        answer = {name: _unpacked(name, node, 0) for name, node in reader(path, *arguments).items()}
    except ModelError as error:
        answer = error
    except Exception as error:  # the libraries have no one kind of error for a file that they cannot follow
        answer = ModelError(f"this is not a readable .mat file: {error!s:.200}")
    pickle.dump(answer, output)
    output.flush()


def _unpacked(name: str, node: Node, depth: int) -> Node:
    """Read a node and all below it, into one that can be pickled. What is too large for a model is left unread."""
    try:
        require_order_limit(name, node.shape if node.kind != "text" else ())
        if depth > MOST_DEPTH or (node.kind == "cell" and math.prod(node.shape) > MOST_MODEL_ORDER):
            raise TooLarge(f"{name} has too many elements, or is nested too deeply, for a model")
    except TooLarge as error:
        return Node.failing(node.kind, error, node.shape)
    if node.kind == "unknown":
        return node
    value = node.value
    if isinstance(value, dict) and not node.is_data:
        value = {field: _unpacked(name, each, depth + 1) for field, each in value.items() if isinstance(each, Node)}
    elif isinstance(value, np.ndarray) and value.dtype == object:
        value = array_of([_unpacked(name, each, depth + 1) for each in value.ravel(order="F")], value.shape)
    elif not (isinstance(value, np.ndarray | np.generic | float | int | list) or scipy.sparse.issparse(value)):
        value = None  # a table or the like, which is no part of a model
    return replace(Node.holding(node.kind, value, node.shape), opaque=node.opaque)

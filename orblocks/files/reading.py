"""From a file's variables to a Problem."""

import contextlib
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from orblocks.arrays import as_array, as_count, as_matrix, as_optional, as_square
from orblocks.atomic import AnyPath
from orblocks.errors import ModelError
from orblocks.files.matlab import read_mat
from orblocks.files.npz import read_npz
from orblocks.files.schema import FORMAT_VERSION, MATRICES, MOST_BYTES, NAMES, ending_of, require_small
from orblocks.files.text import read_json, read_toml
from orblocks.problem import Problem

_READERS = {".mat": read_mat, ".npz": read_npz, ".json": read_json, ".toml": read_toml}
_DAMAGE = (
    *(ValueError, TypeError, KeyError, IndexError, EOFError, OSError, RuntimeError, ArithmeticError),
    *(struct.error, zlib.error, zipfile.BadZipFile, scipy.io.matlab.MatReadError),
)
_OF_THE_EXOSYSTEM = ("S", "P", "Q", "Qm", "w0")


def load(
    path: AnyPath, *, reference: Any = None, disturbance: Any = None, outputs: Sequence[int] | None = None
) -> Problem:
    """Read a problem from a .mat, .npz, .json or .toml file.

    `reference` and `disturbance`, as in `Problem.tracking`, take the place of the file's exosystem; a file
    with a plant alone needs one of them. The disturbance enters through the file's Bd, or at the input.
    `outputs` picks the rows of C to regulate, counted from 0; in a file without C it picks states.
    """
    model = read_model(path, outputs)
    return model.problem() if reference is None and disturbance is None else model.tracking(reference, disturbance)


@dataclass(frozen=True)
class Model:
    """A file's variables, under the names of Problem's arguments, and Bd."""

    source: str
    variables: dict[str, Any]

    def problem(self) -> Problem:
        with _naming(self.source):
            if "S" not in self.variables:
                raise ModelError(
                    "S is missing: the file holds a plant, but no signals to track or reject; add S, or give "
                    "--step, --ramp, --sine or --disturbance (in Python: reference= or disturbance=)"
                )
            return Problem(**{name: value for name, value in self.variables.items() if name != "Bd"})

    def plant(self) -> Problem:
        """The problem without any signals."""
        kept = {name: value for name, value in self.variables.items() if name not in _OF_THE_EXOSYSTEM}
        return Model(self.source, kept | {"S": np.zeros((0, 0))}).problem()

    def disturbances(self) -> int:
        """How many signals `tracking` takes as its disturbance."""
        with _naming(self.source):
            plant = self.plant()
            return int(as_matrix("Bd", self.variables.get("Bd", plant.B), rows=plant.n).shape[1])

    def tracking(self, reference: Any, disturbance: Any) -> Problem:
        plant = self.plant()
        more = {name: value for name, value in plant.stated().items() if name not in ("A", "B", "C", "D", "S")}
        Bd = None if disturbance is None else self.variables.get("Bd")
        return Problem.tracking((plant.A, plant.B, plant.C, plant.D), reference, disturbance, Bd, **more)


@contextlib.contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(str(error) if str(error).startswith(f"{source}: ") else f"{source}: {error}") from None


def read_model(path: AnyPath, outputs: Sequence[int] | None = None) -> Model:
    """Read a file, and refuse what is not a continuous-time model within the limits."""
    file = Path(path).expanduser()
    with _naming(str(path)):
        ending = ending_of(file)
        if not file.is_file():
            raise ModelError("there is no such file")
        if not (size := file.stat().st_size):
            raise ModelError("the file is empty")
        if size > MOST_BYTES:
            raise ModelError(f"the file is too large: {size // 2**20} MB, against a limit of {MOST_BYTES // 2**20} MB")
        try:
            found = _READERS[ending](file)
        except ModelError:
            raise
        except _DAMAGE as error:
            raise ModelError(f"this is not a readable {ending} file: {error}") from None
        _require_problem(found)
        variables = {name: _shaped(name, found[name]) for name in MATRICES if found.get(name) is not None}
        variables = {name: value for name, value in variables.items() if value is not None}
        if "orblocks_format" in found and "S" in found:
            variables.setdefault("S", np.zeros((0, 0)))
        for name in "AB":
            if name not in variables:
                raise ModelError(f"{name} is missing; the file has {', '.join(variables) or 'none of A, B, C'}")
        _require_continuous(found, len(as_square("A", variables["A"])))
        for name, short in NAMES.items():
            # In a workspace, the short keys may as well be the user's data.
            names = _as_text(found.get(name, found.get(short)))
            if names is not None and (name in found or ending in (".json", ".toml")):
                variables[name] = names
        return Model(str(path), with_outputs(variables, outputs))


def _require_problem(found: dict[str, Any]) -> None:
    version = as_count("orblocks_format", found.get("orblocks_format", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise ModelError(f"its format version is {version}, newer than {FORMAT_VERSION}; upgrade orblocks to read it")
    kind = _as_text(found.get("orblocks_kind", "problem"))
    if kind == ["controller"]:
        raise ModelError("it holds a controller, not a problem; load the model that it was designed for")
    if kind != ["problem"]:
        raise ModelError(f'orblocks_kind must be "problem", but is {found["orblocks_kind"]!r:.40}')


def _require_continuous(found: dict[str, Any], n: int) -> None:
    for name in ("Ts", "dt"):
        value = np.asarray(found.get(name) if found.get(name) is not None else 0)
        if value.size == 1 and value.dtype.kind in "biuf" and value.item():
            raise ModelError(
                f"{name} = {value.item():g} marks a discrete-time model, and orblocks designs in continuous time; "
                f"convert it (d2c), or remove {name} from the file if it means something else"
            )
    if found.get("E") is not None:
        E = found["E"]
        if getattr(E, "shape", (n, n)) == (n, n):
            E = _shaped("E", E)
            if E is not None and not np.array_equal(as_matrix("E", E, n, n), np.eye(n)):
                raise ModelError(
                    "E marks a descriptor model, E x' = A x + B u; save E\\A and E\\B as A and B, without E"
                )


def _shaped(name: str, value: Any) -> Any:
    """None for an empty matrix. A row or a column is made flat, so that its place decides which it is."""
    if hasattr(value, "shape"):
        if name in ("A", "B", "C") or scipy.sparse.issparse(value):
            require_small(name, value.shape)
    else:
        value = as_array(name, value)
        require_small(name, value.shape)
    if scipy.sparse.issparse(value):
        if hasattr(value, "check_format"):
            try:
                value.check_format()
            except ValueError as error:
                raise ModelError(f"{name} is a damaged sparse matrix: {error}") from None
        value = value.toarray()
    if not value.size:
        return None
    return value.squeeze() if value.ndim == 2 else value


def _as_text(value: Any) -> list[Any] | None:
    """A list of names, from a list, a string, a character matrix or a cell array."""
    if value is None:
        return None
    if not isinstance(value, np.ndarray):
        return value if isinstance(value, list) else [value]
    if value.dtype.kind == "O":
        return ["".join(map(str, np.ravel(cell))) for cell in value.flat]
    return [entry.rstrip() if isinstance(entry, str) else entry for entry in value.ravel().tolist()]


def with_outputs(variables: dict[str, Any], outputs: Sequence[int] | None) -> dict[str, Any]:
    """The variables with only the chosen outputs regulated."""
    if outputs is None:
        if "C" not in variables:
            raise ModelError("C is missing; add it, or pick states to regulate with --outputs (in Python: outputs=)")
        return variables
    n = len(as_square("A", variables["A"]))
    chosen = dict(variables)
    if "C" not in chosen:
        chosen |= {"C": np.eye(n)} | ({"output_names": chosen["state_names"]} if "state_names" in chosen else {})
    C = as_matrix("C", chosen["C"], columns=n)
    rows = list(outputs)
    if not rows or len(set(rows)) < len(rows) or not set(rows) <= set(range(len(C))):
        raise ModelError(f"outputs must pick distinct rows out of the {len(C)} that there are")
    chosen["C"] = C[rows]
    if "D" in chosen:
        chosen["D"] = as_optional("D", chosen["D"], len(C), as_matrix("B", chosen["B"], rows=n).shape[1])[rows]
    if "Q" in chosen and "S" in chosen:
        with contextlib.suppress(ModelError):  # Problem reports a Q that does not fit, unless signals replace it
            chosen["Q"] = as_optional("Q", chosen["Q"], len(C), len(as_square("S", chosen["S"])))[rows]
    if len(chosen.get("output_names", ())) == len(C):
        chosen["output_names"] = [chosen["output_names"][i] for i in rows]
    return chosen

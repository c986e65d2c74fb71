"""What a file may hold, and how much."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from orblocks.errors import ModelError
from orblocks.hints import Array

FORMAT_VERSION = 2
ENDINGS = (".mat", ".npz", ".json", ".toml")
"""Of the files that are written. A script, .m, is read too."""
MOST_BYTES = 512 * 2**20
MOST_ORDER = 5000

Stored: TypeAlias = Array | bool | int | float | complex | str | tuple[str, ...]
"""What a file can hold under a name."""

MATRICES = ("A", "B", "C", "D", "S", "P", "Q", "Cm", "Dm", "Qm", "x0", "w0", "Bd")
POLYNOMIALS = ("num", "den")
CONDITIONS = ("limits", "lower_limits", "upper_limits", "noise", "delay")
SIGNALS = ("reference", "disturbance")
TIMED = ("R", "changes", "change_times")
"""Read from typed files and our own alone: in a workspace, R is a weight or a resistance."""
EXOSYSTEM = ("S", "P", "Q", "Qm", "w0", *TIMED)
NAMES = {"state_names": "states", "input_names": "inputs", "output_names": "outputs"}
"""Each with the shorter key that is read too."""
ABOUT = ("orblocks_format", "orblocks_kind", "orblocks_layout")
NOT_CONTINUOUS = ("Ts", "dt", "E")
"""The marks of a discrete-time or descriptor model."""
KEYS = (*MATRICES, *POLYNOMIALS, *CONDITIONS, *SIGNALS, *TIMED, *NAMES, *NAMES.values(), *ABOUT, *NOT_CONTINUOUS)


def ending_of(path: Path, endings: Sequence[str] = ENDINGS) -> str:
    """The ending, in lower case."""
    if path.suffix.lower() not in endings:
        raise ModelError(f"the file's ending must be one of {', '.join(endings)}, but is {path.suffix!r}")
    return path.suffix.lower()


def require_small(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a matrix by its shape, before it takes memory."""
    if max(shape, default=0) > MOST_ORDER or math.prod(shape) > MOST_ORDER**2:
        raise ModelError(
            f"{name} has shape {tuple(map(int, shape))}, too large for the limit of {MOST_ORDER} on a model's order; "
            "reduce the model first"
        )


def require_few_bytes(name: str, unpacked: float) -> None:
    """Refuse a variable by the bytes that it would take."""
    if unpacked > MOST_BYTES:
        raise ModelError(f"{name} unpacks to more than the limit of {MOST_BYTES // 2**20} MB")

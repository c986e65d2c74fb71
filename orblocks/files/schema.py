"""What a file may hold, and how much."""

import math
from pathlib import Path

from orblocks.errors import ModelError

FORMAT_VERSION = 1
ENDINGS = (".mat", ".npz", ".json", ".toml")
MOST_BYTES = 512 * 2**20
MOST_ORDER = 5000

MATRICES = ("A", "B", "C", "D", "S", "P", "Q", "Cm", "Dm", "Qm", "x0", "w0", "Bd")
NAMES = {"state_names": "states", "input_names": "inputs", "output_names": "outputs"}
"""Each with the shorter key that is read too."""
ABOUT = ("orblocks_format", "orblocks_kind")
NOT_CONTINUOUS = ("Ts", "dt", "E")
"""Read only to refuse a discrete-time or descriptor model."""
KEYS = (*MATRICES, *NAMES, *NAMES.values(), *ABOUT, *NOT_CONTINUOUS)


def ending_of(path: Path) -> str:
    """The ending, in lower case."""
    if path.suffix.lower() not in ENDINGS:
        raise ModelError(f"the file's ending must be one of {', '.join(ENDINGS)}, but is {path.suffix!r}")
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

"""A file's ending says which format it has."""

from collections.abc import Sequence
from pathlib import Path

from orblocks.errors import ModelError

ENDINGS = (".mat", ".npz", ".json", ".toml")
"""The formats that are both written and read. A script, .m, is only read."""


def ending_of(path: Path, endings: Sequence[str] = ENDINGS) -> str:
    """Return the ending in lower case, and refuse one that is not among `endings`."""
    if path.suffix.lower() not in endings:
        raise ModelError(f"the file's ending must be one of {', '.join(endings)}, but is {path.suffix!r}")
    return path.suffix.lower()

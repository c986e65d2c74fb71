"""A file's ending says which format it has."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from orblocks.errors import ModelError

ENDINGS = (".mat", ".npz", ".json", ".toml")
"""The formats that are both written and read. A script, .m, is only read."""


def ending_of(path: Path, endings: Sequence[str] = ENDINGS) -> str:
    """Return the ending in lower case, and refuse one that is not among `endings`."""
    if path.suffix.lower() not in endings:
        raise ModelError(f"the file's ending must be one of {', '.join(endings)}, but is {path.suffix!r}")
    return path.suffix.lower()


@contextlib.contextmanager
def read_as(ending: str) -> Iterator[None]:
    """Put this around a library that reads a file of this format. Its failure becomes a ModelError."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # no library has one kind of error for a file that it cannot follow
        raise ModelError(f"this is not a readable {ending} file: {error!s:.200}") from None

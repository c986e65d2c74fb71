"""Problems from files and to files, and controllers to files, by the file's ending."""

from orblocks.files.reading import load
from orblocks.files.saving import save

__all__ = ["load", "save"]

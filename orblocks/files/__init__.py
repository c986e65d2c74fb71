"""Problems and designs from files and to files, by the file's ending."""

from orblocks.files.designs.design_file import load_design
from orblocks.files.models.reading import load
from orblocks.files.saving import save

__all__ = ["load", "load_design", "save"]

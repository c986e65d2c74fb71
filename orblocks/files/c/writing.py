"""Write a .c file and its .h, both or neither."""

import os
import re
import zlib
from pathlib import Path

from orblocks.atomic import AnyPath, as_path, writing
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.files.c.header import header
from orblocks.files.c.program import Program
from orblocks.files.c.rounding import PRECISIONS
from orblocks.files.c.source import source
from orblocks.files.c.text import words
from orblocks.guard import guarded


@guarded
def write_c(design: Design, path: AnyPath, precision: str) -> None:
    """Write the design as C99. The file's name is the prefix of every name in it."""
    if not isinstance(precision, str) or precision not in PRECISIONS:
        raise ModelError(f'precision must be "double" or "float", but is {precision!r:.40}')
    c_file = as_path(path)
    h_file = c_file.with_suffix(".h")
    if not h_file.name.isprintable() or re.search(r"""["'\\]|\?\?""", h_file.name):
        raise ModelError(f"C cannot #include a file named {h_file.name!r}; use letters, digits, _ and - in the name")
    prefix = words(c_file.stem)
    if not prefix[:1].isalpha():
        prefix = words(f"regulator {prefix}")
    program = Program.of(design, PRECISIONS[precision], prefix)
    # Both files carry a checksum of their text, so that one does not compile with a stale copy of the other.
    unstamped = header(program, "") + source(program, "", "")
    stamp = f"0x{zlib.crc32(unstamped.encode()):08X}UL"
    _write_both(c_file, source(program, h_file.name, stamp).encode(), h_file, header(program, stamp).encode())


def _write_both(first: Path, first_text: bytes, second: Path, second_text: bytes) -> None:
    """Both are on the disk before either takes its place. If the first then cannot, the second is put back."""
    before = second.read_bytes() if second.exists() else None
    replaced = False
    try:
        with writing(first) as stream:
            stream.write(first_text)
            stream.flush()
            os.fsync(stream.fileno())
            with writing(second) as other:
                other.write(second_text)
            replaced = True
    except BaseException:
        if replaced and before is None:
            second.unlink()
        elif replaced and before is not None:
            with writing(second) as other:
                other.write(before)
        raise

"""Write a .c file, its .h and any self-test: all of them, or none."""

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
from orblocks.files.c.self_test import self_test as self_test_source
from orblocks.files.c.source import source
from orblocks.files.c.text import GENERATED, words
from orblocks.guard import guarded


@guarded
def write_c(design: Design, path: AnyPath, precision: str, absolute: bool, self_test: bool, streamed: bool) -> None:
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
    program = Program.of(design, PRECISIONS[precision], prefix, absolute, streamed)
    # Both files carry a checksum of their text, so that one does not compile with a stale copy of the other.
    unstamped = header(program, "", self_test) + source(program, "", "")
    stamp = f"0x{zlib.crc32(unstamped.encode()):08X}UL"
    texts = {c_file: source(program, h_file.name, stamp), h_file: header(program, stamp, self_test)}
    if self_test:
        texts[c_file.with_stem(f"{c_file.stem}_test")] = self_test_source(program, h_file.name)
    for file in texts:
        _require_ours(file)
    _write_all([(file, text.encode()) for file, text in texts.items()])


def _require_ours(file: Path) -> None:
    """Refuse to replace a file that somebody wrote."""
    text = file.read_bytes() if file.is_file() else b""
    if text.strip() and not re.match(rb"\s*/\*[\s*]*\w+:[\s*]+" + GENERATED.encode().replace(b" ", rb"[\s*]+"), text):
        raise ModelError(
            f"{file} exists and was not {GENERATED}, so nothing was written; choose another name, or move that file"
        )


def _write_all(files: list[tuple[Path, bytes]]) -> None:
    """All are on the disk before any takes its place. If one then cannot, the others are put back."""
    (first, text), *others = files
    before = {file: file.read_bytes() if file.exists() else None for file, _ in others}
    replaced = False
    try:
        with writing(first) as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
            if others:
                _write_all(others)
            replaced = True
    except BaseException:
        for file, earlier in before.items() if replaced else ():
            if earlier is None:
                file.unlink()
            else:
                _write_all([(file, earlier)])
        raise

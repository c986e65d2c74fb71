"""Users' words as C comments and identifiers that they cannot break out of."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable

WIDTH = 100
_LONGEST_NAME = 24  # so that with a prefix it stays within the 63 characters that C99 tells apart
_SYMBOLS = {"°": " deg", "±": "+-", "·": ".", "−": "-", "⁄": "/", "ß": "ss"}


def plain(text: str) -> str:
    """Printable ASCII on one line, with no backslash, no trigraph, and nothing that opens or closes a comment."""
    spelled = "".join(map(_ascii, unicodedata.normalize("NFKD", text)))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", spelled)


def _ascii(letter: str) -> str:
    if letter.isascii():
        return letter if letter.isprintable() and letter != "\\" else " "
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return "" if unicodedata.combining(letter) else _SYMBOLS.get(letter, f"U+{ord(letter):04X}")


def words(text: str) -> str:
    """Letters and digits, joined by single underscores. It may be empty, or begin with a digit."""
    return "_".join(re.findall(r"[A-Za-z0-9]+", plain(text)))


def constants(prefix: str, names: Iterable[str]) -> list[str]:
    """A distinct identifier for each name, without its unit."""
    found: dict[str, None] = {}
    for index, name in enumerate(names):
        short = words(name.partition(" [")[0])[:_LONGEST_NAME].rstrip("_")
        constant = f"{prefix}_{short or index}".upper()
        while constant in found:
            constant += f"_{index}"
        found[constant] = None
    return list(found)


def comment(*paragraphs: str | dict[str, str], indent: str = "") -> str:
    """A comment of paragraphs, and of tables in two columns."""
    lines: list[str] = []
    room = WIDTH - len(indent) - len("/*  */")
    for paragraph in filter(None, paragraphs):
        lines += [""] * bool(lines)
        rows = {"": paragraph} if isinstance(paragraph, str) else {f"  {k}  ": v for k, v in paragraph.items()}
        width = max(map(len, rows))
        for key, text in rows.items():
            first, later = plain(key).ljust(width), " " * width
            lines += textwrap.wrap(
                plain(text), room, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
            )
    if len(lines) == 1:
        return f"{indent}/* {lines[0]} */"
    return "\n".join([f"{indent}/*", *(f"{indent} * {line}".rstrip() for line in lines), f"{indent} */"])

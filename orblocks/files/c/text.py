"""Pieces of C text: sums, and a user's names as comments and identifiers that they cannot break out of."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from orblocks.hints import Array

LINE_WIDTH = 100
_LONGEST_IDENTIFIER = 24  # so that with a prefix it stays within the 63 characters that C99 tells apart
_SYMBOLS = {"°": " deg", "±": "+-", "·": ".", "−": "-", "⁄": "/", "ß": "ss"}


def signed_terms(row: Array, names: Sequence[str], factor: Callable[[float], str]) -> list[str]:
    """The terms of row @ names that are not zero, such as "- 2.5 * z[1]". `factor` spells a magnitude other than 1."""
    terms = []
    for coefficient, name in zip(row, names, strict=True):
        if coefficient:
            sign = "-" if coefficient < 0 else "+"
            terms.append(f"{sign} {name}" if abs(coefficient) == 1 else f"{sign} {factor(abs(coefficient))} {name}")
    return terms


def plain(text: str) -> str:
    """Printable ASCII on one line, with no backslash, no trigraph, and nothing that opens or closes a comment."""
    spelled = "".join(map(_ascii, unicodedata.normalize("NFKD", text)))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", spelled)


def _ascii(letter: str) -> str:
    if letter.isascii():
        return letter if letter.isprintable() and letter != "\\" else " "
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if greek:
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return "" if unicodedata.combining(letter) else _SYMBOLS.get(letter, f"U+{ord(letter):04X}")


def words(text: str) -> str:
    """Letters and digits, joined by single underscores. It may be empty, or begin with a digit."""
    return "_".join(re.findall(r"[A-Za-z0-9]+", plain(text)))


def constants(prefix: str, names: Iterable[str]) -> list[str]:
    """A distinct identifier for each name, without its unit."""
    found: list[str] = []
    for index, name in enumerate(names):
        short = words(name.partition(" [")[0])[:_LONGEST_IDENTIFIER].rstrip("_")
        constant = f"{prefix}_{short or index}".upper()
        while constant in found:
            constant += f"_{index}"
        found.append(constant)
    return found


def comment(*paragraphs: str | dict[str, str]) -> str:
    """A comment of paragraphs. A dict is a table in two columns, and an empty paragraph is left out."""
    lines: list[str] = []
    room = LINE_WIDTH - len("/*  */")
    for paragraph in filter(None, paragraphs):
        if lines:
            lines.append("")
        rows = {"": paragraph} if isinstance(paragraph, str) else {f"  {k}  ": v for k, v in paragraph.items()}
        width = max(map(len, rows))
        for key, text in rows.items():
            first, later = plain(key).ljust(width), " " * width
            lines += textwrap.wrap(
                plain(text), room, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
            )
    if len(lines) == 1:
        return f"/* {lines[0]} */"
    return "\n".join(["/*", *(f" * {line}".rstrip() for line in lines), " */"])

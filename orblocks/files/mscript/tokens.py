"""The lexer for MATLAB's notation. Every pattern here runs in time linear in the text.

Two things depend on the context. A quote is a transpose right after a value, and opens a text elsewhere. Within square
brackets a space may part two entries, so each token records whether a space precedes it.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from orblocks.errors import ModelError
from orblocks.files.formats.checks import MOST_DEPTH
from orblocks.files.formats.decoding import plain

# An atomic group stands for a possessive one, which Python before 3.11.5 matches wrongly.
_NUMBER = r"(?>(?:\d+(?:\.(?![*/\\^']|\.\.)\d*)?|\.\d+)(?:[eE][+-]?\d+)?)"
_TOKEN = re.compile(
    rf"""(?P<space>[ \t\f]++|\.\.\.[^\n]*+\n?)
    |(?P<comment>[%\#][^\n]*+)
    |(?P<newline>\n)
    |(?P<number>{_NUMBER}(?:[ij](?!\w))?)
    |(?P<name>[^\W\d]\w*+)
    |(?P<sign>\.[*/\\^']|\*\*|[=~!<>]=|.)""",
    re.VERBOSE,
)
_QUOTED = {"'": re.compile(r"'(?>(?:[^'\n]|'')*)'"), '"': re.compile(r'"(?>(?:[^"\n]|"")*)"')}
# A whole row of plain numbers is one token, so that a large matrix is read at the speed of float().
_ROW = re.compile(rf"[ \t]*+[+-]?{_NUMBER}(?>(?:(?:[ \t]*+,[ \t]++|[ \t]++)[+-]?{_NUMBER})+)[ \t]*+(?=[;\n\]])")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_CLOSING_BRACKET = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """One word of the text.

    Attributes:
        kind: "number", "row" for a whole row of numbers, "name", "text", "newline" or "sign".
        text: Its characters.
        spaced: Whether a space precedes it.
        line: The number of its line, from 1.
        depth: How many brackets are around it.
    """

    kind: str
    text: str
    spaced: bool
    line: int
    depth: int

    def as_written(self) -> str:
        """Its characters, after the space that precedes them, if one does."""
        return f" {self.text}" if self.spaced else self.text


class Unbalanced(ModelError):
    """Brackets or quotes do not pair up."""

    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


def tokens(text: str) -> Iterator[Token]:
    """The tokens, without comments."""
    text = _without_block_comments(plain(text))
    brackets: list[Token] = []
    position, line, spaced = 0, 1, False
    last = Token("newline", "\n", False, 1, 0)
    while position < len(text):
        in_matrix = bool(brackets) and brackets[-1].text != "("
        after_value = last.kind in ("number", "name", "text") or last.text in (")", "]", "}", "'", ".'")
        first, match, kind = text[position], None, None
        if in_matrix and brackets[-1].text == "[" and last.text in ("[", ";", "\n") and not spaced:
            match, kind = _ROW.match(text, position), "row"
        if not match and first in _QUOTED and (first == '"' or spaced or not after_value):
            match, kind = _QUOTED[first].match(text, position), "text"
            if not match and (in_matrix or not after_value or first == '"'):
                raise Unbalanced(f"a {first} opens a text that does not end", line)
        if not match:
            match, kind = _TOKEN.match(text, position), None
        assert match is not None
        word, kind, position = match.group(), kind or str(match.lastgroup), match.end()
        if kind in ("space", "comment"):
            spaced = True
        else:
            if kind == "sign" and word in ")]}" and (not brackets or _CLOSING_BRACKET[brackets.pop().text] != word):
                raise Unbalanced(f"a {word} closes no bracket of its kind", line)
            last, spaced = Token(kind, word, spaced, line, len(brackets)), False
            if kind == "sign" and word in _CLOSING_BRACKET:
                brackets.append(last)
                if len(brackets) > MOST_DEPTH:
                    raise Unbalanced(f"brackets are nested more than {MOST_DEPTH} deep", line)
            yield last
        line += word.endswith("\n")
    if brackets:
        raise Unbalanced(f"a {brackets[-1].text} is never closed", brackets[-1].line)


def _without_block_comments(text: str) -> str:
    """Lines from %{ to %} become empty, and keep their numbers."""
    parts, position, depth = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        part, position = text[position : mark.end()], mark.end()
        parts.append("\n" * part.count("\n") if depth else part)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(parts) + ("" if depth else text[position:])

"""C statements in one floating type: sums without their zero terms, tables and functions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from orblocks.files.c.rounding import Precision
from orblocks.files.c.text import LINE_WIDTH, comment, signed_terms
from orblocks.hints import Array

INDENT = "    "


@dataclass(frozen=True)
class Statements:
    """Writes the statements of one regulator. `name` is what every identifier of it begins with."""

    name: str
    precision: Precision

    @property
    def real(self) -> str:
        """The name of the floating type."""
        return self.precision.name

    def literal(self, number: float) -> str:
        """A constant. An infinity is written as the largest number."""
        largest = float(np.finfo(self.precision.dtype).max)
        return self.precision.literal(float(np.clip(number, -largest, largest)))

    def constant(self, number: float) -> str:
        """A constant as a signed term."""
        return f"{'-' if number < 0 else '+'} {self.literal(abs(number))}"

    def terms(self, row: Array, names: Sequence[str]) -> list[str]:
        """The signed terms of row @ names."""
        return signed_terms(row, names, lambda size: f"{self.literal(size)} *")

    def sum(self, variable: str, terms: list[str], declared: bool = False) -> str:
        """Set a variable to the sum of signed terms. Unless it is already `declared`, it is a new constant."""
        first, *rest = terms or [self.literal(0)]
        start = f"{variable} = " if declared else f"const {self.real} {variable} = "
        return _filled(start, [first.removeprefix("+ ").replace("- ", "-"), *rest]) + ";"

    def table(self, name: str, values: Array, about: str) -> str:
        """A constant array with one or two indices, under a comment."""
        start = f"static const {self.real} {name}{''.join(f'[{size}]' for size in values.shape)} = "
        if values.ndim == 1:
            return f"{comment(about)}\n{initialiser(start, map(self.literal, values))};"
        rows = ",\n".join(initialiser(INDENT, map(self.literal, row)) for row in values)
        return f"{comment(about)}\n{start}{{\n{rows}\n}};"


def function(signature: str, lines: Iterable[str], about: str = "") -> str:
    """The definition of a function, under any comment."""
    body = "\n".join(indented(lines))
    return (comment(about) + "\n" if about else "") + f"{signature}\n{{\n{body}\n}}"


def indented(lines: Iterable[str]) -> list[str]:
    """The lines, one level deeper. An entry may hold several lines."""
    return [(INDENT + line).rstrip() for text in lines for line in text.split("\n")]


def initialiser(start: str, entries: Iterable[str]) -> str:
    """The entries of an array in braces, after `start`."""
    return _filled(start + "{", [f"{entry}," for entry in entries]).removesuffix(",") + "}"


def _filled(start: str, parts: list[str]) -> str:
    """The parts after `start`, on as many lines as they need."""
    lines = [start + parts[0]]
    for part in parts[1:]:
        if len(lines[-1]) + len(part) < LINE_WIDTH - 2 * len(INDENT):
            lines[-1] += f" {part}"
        else:
            lines.append(INDENT + part)
    return "\n".join(lines)

"""Pieces of C text: a user's names as comments and identifiers that they cannot break out of, and long lines.

What each reading of the C code is, and the operating point that it counts from.
"""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from orblocks.hints import Array
from orblocks.problem import Problem

_LINE_WIDTH = 120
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


def enumerators(prefix: str, names: Iterable[str]) -> list[str]:
    """The entries of an enum: a distinct identifier for each name, without its unit, and its index."""
    found: list[str] = []
    for index, name in enumerate(names):
        short = words(name.partition(" [")[0])[:_LONGEST_IDENTIFIER].rstrip("_")
        constant = f"{prefix}_{short or index}".upper()
        while constant in found:
            constant += f"_{index}"
        found.append(constant)
    return [f"{constant} = {index}" for index, constant in enumerate(found)]


def comment(text: str) -> str:
    """A comment of the paragraphs in the text, which are filled. An indented paragraph is a table in two columns."""
    paragraphs = []
    for paragraph in re.split(r"\n\n+", text.strip("\n")):
        if paragraph.startswith(" "):
            rows = [plain(line).strip().partition("  ") for line in paragraph.splitlines()]
            width = max(len(key) for key, _, _ in rows)
            paragraphs.append("\n".join(_filled(f" *   {key:{width}}  ", value) for key, _, value in rows))
        else:
            paragraphs.append(_filled(" * ", plain(paragraph)))
    return "/*\n" + "\n *\n".join(paragraphs) + "\n */\n"


def _filled(start: str, text: str) -> str:
    later = " *".ljust(len(start))
    return textwrap.fill(
        text.strip(), _LINE_WIDTH, initial_indent=start, subsequent_indent=later, break_on_hyphens=False
    )


def wrapped(code: str) -> str:
    """Break each long statement before a term of a sum or a condition, or after a comma."""
    lines = []
    for line in code.split("\n"):
        statement = line.lstrip()
        is_code = not statement.startswith(("#", "/*", "*"))
        first, *parts = re.split(r" (?=[-+] |&& )|(?<=,) ", line) if is_code else [line]
        lines.append(first)
        for part in parts:
            if len(lines[-1]) + len(part) < _LINE_WIDTH:
                lines[-1] += f" {part}"
            else:
                lines.append(" " * (len(line) - len(statement) + 4) + part)
    return "\n".join(lines)


_MOST_TERMS = 6  # of a formula that describes a signal


class Reading(NamedTuple):
    """One entry of v: a short name, its meaning in words, and its value at the operating point."""

    label: str
    meaning: str
    operating_point: float = 0.0


def readings_of(problem: Problem, signal: str) -> list[Reading]:
    """The entries of a signal, which is "x", "w", "r", "e" or "y"."""
    w = [f"w[{i}]" for i in range(problem.q)]
    if signal == "x":
        states = zip(problem.state_names, problem.operating_x, strict=True)
        return [Reading(f"x {name}", f"x: the state {name}", point) for name, point in states]
    if signal == "w":
        meaning = "{}: a state of the exosystem, from {:g} at t = 0, with the rate {}"
        return [
            Reading(f"w {i}", meaning.format(w[i], problem.w0[i], _formula(problem.S[i], w))) for i in range(len(w))
        ]
    outputs = list(zip(problem.output_names, problem.operating_y, strict=True))
    if signal == "r":
        return [Reading(f"r {name}", f"r: the reference for {name}", point) for name, point in outputs]
    sensors, errors = np.hstack([problem.Cm, problem.Dm, problem.Qm]), np.hstack([problem.C, problem.D, problem.Q])
    if signal == "e" or np.array_equal(sensors, errors):
        return [Reading(f"{signal} {name}", f"{signal}: {name}, measured MINUS reference") for name, _ in outputs]
    names = [*problem.state_names, *problem.input_names, *w]
    return [
        Reading(f"y {i}", f"y[{i}]: the measurement {_formula(row, names)}", _operating_point(problem, row))
        for i, row in enumerate(sensors)
    ]


def _operating_point(problem: Problem, sensor: Array) -> float:
    """What a sensor reads at the operating point. `sensor` is its row of [Cm, Dm, Qm]."""
    on_plant, on_w = np.split(sensor, [problem.n + problem.m])
    for i in np.flatnonzero((np.hstack([problem.C, problem.D]) == on_plant).all(axis=1)):
        is_error = problem.R[i].any() and (on_w == problem.Q[i]).all()
        return 0.0 if is_error else float(problem.operating_y[i])
    return float(on_plant @ np.concatenate([problem.operating_x, problem.operating_u]))


def _formula(row: Array, names: Sequence[str]) -> str:
    """Write row @ names for a comment, such as "2 speed - current"."""
    terms = signed_terms(row, names, "{:g}".format)
    if len(terms) > _MOST_TERMS:
        terms[_MOST_TERMS:] = ["+ ..."]
    return " ".join(terms).removeprefix("+ ") or "0"

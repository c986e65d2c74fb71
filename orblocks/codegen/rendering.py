"""Fill in a template of `templates/`, which is C with Jinja2's tags.

Two shorthands keep the tags from hiding the C. They apply to the template's own text, and never to a user's.

- NAME begins every identifier, and MACRO is the same in capitals. REAL is the floating type, and ZERO and ONE are
  constants of that type.
- A line that ends in `// for ...` or `// if ...` stands inside that tag. So `u[{{ i }}] = ZERO;  // for i in inputs`
  gives a statement for each input.

A user's text may enter a template only through the filters `plain` and `comment`, or the function `enumerators`.
"""

import re
from functools import cache, partial
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np

from orblocks.codegen import text
from orblocks.codegen.program import Program
from orblocks.codegen.rounding import Precision
from orblocks.errors import counted
from orblocks.hints import Array

if TYPE_CHECKING:
    import jinja2

_WORDS = {
    "NAME": "{{ program.prefix }}",
    "MACRO": "{{ program.prefix | upper }}",
    "REAL": "{{ precision.name }}",
    "ZERO": "{{ literal(0) }}",
    "ONE": "{{ literal(1) }}",
}


def render(template: str, program: Program, **more: object) -> str:
    """The text of one C file. Its template sees the names below, and any `more`."""
    precision, problem = program.precision, program.design.problem
    names = {
        "program": program,
        "precision": precision,
        "form": program.form,
        "adaptive": program.adaptive,
        "feedforward": program.feedforward,
        "m": problem.m,
        "p": problem.p,
        "inputs": range(problem.m),
        "states": range(len(program.form.F)),
        "counted": counted,
        "enumerators": text.enumerators,
        "each": lambda indices, pattern: [pattern.format(index) for index in indices],
        "used_columns": lambda matrix: np.flatnonzero(matrix.any(axis=0)).tolist(),
        "literal": precision.literal,
        "term": partial(_term, precision),
        "terms": partial(_terms, precision),
        "sum": partial(_sum, precision),
        "table": partial(_table, precision),
    }
    return text.wrapped(_environment().get_template(template).render(names | more))


@cache
def _environment() -> "jinja2.Environment":
    import jinja2  # Loading or saving any other file does without it.

    environment = jinja2.Environment(trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True)
    environment.loader = jinja2.FunctionLoader(_load)
    environment.undefined = jinja2.StrictUndefined
    environment.filters.update(plain=text.plain, comment=text.comment)
    return environment


def _load(template: str) -> str:
    """The text of a template, with its shorthands written out."""
    source = (resources.files(__package__) / "templates" / template).read_text(encoding="utf-8")
    source = re.sub(r"(?m)^(.*)  // (for|if) (.*)$", r"{% \2 \3 %}\1 {{- '\\n' }}{% end\2 %}", source)
    return re.sub("[A-Z]+", lambda word: _WORDS.get(word[0], word[0]), source)


def _term(precision: Precision, number: float) -> str:
    """A constant that continues a sum, such as " - 2.5". Zero gives nothing."""
    return f" {'-' if number < 0 else '+'} {precision.literal(abs(number))}" if number else ""


def _terms(precision: Precision, row: Array, pattern: str) -> str:
    """The product of a row and a vector that continues a sum. With the pattern "z[{}]", it may be " - 2.5 * z[1]"."""
    names = [pattern.format(index) for index in range(len(row))]
    return "".join(f" {term}" for term in text.signed_terms(row, names, lambda size: f"{precision.literal(size)} *"))


def _sum(precision: Precision, *terms: str) -> str:
    """A whole sum, from the results of `_term` and `_terms`."""
    return re.sub("^ - ", "-", "".join(terms)).removeprefix(" + ") or precision.literal(0)


def _table(precision: Precision, values: Array) -> str:
    """What follows the name of an array with one or two indices, such as "[2] = {0.5, 1.0}". Integers are unsigned."""
    values = np.asarray(values)
    literal = "{}UL".format if values.dtype.kind == "i" else precision.literal
    rows = ["{" + ", ".join(map(literal, row)) + "}" for row in np.atleast_2d(values)]
    sizes = "".join(f"[{size}]" for size in values.shape)
    return f"{sizes} = {rows[0]}" if values.ndim == 1 else f"{sizes} = {{\n    " + ",\n    ".join(rows) + "\n}"

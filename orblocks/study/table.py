"""Rows of results: as text, as HTML and as CSV."""

import csv
import html
import io
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass

from ansitable import ANSITable, Column

from orblocks.atomic import AnyPath, write_file
from orblocks.study.metrics import COLUMNS, Row
from orblocks.study.scenario import Setup
from orblocks.style import printable

_MOST_SHOWN = 60
_DIGITS = {"margin": 3, "overshoot": 4, "peak_sensitivity": 3, "noise_gain": 3, "load_error": 3, "load_peak": 3}
_DIGITS["output_usage"] = 4
_OF_LIMITS = ("saturated_time", "output_usage")  # these columns are left out where there are no such limits
_WHY_UNKNOWN = {  # why a stable case may lack a metric that its note does not speak of
    "slowest_pole": "the loop is not known to be linear",
    "error_gain": "no linear, time-invariant law leads from an exosystem to the error",
    "cost": "the plant has no output x",
    "overshoot": "the signal is a table, or no output starts with an error that it owes to the last change",
    "margin": "the loop has no linearisation, or its feedback varies with time",
}


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """One row for each case, as plain dicts: ``pandas.DataFrame(table.rows)`` takes them."""

    rows: list[Row]
    setup: Setup
    _changed: bool
    """Whether some case counts from a change of its signals."""

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def remarks(self) -> list[str]:
        """Further lines to go under the table."""
        return []

    def to_csv(self, path: AnyPath) -> None:
        """Write every row in full precision. Text that a spreadsheet would run as a formula gets an apostrophe.

        Args:
            path: The file.
        """
        text = io.StringIO()
        lines = [list(row) for row in self.rows[:1]] + [list(row.values()) for row in self.rows]
        csv.writer(text).writerows([_csv_cell(value) for value in line] for line in lines)
        write_file(path, text.getvalue().encode())

    def __repr__(self) -> str:
        headings, cells, footnotes = formatted(self)
        return "\n".join([_text_table(headings, cells), *footnotes]) if cells else "no case has finished"

    def _repr_html_(self) -> str:
        headings, cells, footnotes = formatted(self)
        lines = [_html_row("th", headings), *(_html_row("td", line) for line in cells)]
        notes = "<br>".join(map(html.escape, footnotes))
        # The classes stop Jupyter from reading a pair of dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{"".join(lines)}</table><p>{notes}</p></div>'


def formatted(table: Results, most: int = _MOST_SHOWN) -> tuple[list[str], list[list[str]], list[str]]:
    """The headings, the cells of the first `most` rows, and the footnotes, all as text."""
    rows, setup = table.rows[:most], table.setup
    keys = [key for key in (rows[0] if rows else ()) if key not in ("stable", "note")]
    keys = [key for key in keys if key not in _OF_LIMITS or not all(_is_nan(row[key]) for row in table)]
    notes = list(dict.fromkeys(row["note"] for row in rows if row["note"]))
    cells = []
    for row in rows:
        status = "stable" if row["status"] == "ok" else row["status"].upper()
        if row["note"]:
            status += f" [{notes.index(row['note']) + 1}]"
        cells.append([status if key == "status" else _text_cell(row[key], _DIGITS.get(key, 5)) for key in keys])

    footnotes = [f"[{i + 1}] {note}" for i, note in enumerate(notes)]
    measured = [row for row in rows if row["stable"] and row["steady_error"] + row["rms_error"] < math.inf]
    for key, reason in _WHY_UNKNOWN.items():
        if any(_is_nan(row[key]) for row in measured):
            footnotes.append(f"{COLUMNS[key]} is - where {reason}")
    if any(not _is_nan(row["load_error"]) for row in rows):
        footnotes.append("load IAE and load peak are of the linear loop's error after a unit step at the plant's input")
    if "output_usage" in keys:
        footnotes.append("output limit used is the largest fraction of an output limit that the whole run reaches")
    if table._changed:
        footnotes.append("times, peaks and integrals count from the last change of a signal")
    if table._changed and setup.stepped:
        footnotes[-1] += "; overshoot, settling time, peak input and saturated time also cover the set point's step"
    if len(table) > len(rows):
        footnotes.append(f"{len(table) - len(rows)} more rows are in .rows and .to_csv()")
    footnotes += table.remarks()
    footnotes.append(f"T = {setup.T:g}, dt = {setup.dt:g}; the weights of energy and cost are {setup.weights}")
    return [COLUMNS.get(key, key) for key in keys], cells, footnotes


def _text_table(headings: list[str], cells: list[list[str]]) -> str:
    """Aligned columns: text to the left, numbers to the right, and a heading's last word on a line of its own."""
    sides = [">" if all(map(_is_number, column)) else "<" for column in zip(*cells, strict=True)]
    upper, lower = zip(*(heading.rpartition(" ")[::2] for heading in headings), strict=True)
    columns = (Column("", colalign=side) for side in sides)
    table = ANSITable(*columns, color=False, colsep=1, header=False, offset=0)
    for line in ([upper] if any(upper) else []) + [lower, *cells]:
        table.row(*(printable(cell).replace("<<", "< <") for cell in line))  # ansitable takes << for a colour
    return "\n".join(line.rstrip() for line in str(table).splitlines())


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return text in ("-", "")
    return True


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _text_cell(value: object, digits: int) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value + 0.0:.{digits if abs(value) > 1e-4 else min(digits, 4)}g}"
    return str(value)


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _csv_cell(value: object) -> object:
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else value
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text

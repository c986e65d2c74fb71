"""Rows of results: as text, as HTML and as CSV."""

import csv
import html
import io
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ansitable import ANSITable, Column

from orblocks.atomic import AnyPath, writing
from orblocks.study.case import Row
from orblocks.study.metrics import COLUMNS
from orblocks.study.settings import Setup

_MOST_SHOWN = 60


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """One row for each case, as plain dicts: ``pandas.DataFrame(table.rows)`` takes them."""

    rows: list[Row]
    setup: Setup

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def to_csv(self, path: AnyPath) -> None:
        """Write every row in full precision. Text that a spreadsheet would run as a formula gets an apostrophe."""
        text = io.StringIO()
        lines = [list(row) for row in self.rows[:1]] + [list(row.values()) for row in self.rows]
        csv.writer(text).writerows([_csv_cell(value) for value in line] for line in lines)
        with writing(path) as stream:
            stream.write(text.getvalue().encode())

    def _shown(self) -> tuple[list[str], list[list[str]], list[str]]:
        """(headings, cells, footnotes)."""
        rows = self.rows[:_MOST_SHOWN]
        keys = [key for key in (rows[0] if rows else ()) if key not in ("stable", "note")]
        notes = list(dict.fromkeys(row["note"] for row in rows if row["note"]))
        cells = []
        for row in rows:
            mark = f" [{notes.index(row['note']) + 1}]" if row["note"] else ""
            status = "stable" if row["status"] == "ok" else row["status"].upper()
            cells.append([status + mark if key == "status" else _text_cell(row[key]) for key in keys])
        footnotes = [f"[{i + 1}] {note}" for i, note in enumerate(notes)]
        if len(self.rows) > len(rows):
            footnotes.append(f"{len(self.rows) - len(rows)} more rows are in .rows and .to_csv()")
        setup = self.setup
        footnotes.append(f"T = {setup.T:g}, dt = {setup.dt:g}; the weights of energy and cost are {setup.weights}")
        return [COLUMNS.get(key, key) for key in keys], cells, footnotes

    def __repr__(self) -> str:
        headings, cells, footnotes = self._shown()
        return "\n".join([text_table(headings, cells), *footnotes]) if cells else "no case has finished"

    def _repr_html_(self) -> str:
        headings, cells, footnotes = self._shown()
        lines = [_html_row("th", headings), *(_html_row("td", line) for line in cells)]
        notes = "<br>".join(map(html.escape, footnotes))
        # The classes stop Jupyter from reading a pair of dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{"".join(lines)}</table><p>{notes}</p></div>'


def text_table(headings: list[str], cells: list[list[str]]) -> str:
    """Aligned columns: text to the left, numbers to the right, and a heading's last word on a line of its own."""
    sides = [">" if all(map(_is_number, column)) else "<" for column in zip(*cells, strict=True)]
    upper, lower = zip(*(heading.rpartition(" ")[::2] for heading in headings), strict=True)
    columns = (Column("", colalign=side) for side in sides)
    table = ANSITable(*columns, color=False, colsep=1, header=False, offset=0)
    for line in ([upper] if any(upper) else []) + [lower, *cells]:
        table.row(*map(_plain, line))
    return "\n".join(line.rstrip() for line in str(table).splitlines())


def _plain(text: str) -> str:
    """Without control characters, and without the << that ansitable takes for a colour."""
    return "".join(c if c.isprintable() else " " for c in text).replace("<<", "< <")


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return text in ("-", "")
    return True


def _text_cell(value: Any) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.5g}" if abs(value) > 1e-4 else f"{value:.2g}"
    return str(value)


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _csv_cell(value: Any) -> Any:
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else value
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text

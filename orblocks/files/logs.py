"""Columns of numbers from a text file, as loggers and spreadsheets save them, for `identify` and `table`.

The separator, the decimal mark and the header are found from the rows of numbers. Lines above the header are a title,
and a line between the header and the numbers holds the units. A row is counted as the file's line, from 1.
"""

import csv
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from orblocks.atomic import AnyPath
from orblocks.errors import ModelError
from orblocks.files.formats.text import decode
from orblocks.files.variables import naming
from orblocks.hints import Array, VectorLike
from orblocks.signals.signal import Signal, of_samples
from orblocks.signals.tables import checked_samples

LogLike: TypeAlias = "AnyPath | Mapping[str, Any]"
"""A text file, or columns by their names, as in a dict or a pandas DataFrame."""

_SEPARATORS = (";", "\t", "|", ",", " ")  # of two that fit, the first is meant: a comma may be a decimal mark
_LINES_LOOKED_AT = 300
_DATA = re.compile(r"\s*'?[-+\u2212]?[.,]?\d[-+\d.,:/eET Z\u00a0\u202f']*([AP]M|%)?\s*")
_MISSING = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"))
_WITH_UNIT = re.compile(r"(.*?)\s*(?:[\[(]([^\[\]()]*)[\])]|\s(?:/|in)\s+(\S+))\s*")
_TIME_NAME = re.compile(r"t|ts|(date.?)?time(.?stamp)?|time.(m?s|sec|min|h)|elapsed(.time)?|sec(ond)?s?|zeit|uhrzeit")
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **{"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "d": 86400.0, "days": 86400.0},
}
_CLOCK = re.compile(r"(?:(\d{1,4}[-./]\d\d?[-./]\d{1,4})[ T]+)?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)? ?([AP]M)?")
_DATE_FORMATS = ("%d-%m-%Y", "%m-%d-%Y", "%Y-%m-%d", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d")
_DAY = 86400.0


def name_and_unit(label: str) -> tuple[str, str]:
    """Split a label such as ``T1 (°C)``. The unit may be empty."""
    match = _WITH_UNIT.fullmatch(label)
    return (match[1], match[2] or match[3] or "") if match and match[1] else (label.strip(), "")


@dataclass(frozen=True, eq=False)
class Columns:
    """A table whose entries are converted only when a column is asked for.

    Attributes:
        labels: The name of each column, with any unit.
        cells: The entries of each column.
        rows: The number by which messages call each row.
        source: The file's name, or an empty text.
    """

    labels: Sequence[str]
    cells: Sequence[Sequence[Any]]
    rows: Sequence[int]
    source: str = ""

    def find(self, name: str) -> int:
        """The column of this name. Failing an exact match, the unit and the case do not count."""
        for same in (str.strip, lambda label: name_and_unit(label)[0], lambda label: name_and_unit(label)[0].lower()):
            found = [i for i, label in enumerate(self.labels) if same(label) == same(str(name))]
            if len(found) > 1:
                raise ModelError(f"{len(found)} columns are called {name}; rename all but one")
            if found:
                return found[0]
        raise ModelError(f"there is no column {name!r}; the columns are {', '.join(filter(None, self.labels)):.400}")

    def label(self, name: str) -> str:
        """The column's name as ``T1 [°C]``. A unit in `name` comes before the file's."""
        own, unit = name_and_unit(self.labels[self.find(name)])
        unit = name_and_unit(str(name))[1] or unit
        return f"{own} [{unit}]" if unit else own

    def time_column(self) -> str | None:
        """The name of the column that holds the time, where its name says so."""
        named = [label for label in self.labels if _TIME_NAME.fullmatch(name_and_unit(label)[0].lower())]
        # T is more often a temperature.
        named = [label for label in named if name_and_unit(label)[0] != "T" or name_and_unit(label)[1] == "s"]
        return named[0] if named else None

    def numbers(self, name: str) -> Array:
        """The column as numbers, with NaN where an entry is missing."""
        cells = self.cells[self.find(name)]
        try:
            values = np.array(cells, dtype=float)
        except (ValueError, TypeError):
            values = np.array([*self._converted(name, cells)])
        for k in np.flatnonzero(np.isinf(values))[:1]:
            raise ModelError(f"row {self.rows[k]}: {name} is infinite")
        return values

    def _converted(self, name: str, cells: Sequence[Any]) -> Iterator[float]:
        texts = [re.sub("[\\s'%]", "", str(cell)).replace("\u2212", "-") for cell in cells]
        both = next((text for text in texts if "," in text and "." in text), "")
        comma = both.rfind(",") > both.rfind(".") if both else any("," in text for text in texts)
        with_comma = [k for k, text in enumerate(texts) if "," in text]
        # Beside plain decimal points, or with three digits after it every time, a comma may set thousands apart.
        grouped = not both and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", texts[k]) for k in with_comma)
        for k in with_comma[:1] if grouped and sum(text.count(",") == 1 for text in texts) < len(texts) else ():
            raise ModelError(
                f"row {self.rows[k]}: the comma in {name} = {cells[k]} may be a decimal mark or set thousands apart; "
                "save the numbers without separators of thousands"
            )
        for k, text in enumerate(texts):
            try:
                plain = text.replace(".", "") if comma and both else text
                plain = plain.replace(",", "." if comma else "")
                yield np.nan if text.lower() in _MISSING or text == "<NA>" else float(plain)
            except ValueError:
                raise ModelError(f"row {self.rows[k]}: {name} is {str(cells[k])!r:.40}, which is no number") from None

    def seconds(self, name: str) -> Array:
        """A column of times, in seconds. It may hold numbers in the unit of its name, clock times or dates."""
        cells = self.cells[self.find(name)]
        if isinstance(cells[0], datetime | timedelta):
            values = np.array([(cell - cells[0]).total_seconds() for cell in cells])
        elif np.asarray(cells[:1]).dtype.kind in "mM":
            values = (np.asarray(cells) - cells[0]) / np.timedelta64(1, "s")
        elif ":" in str(cells[0]):
            values = self._clock_times(name, [str(cell).strip() for cell in cells])
        else:
            own, unit = name_and_unit(self.label(name))
            unit = unit or ("" if "_" not in own else own.rpartition("_")[2] * (own.rpartition("_")[2] in _SECONDS))
            if unit.lower() not in _SECONDS:
                raise ModelError(f"the unit {unit!r} of {own} is no unit of time; it may be ms, s, min or h")
            values = self.numbers(name) * _SECONDS[unit.lower()]
        for k in np.flatnonzero(np.isnan(values))[:1]:
            raise ModelError(f"row {self.rows[k]}: the time is missing")
        return values

    def _clock_times(self, name: str, texts: list[str]) -> Array:
        try:
            stamps = [datetime.fromisoformat(text) for text in texts]
            return np.array([(stamp - stamps[0]).total_seconds() for stamp in stamps])
        except (ValueError, TypeError):
            matches = [_CLOCK.fullmatch(text) for text in texts]
        for k in (k for k, match in enumerate(matches) if match is None):
            raise ModelError(f"row {self.rows[k]}: {name} is {texts[k]!r:.40}, which is no time")
        fields = [match.groups() for match in matches if match]
        if fields[0][0] is None and fields[0][3] is None and fields[0][4] is None:
            raise ModelError(f"row {self.rows[0]}: {texts[0]} may be hours or minutes; write it as hh:mm:ss")
        seconds = np.array([_time_of_day(*each[1:]) for each in fields])
        if fields[0][0] is None:  # the clock passes midnight
            return seconds + _DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2) - seconds[0]
        import pandas as pd  # slow to import

        dates = pd.Series([each[0] for each in fields]).str.replace("[./]", "-", regex=True)
        readings = (pd.to_datetime(dates, format=form, errors="coerce") for form in _DATE_FORMATS)
        # Of day before month and month before day, the one is meant in which the log is shorter.
        days = min(((each - each[0]).dt.days for each in readings if each.notna().all()), key=np.ptp, default=None)
        if days is None:
            raise ModelError(f"the dates of {name}, from row {self.rows[0]} on, are not understood; write 2024-01-31")
        return seconds - seconds[0] + _DAY * days.to_numpy()


def _time_of_day(first: str, second: str, third: str | None, fraction: str | None, half: str | None) -> float:
    hours, minutes, seconds = (0, first, second) if third is None and fraction else (first, second, third or 0)
    hour = int(hours) % 12 + 12 * (half == "PM") if half else int(hours)
    return 3600 * hour + 60 * int(minutes) + int(seconds) + float((fraction or "0").replace(",", "."))


def as_columns(log: LogLike) -> Columns:
    """The columns of a file, of a dict or of a DataFrame. The rows of the last two are counted from 0."""
    if isinstance(log, str | Path):
        with naming(str(log)):
            return _read(Path(log))
    if not hasattr(log, "keys"):
        raise ModelError(f"the log must be a file, or columns by their names, but is {log!r:.60}")
    table: Any = log
    columns = {str(name): np.asarray(table[name]) for name in table}
    if hasattr(table, "index") and (table.index.name or table.index.dtype.kind in "mM"):
        columns = {str(table.index.name or "time"): np.asarray(table.index)} | columns
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1 or not min(shapes)[0]:
        sizes = ", ".join(f"{name} {column.shape}" for name, column in columns.items())
        raise ModelError(f"the columns must be equally long lists of numbers, but have the shapes {sizes:.200}")
    cells: list[Any] = list(columns.values())
    return Columns(list(columns), cells, range(min(shapes)[0]))


def _read(path: Path) -> Columns:
    if not path.is_file():
        raise ModelError("there is no such file")
    text = decode(path)
    if "\0" in text[:1000]:
        raise ModelError("it is no text file; save the log as CSV")
    lines = text.split("\n")
    del text
    separator, width = _layout(lines[:_LINES_LOOKED_AT])
    above: list[list[str]] = []
    cells: list[list[str]] = [[] for _ in range(width)]
    rows: list[int] = []
    stray = None
    for number, row in _rows(lines, separator):
        if not rows and not (len(row) == width and _is_data(row)):
            above.append(row)
        elif len(row) != width or not any(cell[-1:].isdigit() for cell in row):  # a remark, unless numbers follow
            stray = stray or (None if row in above or row[0].startswith("#") else number)
        elif stray is not None:
            raise ModelError(f"row {stray} does not have the {width} entries of the others: {lines[stray - 1]!r:.80}")
        elif row not in above[-2:]:
            rows.append(number)
            for column, cell in zip(cells, row, strict=True):
                column.append(cell)
    return Columns(_labels(above, width), cells, rows, path.name)


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the entries of each line that is not blank."""
    for number, line in enumerate(lines, 1):
        if '"' in line:
            row = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        else:
            row = line.split(None if separator == " " else separator)
        if line.strip(' \t;,|"'):
            yield number, row


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell.strip().lower() not in _MISSING]
    numbers = sum(bool(_DATA.fullmatch(cell)) for cell in filled)
    return numbers >= min(2, len(row)) and 2 * numbers >= len(filled)


def _layout(lines: list[str]) -> tuple[str, int]:
    """The separator and the number of columns with which the most lines are rows of numbers."""
    best, most = (",", 0), 0
    for separator in _SEPARATORS:
        widths = Counter(len(row) for _, row in _rows(lines, separator) if len(row) > 1 and _is_data(row))
        # A space before a comma's next entry separates nothing.
        if separator == " " and any(re.search(r"[,;|] ", line) for line in lines[-2:]):
            continue
        for width, count in widths.most_common(1):
            if count > most or (count == most and separator == " " and best[0] == "," and _has_header(lines, width)):
                best, most = (separator, width), count
    if not most:
        raise ModelError("it has no rows with at least two columns of numbers")
    return best


def _has_header(lines: list[str], width: int) -> bool:
    """Whether a line names this many columns with spaces alone, so that the commas below it are decimal marks."""
    return any(len(line.split()) == width and "," not in line and not _is_data(line.split()) for line in lines)


def _labels(above: list[list[str]], width: int) -> list[str]:
    """The header, with the units of any line below it. Without a header, the columns are numbered from 1."""
    cleaned = [[cell.strip().lstrip("#%").strip() for cell in (row[1:] if row[0] == "#" else row)] for row in above]
    headers = [row + [""] * (width - len(row)) for row in cleaned if width - 1 <= len(row) <= width]
    headers = [row for row in headers if 2 * sum(map(bool, row)) > width or row is headers[-1]]
    if not headers:
        return [str(number) for number in range(1, width + 1)]
    last = [cell.strip("[]()") for cell in headers[-1]]
    are_units = all(cell[:1] in "[(-" for cell in headers[-1]) or any(cell in _SECONDS for cell in last if cell)
    if len(headers) > 1 and are_units:
        return [f"{name} [{unit}]" if unit.strip("-") else name for name, unit in zip(headers[-2], last, strict=True)]
    return headers[-1]


def table(times: VectorLike | AnyPath, values: VectorLike | str | None = None, periodic: bool = False) -> Signal:
    """A signal that is linear between its samples, and held before the first and after the last::

        table([0, 1, 3], [0, 20, 20])
        table("move.csv", "position")

    Args:
        times: They increase, from 0 or later. Or a CSV file, whose times are in the column that says so by its name,
            or else in the first. A unit in that name is converted to seconds.
        values: One for each time. With a file, the name of their column, which may be left out if it has just one.
        periodic: Whether it repeats. The period is from the first time to the last, so give both ends.
    """
    if not isinstance(times, str | os.PathLike):
        return of_samples(times, values, periodic)
    if not isinstance(values, str | None):
        raise ModelError(f"with a file, values must be the name of a column, but is {values!r:.40}")
    columns = as_columns(Path(times))
    with naming(str(times)):
        named = [label for label in columns.labels if label]
        clock = columns.time_column() or named[0]
        others = [label for label in named if label != clock]
        if values is None and len(others) != 1:
            raise ModelError(f"beside the times it has the columns {', '.join(others) or 'none':.200}; name one")
        samples = checked_samples(columns.seconds(clock), columns.numbers(values or others[0]), columns.rows)
    return of_samples(*samples, periodic)

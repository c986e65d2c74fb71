"""A signal from its samples, which are given as arrays or in a text file."""

import os
from pathlib import Path

from orblocks.atomic import AnyPath
from orblocks.errors import ModelError
from orblocks.files.logs import as_columns
from orblocks.files.variables import naming
from orblocks.hints import VectorLike
from orblocks.signals.signal import Signal, of_samples
from orblocks.signals.tables import checked_samples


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

"""What the diagrams share: tables of printed and computed figures, and the look of the plots."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from orblocks.study.style import line_style
from orblocks.study.table import text_table

__all__ = ["line_style", "plots", "side_by_side"]


def side_by_side(title: str, rows: list[tuple[str, str, str]], *remarks: str) -> None:
    print(title, text_table(["", "printed", "computed"], [list(row) for row in rows]), *remarks, sep="\n")


def plots(title: str, rows: int, columns: int = 1, **shared: Any) -> tuple[Figure, Any]:
    """Panels over a common time axis."""
    size = (max(7.5, 4.2 * columns), 1.0 + 2.1 * rows)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, sharex="col", **shared
    )
    figure.suptitle(title)
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    for ax in axes[-1]:
        ax.set_xlabel("time [s]")
    return figure, axes

"""What the diagrams share: tables of printed and computed figures, and the look of the plots."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

_LINES = (("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", "-."), ("#CC79A7", ":"), ("#E69F00", (0, (8, 3))))


def line_style(index: int) -> dict[str, Any]:
    """Okabe and Ito's colours, with dashes for print in grey."""
    colour, dashes = _LINES[index % len(_LINES)]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.4}


def side_by_side(title: str, rows: list[tuple[str, str, str]], *remarks: str) -> None:
    cells = [("", "printed", "computed"), *rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    print(title, *lines, *remarks, sep="\n")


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

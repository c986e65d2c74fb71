"""The figure of a sweep: its metrics against each parameter and, over two parameters, a stability map."""

import math
import numbers
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from orblocks.hints import Array
from orblocks.study.metrics import Row
from orblocks.study.style import add_legend, line_style, wrapped

_MARKERS = "os^Dv<>"
_TROUBLE = {"unstable": ("x", "#D55E00"), "unsettled": ("^", "#E69F00"), "failed": ("s", "#999999")}
_MAPS_A_ROW = 3
_WIDE = 100.0  # positive values that span this factor go on a log scale


def against_parameters(rows: list[Row], parameters: Sequence[str]) -> Figure:
    """The stable cases' steady error, and every slowest pole, against each parameter.

    Where two parameters vary, each design has a map of its verdicts. Otherwise a strip marks the cases not stable.
    """
    by_design: dict[str, list[Row]] = {}
    for row in rows:
        by_design.setdefault(row["design"], []).append(row)
    varying = [name for name in parameters if len({str(row[name]) for row in rows}) > 1] or list(parameters)
    mapped = len(varying) == 2 and bool(rows)
    strip = not mapped and not all(row["stable"] for row in rows)
    across, down, heights, ratios = 0, 0, [4.4], [2.0, 2.0]  # the heights are in inches
    if mapped:
        across, down = min(len(by_design), _MAPS_A_ROW), math.ceil(len(by_design) / _MAPS_A_ROW)
        heights.insert(0, 3.0 * down)
    if strip:
        heights[-1] += 0.4 + 0.2 * len(by_design)
        ratios.append(0.2 + 0.2 * len(by_design))
    figure = Figure(figsize=(max(6.4, 3.6 * len(varying), 3.2 * across + 1), sum(heights) + 0.6), layout="constrained")
    whole = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    grid = whole[-1].subgridspec(len(ratios), len(varying), height_ratios=ratios)
    axes = np.asarray(grid.subplots(squeeze=False, sharex="col", sharey="row"))
    size = 4.0 if len(rows) < 500 else 1.5
    handles: dict[str, Artist] = {}
    for column, name in zip(axes.T, varying, strict=True):
        for k, (design, own) in enumerate(by_design.items()):
            at, stable = _values(own, name), np.array([row["stable"] for row in own])
            style = line_style(k) | {"linestyle": "none", "markersize": size, "fillstyle": "none"}
            marker = _MARKERS[k % len(_MARKERS)]
            column[0].plot(at[stable], _values(own, "steady_error")[stable], marker=marker, **style)
            (handles[design],) = column[1].plot(at, _values(own, "slowest_pole"), marker=marker, **style)
            if strip:
                column[2].plot(at[~stable], np.full((~stable).sum(), -k), marker="x", **style)
                column[2].set(yticks=[], ylim=(0.3 - len(by_design), 0.7))
        column[1].axhline(0, color="black", linewidth=0.8)
        _name_axis(column[-1], "x", rows, name)
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    for ax, label in zip(axes[:, 0], ("steady-state error", "slowest pole [1/s]", "not\nstable"), strict=False):
        ax.set_ylabel(label)
    if mapped:
        cells = whole[0].subgridspec(down, across)
        handles = _maps([figure.add_subplot(cells[k]) for k in range(len(by_design))], by_design, varying) | handles
    add_legend(figure, handles)
    return figure


def _maps(axes: list[Axes], by_design: dict[str, list[Row]], names: list[str]) -> dict[str, Artist]:
    """Draw a map for each design, with a mark for each case.

    Stable ones are coloured by their margin, where that is known. Returns the entries of the legend.
    """
    key = "measured_margin" if "measured_margin" in next(iter(by_design.values()))[0] else "margin"
    margins = np.array([row[key] for own in by_design.values() for row in own if row["stable"]])
    top = np.max(margins, where=np.isfinite(margins), initial=0)
    handles: dict[str, Artist] = {"stable": Line2D([], [], marker="o", color="#2a788e", linestyle="none")}
    for ax, (design, own) in zip(axes, by_design.items(), strict=True):
        x, y = (_values(own, name) for name in names)
        status, area = np.array([row["status"] for row in own]), float(np.clip(9000 / len(own), 2, 60))
        ax.plot(x, y, linestyle="none")  # values that are text then keep their order
        shades = np.array([row[key] for row in own])
        known = (status == "ok") & np.isfinite(shades)
        marks = ax.scatter(x[known], y[known], area, shades[known], cmap="viridis", vmin=0, vmax=top or 1, linewidths=0)
        ax.scatter(x[(status == "ok") & ~known], y[(status == "ok") & ~known], area, "#2a788e", linewidths=0)
        for word, (marker, colour) in _TROUBLE.items():
            if (which := status == word).any():
                ax.scatter(x[which], y[which], area * 0.7, colour, marker=marker, linewidths=1)
                handles[word] = Line2D([], [], marker=marker, color=colour, linestyle="none")
        title = f"{wrapped(design, 30)}\nstable in {(status == 'ok').sum()} of {len(own)}"
        ax.set_title(title, parse_math=False, fontsize="medium")
        _name_axis(ax, "x", own, names[0])
        _name_axis(ax, "y", own, names[1])
    if top:
        axes[0].figure.colorbar(marks, ax=axes, label="disk margin")
    return handles


def _values(rows: list[Row], name: str) -> Array:
    """One column of the rows, as numbers or else as text."""
    if all(isinstance(row[name], numbers.Real) for row in rows):
        return np.array([row[name] for row in rows], dtype=float)
    return np.array([str(row[name]).replace("$", r"\$") for row in rows])


def _name_axis(ax: Axes, side: Literal["x", "y"], rows: list[Row], name: str) -> None:
    axis, values = ax.xaxis if side == "x" else ax.yaxis, _values(rows, name)
    axis.set_label_text(wrapped(name, 30), parse_math=False)
    if values.dtype.kind != "f":
        ax.tick_params(side, labelrotation=30 if side == "x" else 0)
    elif len(values) and 0 < _WIDE * values.min() <= values.max() and np.median(values) < values.max() / 5:
        ax.set(**{f"{side}scale": "log"})

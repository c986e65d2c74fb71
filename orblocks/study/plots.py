"""The figures of a comparison and of a sweep."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from orblocks.hints import Array
from orblocks.simulation.run import Run
from orblocks.study.case import Row
from orblocks.study.style import add_legend, line_style, panels

_MOST_PANELS = 8
_MARKERS = "os^Dv<>"


def trajectories(
    rows: list[Row],
    runs: dict[tuple[str, str], Run],
    signal: Callable[[Run], Array],
    labels: Sequence[str],
    log: bool,
) -> Figure:
    """A column for each plant, a row for each entry of the signal, and a line for each design.

    Past _MOST_PANELS entries, the last panel holds all the rest.
    """
    designs, plants = (list(dict.fromkeys(row[key] for row in rows)) for key in ("design", "plant"))
    count = min(len(labels), _MOST_PANELS)
    figure, axes = panels(count, len(plants), sharex=True, sharey="row")
    handles = {}
    missing: dict[int, list[str]] = {}
    for row in rows:
        column, run = plants.index(row["plant"]), runs.get((row["design"], row["plant"]))
        # A run that has grown by orders of magnitude would flatten every other line.
        if run is None or (not row["stable"] and not row["slowest_pole"] * run.t[-1] < 2):
            missing.setdefault(column, []).append(f"{row['design']}: {row['status']}")
            continue
        for i, values in enumerate(signal(run).T):
            style = line_style(designs.index(row["design"]))
            (handles[row["design"]],) = axes[min(i, count - 1), column].plot(run.t, values, **style)
    for column, plant in enumerate(plants):
        axes[0, column].set_title(plant, parse_math=False, fontsize="medium")
        axes[-1, column].set_xlabel("time [s]")
        if column in missing:
            ax = axes[0, column]
            ax.text(
                0.98,
                0.95,
                "\n".join(missing[column]),
                transform=ax.transAxes,
                ha="right",
                va="top",
                parse_math=False,
            )
    for i, ax in enumerate(axes[:, 0]):
        rest = f" and {len(labels) - count} more" if i == count - 1 and len(labels) > count else ""
        ax.set_ylabel(labels[i] + rest, parse_math=False)
    top = max((np.max(line.get_ydata()) for ax in axes.flat for line in ax.lines), default=0)
    if log and top > 0:
        axes[0, 0].set(yscale="log", ylim=(top * 1e-8, top * 3))
    add_legend(figure, {name: handles[name] for name in designs if name in handles})
    return figure


def against_parameters(rows: list[Row], parameters: Sequence[str]) -> Figure:
    """Steady-state error and slowest pole against each parameter. Cases that are not stable are crosses."""
    designs = list(dict.fromkeys(row["design"] for row in rows))
    figure, axes = panels(2, len(parameters), sharex="col", sharey="row")
    handles: dict[str, Any] = {}
    size = 4.0 if len(rows) < 500 else 1.5
    for k, design in enumerate(designs):
        own = [row for row in rows if row["design"] == design]
        stable = np.array([row["stable"] for row in own])
        style = {**line_style(k), "linestyle": "none", "markersize": size, "fillstyle": "none"}
        for column, name in enumerate(parameters):
            at = np.array(
                [
                    row[name] if isinstance(row[name], numbers.Real) else str(row[name]).replace("$", r"\$")
                    for row in own
                ]
            )
            for ax, key in zip(axes[:, column], ("steady_error", "slowest_pole"), strict=True):
                values = np.array([row[key] for row in own])
                (handles[design],) = ax.plot(at, values, marker=_MARKERS[k % len(_MARKERS)], **style)
            if not stable.all():
                ax, height = axes[0, column], np.full((~stable).sum(), 0.96 - 0.05 * k)
                marks = ax.plot(at[~stable], height, marker="x", transform=ax.get_xaxis_transform(), **style)
                handles[f"{design}: unstable or failed"] = marks[0]
    for column, name in enumerate(parameters):
        axes[1, column].set_xlabel(name, parse_math=False)
        axes[1, column].axhline(0, color="black", linewidth=0.8)
    axes[0, 0].set_ylabel("steady-state error")
    axes[1, 0].set_ylabel("slowest pole [1/s]")
    add_legend(figure, handles)
    return figure

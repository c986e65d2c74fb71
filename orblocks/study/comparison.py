"""Every design against every plant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from orblocks.atomic import AnyPath
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.problem import Problem
from orblocks.simulation.run import Run
from orblocks.study.case import Row, run_case
from orblocks.study.metrics import input_of
from orblocks.study.plots import trajectories
from orblocks.study.settings import named, set_up
from orblocks.study.style import require_format, save_figure
from orblocks.study.table import Table

FIGURES = ("errors", "inputs", "convergence")


@dataclass(frozen=True, eq=False, repr=False)
class Study(Table):
    """The result of `compare`. ``study[design, plant]`` is a row, and ``study.runs[design, plant]`` its run."""

    runs: dict[tuple[str, str], Run]
    problem: Problem | None
    """The source of the signals' names."""

    def __getitem__(self, case: tuple[str, str]) -> Row:
        return {(row["design"], row["plant"]): row for row in self.rows}[case]

    def figure(self, kind: str = "errors") -> Figure:
        """A matplotlib figure of the "errors", the "inputs", or the "convergence" of |e| on a log scale."""
        if kind not in FIGURES:
            raise ModelError(f"the figure must be one of {', '.join(FIGURES)}, but is {kind!r}")
        if kind == "convergence":
            return trajectories(
                self.rows,
                self.runs,
                lambda run: np.linalg.norm(run["plant.e"], axis=1)[:, None],
                ["norm of the error"],
                log=True,
            )
        signal = input_of if kind == "inputs" else lambda run: run["plant.e"]
        width = max((signal(run).shape[1] for run in self.runs.values()), default=1)
        word = kind.removesuffix("s")
        names: Sequence[str] = ()
        if self.problem is not None:
            names = self.problem.input_names if kind == "inputs" else self.problem.output_names
        labels = [f"{word}\n{names[i] if len(names) == width else i + 1}" for i in range(width)]
        return trajectories(self.rows, self.runs, signal, labels, log=False)

    def save(self, folder: AnyPath, formats: str | Sequence[str] = "png") -> list[Path]:
        """Write table.csv and the three figures, in any of png, svg and pdf. Returns the paths."""
        formats = [formats] if isinstance(formats, str) else formats
        for ending in formats:
            require_format(ending)
        paths = [Path(folder, "table.csv")]
        self.to_csv(paths[0])
        for kind in FIGURES:
            figure = self.figure(kind)
            paths += [save_figure(figure, Path(folder, f"{kind}.{ending}")) for ending in formats]
        return paths


def compare(
    designs: Mapping[str, Any],
    plants: Mapping[str, Any] | Problem | None = None,
    *,
    T: float | None = None,
    dt: float | None = None,
    Qx: Any = None,
    Ru: Any = None,
    wire: Callable[[Any, Any], Any] | None = None,
    method: str = "auto",
) -> Study:
    """Simulate each design on each plant. A case that is unstable, or fails, is a marked row.

    `designs` holds anything that `closed_loop` takes. `plants` defaults to the first design's problem.
    `wire(plant, design)` replaces `closed_loop`, for a nonlinear plant or saturation: its diagram needs
    blocks named "plant", with an output e, and "controller". `Qx` and `Ru` weigh the cost and the energy.
    """
    designs = named("designs", designs)
    own = [design.problem for design in designs.values() if isinstance(design, Design)]
    if plants is None and not own:
        raise ModelError("plants is missing, and there is no design whose problem could stand in")
    if plants is None or isinstance(plants, Problem):
        plants = {"nominal": plants or own[0]}
    plants = named("plants", plants)
    setup = set_up(designs, T, dt, Qx, Ru, wire, method)
    rows, runs = [], {}
    for design_name, design in designs.items():
        for plant_name, plant in plants.items():
            row, run = run_case(design, plant, setup)
            rows.append({"design": design_name, "plant": plant_name, **row})
            if run is not None:
                runs[design_name, plant_name] = run
    problems = [plant for plant in plants.values() if isinstance(plant, Problem)] + own
    return Study(rows, setup, runs, problems[0] if problems else None)

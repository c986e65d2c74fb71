"""Every design against every plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from orblocks.atomic import AnyPath, as_path
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.guard import guarded
from orblocks.hints import MatrixLike
from orblocks.problem import Problem
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.problem.plant_set import PlantSet, as_plant_set
from orblocks.simulation.run import Run
from orblocks.study.case import Cases, run_case
from orblocks.study.defaults import set_up
from orblocks.study.metrics import Row
from orblocks.study.report.html import Image
from orblocks.study.report.layout import Layout
from orblocks.study.report.loop_plots import LOOP_FIGURES, has_loops
from orblocks.study.report.page import write_report
from orblocks.study.report.plots import FIGURES, drawable, trajectories
from orblocks.study.report.units import unit_remarks
from orblocks.study.scenario import Scenario
from orblocks.study.sets import SetStudy, worst_rows
from orblocks.study.settings import StudyDesign, StudyPlant, Wire, named
from orblocks.study.style import as_formats, save_figure
from orblocks.study.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Study(Table):
    """The result of `compare`. ``study[design, plant]`` is a row, and ``study.runs[design, plant]`` its run."""

    runs: dict[tuple[str, str], Run]
    problem: Problem | None
    """The source of the signals' names."""
    _cases: Cases
    _designs: dict[str, Design]
    _on_a_set: SetStudy | None = None

    @property
    def worst(self) -> dict[str, dict[str, tuple[float, str]]]:
        """For each design and each of five figures: its worst value over the rows, and the plant's name."""
        return worst_rows(self.rows)

    def remarks(self) -> list[str]:
        return [*(self._on_a_set.remarks(self.rows) if self._on_a_set else ()), *unit_remarks(self.problem)]

    def __getitem__(self, case: tuple[str, str]) -> Row:
        return {(row["design"], row["plant"]): row for row in self.rows}[case]

    @guarded
    def figure(self, kind: str = "errors") -> Figure:
        """A matplotlib figure, with a column for each plant and a line for each design.

        For a set of plants it has a column for each design and a line for each plant, with the worst one marked.

        Args:
            kind: "outputs" against their references, "errors", "inputs" against their limits, or the
                "convergence" of the norm of e on a log scale. Or, of the linear loop: the "bode" or "nyquist" plot,
                the "sensitivities", or the "responses" to a set point, a load and noise.
        """
        layout = Layout.of(self._cases, by_design=self._on_a_set is not None)
        if kind not in (*FIGURES, *LOOP_FIGURES):
            raise ModelError(f"the figure must be one of {', '.join([*FIGURES, *LOOP_FIGURES])}, but is {kind!r}")
        if kind in LOOP_FIGURES:
            if not has_loops(self._cases):
                raise ModelError(f'no loop here is known to be linear, so there is no figure "{kind}"')
            return LOOP_FIGURES[kind](layout, self.problem)
        if kind not in drawable(self._cases):
            raise ModelError(
                'the references are not known: the plants must be Problems, and the block "plant" needs their '
                'input w; figure("errors") needs neither'
            )
        return trajectories(layout, kind, self.problem)

    @guarded
    def report(self, path: AnyPath) -> Path:
        """Write one HTML file that needs no other: which design to take, the table, figures, model and controllers.

        Args:
            path: The file. It is returned.
        """
        file = as_path(path)
        images = {kind: Image.of(figure) for kind, figure in self._figures().items()}
        write_report(file, self, images, self._cases, self._designs, self.problem)
        return file

    @guarded
    def save(self, folder: AnyPath, formats: str | Sequence[str] = "png") -> list[Path]:
        """Write table.csv, the figures and report.html. Returns the paths.

        Args:
            folder: It is made if need be.
            formats: For the figures: any of png, svg and pdf.
        """
        formats, folder = as_formats(formats), as_path(folder)
        paths = [Path(folder, "table.csv")]
        self.to_csv(paths[0])
        images = {}
        for kind, figure in self._figures().items():
            own = [save_figure(figure, Path(folder, f"{kind}.{ending}")) for ending in formats]
            images[kind] = Image.of(figure, own)
            paths += own
        paths.append(Path(folder, "report.html"))
        write_report(paths[-1], self, images, self._cases, self._designs, self.problem)
        return paths

    def _figures(self) -> dict[str, Figure]:
        kinds = [*drawable(self._cases), *(LOOP_FIGURES if has_loops(self._cases) else ())]
        return {kind: self.figure(kind) for kind in kinds}


@guarded
def compare(
    designs: Mapping[str, StudyDesign],
    plants: Mapping[str, StudyPlant] | Problem | NonlinearPlant | PlantSet | list[Problem] | None = None,
    *,
    T: float | None = None,
    dt: float | None = None,
    Qx: MatrixLike | None = None,
    Ru: MatrixLike | None = None,
    wire: Wire | None = None,
    method: str = "auto",
) -> Study:
    """Simulate each design on each plant. A case that is unstable, does not settle or fails is a marked row.

    Args:
        designs: By name: anything that `closed_loop` takes as a controller.
        plants: One Problem or NonlinearPlant, or several by name; by default the first design's own. Of a
            PlantSet, the rows have the nominal plant, the corners, and the plants on which each design is worst.
        T: The length of each run; by default long enough to show the transient.
        dt: The time between samples. The metrics of a piecewise-linear loop do not depend on it.
        Qx: The weight of the state in the cost.
        Ru: The weight of the input in the energy and the cost.
        wire: `wire(plant, design)` replaces `closed_loop`. Its diagram needs a block named "plant", with an
            output e, and one named "controller".
        method: As for `simulate`.
    """
    designs = named("designs", designs)
    ours = {name: design for name, design in designs.items() if isinstance(design, Design)}
    own = [design.problem for design in ours.values()]
    if plants is None and not own:
        raise ModelError("plants is missing, and there is no design whose problem could stand in")
    if plants is None or isinstance(plants, Problem | NonlinearPlant):
        plants = {"nominal": plants or own[0].nonlinear or own[0]}
    on_a_set = None
    if isinstance(plants, PlantSet | list):
        on_a_set = SetStudy(as_plant_set(plants), designs)
        plants = on_a_set.plants
    plants = named("plants", plants)
    setup = set_up(designs, list(plants.values()), T, dt, Qx, Ru, wire, method)
    cases = {
        (d, p): run_case(Scenario(design, plant, setup)) for d, design in designs.items() for p, plant in plants.items()
    }
    rows = [{"design": design, "plant": plant, **case.row} for (design, plant), case in cases.items()]
    runs = {key: case.run for key, case in cases.items() if case.run is not None}
    problems = [case.problem for case in cases.values() if case.problem] + own
    changed = any(case.change for case in cases.values())
    return Study(rows, setup, changed, runs, problems[0] if problems else None, cases, ours, on_a_set)

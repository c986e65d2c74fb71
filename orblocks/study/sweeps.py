"""Designs against a family of plants: a grid, or seeded Monte Carlo."""

import contextlib
import itertools
import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure

from orblocks.arrays import as_count, as_vector
from orblocks.atomic import AnyPath, as_path
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.guard import guarded, warn
from orblocks.hints import Array, MatrixLike, VectorLike
from orblocks.progress import Bar
from orblocks.simulation.run import Run
from orblocks.simulation.timeline import memory_budget
from orblocks.study.case import Case, failed, run_case
from orblocks.study.defaults import set_up
from orblocks.study.metrics import COLUMNS, RENAMABLE, blank
from orblocks.study.report.maps import against_parameters
from orblocks.study.scenario import Scenario, Setup, StudyDesign, StudyPlant, Wire, named
from orblocks.study.style import as_formats, save_figure
from orblocks.study.table import Table
from orblocks.study.workers import NoWorkers, in_parallel

MOST_CASES = 1_000_000  # hours on one core
_BYTES_OF_ROW = 1500
_TRIED_FOR_T = 10  # cases, for a plant that suggests T
_KILLED = "this case killed its worker, also when it ran alone; it may need too much memory, or crash a library"

_Parameters = dict[str, object]


class Distribution(Protocol):
    """A frozen distribution of scipy.stats."""

    def rvs(self, *, size: int, random_state: np.random.Generator) -> Array: ...


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Table):
    """The result of `sweep`: a row for each design and case, with the case's number and parameters."""

    parameters: tuple[str, ...]
    runs: dict[tuple[str, int], Run]
    """By design and case; empty unless `keep_runs` was set."""
    interrupted: bool

    @guarded
    def figure(self) -> Figure:
        """A matplotlib figure: steady error and slowest pole against each parameter; over two, a stability map."""
        return against_parameters(self.rows, self.parameters)

    @guarded
    def save(self, folder: AnyPath, formats: str | Sequence[str] = "png") -> list[Path]:
        """Write table.csv and the figure. Returns the paths.

        Args:
            folder: It is made if need be.
            formats: For the figure: any of png, svg and pdf.
        """
        formats, folder = as_formats(formats), as_path(folder)
        table, figure = folder / "table.csv", self.figure()
        self.to_csv(table)
        return [table, *(save_figure(figure, Path(folder, f"sweep.{ending}")) for ending in formats)]


@guarded
def sweep(
    designs: Mapping[str, StudyDesign],
    plant: Callable[..., StudyPlant],
    *,
    grid: Mapping[str, Collection[object]] | None = None,
    random: Mapping[str, VectorLike | Distribution] | None = None,
    samples: int | None = None,
    seed: int = 0,
    T: float | None = None,
    dt: float | None = None,
    Qx: MatrixLike | None = None,
    Ru: MatrixLike | None = None,
    wire: Wire | None = None,
    method: str = "auto",
    n_jobs: int | None = None,
    keep_runs: bool = False,
    progress: bool = True,
) -> Sweep:
    """Compare the designs on many plants. Ctrl-C returns the cases that have finished, and no dead worker loses any.

    Args:
        designs: By name, as for `compare`.
        plant: ``plant(**parameters)`` makes each case's plant.
        grid: Each parameter's values. Every combination is run.
        random: Each parameter's range (low, high), or its scipy.stats distribution.
        samples: How many draws of `random` are run.
        seed: Of the draws. They are made before any work is distributed, so no result depends on `n_jobs`.
        T, dt, Qx, Ru, wire, method: As for `compare`.
        n_jobs: The number of workers; -1 is one for each core. ``joblib.parallel_config`` chooses their kind.
        keep_runs: Whether to keep every run, in `runs`.
        progress: Whether to show a bar on stderr.
    """
    designs = named("designs", designs)
    if not callable(plant):
        raise ModelError(f"plant must be a function of the parameters that returns a Problem, but is {plant!r:.60}")
    if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
        raise ModelError(f"n_jobs must be a number of workers, or -1 for one on each core, but is {n_jobs!r:.60}")
    cases = _cases(grid, random, samples, seed, len(designs))
    clash = cases[0].keys() & ({"design", "case", "status", *COLUMNS} - RENAMABLE)
    if clash:
        raise ModelError(f"the parameter {min(clash)!r} has the name of a column of the results; rename it")
    needs_plant = T is None or not any(isinstance(design, Design) for design in designs.values())
    setup = set_up(designs, _first_plant(plant, cases) if needs_plant else [], T, dt, Qx, Ru, wire, method)
    setup = replace(setup, progress=False)
    bar = Bar(desc="sweep", total=len(cases), unit="case", miniters=len(cases) // 100 + 1, disable=not progress)
    finished: dict[int, list[Case]] = {}
    try:
        with contextlib.closing(in_parallel(partial(_run, designs, plant, setup, keep_runs), cases, n_jobs)) as results:
            for k, results_of_k in results:
                results_of_k = results_of_k or [Case(blank("failed", _KILLED))] * len(designs)
                if keep_runs and not finished:
                    _require_room_for_runs(results_of_k, len(cases))
                finished[k] = results_of_k
                bar.update()
    except (KeyboardInterrupt, NoWorkers) as cause:
        reason = f", since {cause}" if isinstance(cause, NoWorkers) else ""
        warn(f"the sweep was interrupted{reason}; it holds {len(finished)} of {len(cases)} cases", UserWarning)
    finally:
        bar.close()
    done = [(name, k, case) for k in sorted(finished) for name, case in zip(designs, finished[k], strict=True)]
    keys = {key: f"measured_{key}" if key in cases[0] else key for key in ("status", *COLUMNS)}
    rows = [
        {"design": name, "case": k, **cases[k], **{keys[key]: case.row[key] for key in keys}} for name, k, case in done
    ]
    runs = {(name, k): case.run for name, k, case in done if case.run is not None}
    changed = any(case.change for _, _, case in done)
    return Sweep(rows, setup, changed, tuple(cases[0]), runs, len(finished) < len(cases))


def _cases(
    grid: Mapping[str, Collection[object]] | None,
    random: Mapping[str, VectorLike | Distribution] | None,
    samples: int | None,
    seed: int,
    designs: int,
) -> list[_Parameters]:
    """The parameters of each case. The arguments are those of `sweep`, but `designs` is their number."""
    if grid is not None and random is None and samples is None:
        grid = named("grid", grid)
        for name, values in grid.items():
            if isinstance(values, str) or not np.iterable(values) or not hasattr(values, "__len__") or not len(values):
                raise ModelError(f"the grid's {name!r} must be a list of values, but is {values!r:.60}")
        _require_room(math.prod(map(len, grid.values())), designs)
        lists = [values.tolist() if isinstance(values, np.ndarray) else list(values) for values in grid.values()]
        return [dict(zip(grid, values, strict=True)) for values in itertools.product(*lists)]
    if grid is not None or random is None or samples is None:
        raise ModelError("give either grid=, or random= with samples=")
    random, count = named("random", random), as_count("samples", samples)
    _require_room(count, designs)
    try:
        generators = np.random.default_rng(seed).spawn(len(random))
    except (TypeError, ValueError):
        raise ModelError(f"seed must be a whole number, at least 0, but is {seed!r:.60}") from None
    draws = []
    for (name, distribution), generator in zip(random.items(), generators, strict=True):
        if hasattr(distribution, "rvs"):
            draws.append(np.asarray(distribution.rvs(size=count, random_state=generator)).tolist())
        else:
            low, high = np.sort(as_vector(f"the range (low, high) of {name!r}", distribution, 2))
            draws.append(generator.uniform(low, high, count).tolist())
    return [dict(zip(random, values, strict=True)) for values in zip(*draws, strict=True)]


def _require_room(cases: int, designs: int) -> None:
    most = int(min(MOST_CASES, memory_budget() / (_BYTES_OF_ROW * designs)))
    if cases > most:
        raise ModelError(
            f"the sweep has {cases:,} cases, and at most {most:,} are taken; thin the grid, or draw fewer samples "
            "with random= and samples="
        )


def _require_room_for_runs(first: list[Case], cases: int) -> None:
    needed = cases * sum(signal.nbytes for case in first if case.run is not None for signal in case.run.values())
    budget = memory_budget()
    if needed > budget:
        raise ModelError(
            f"the runs of this sweep need {needed / 1e9:.3g} GB of memory, and {budget / 1e9:.3g} GB are to be had; "
            "leave out keep_runs, or use a larger dt"
        )


def _first_plant(make: Callable[..., StudyPlant], cases: list[_Parameters]) -> list[StudyPlant]:
    """The first plant that can be made, in a list; or an empty list."""
    for parameters in cases[:_TRIED_FOR_T]:
        with contextlib.suppress(Exception):  # its row will say what is wrong
            return [make(**parameters)]
    return []


def _run(
    designs: dict[str, StudyDesign],
    make: Callable[..., StudyPlant],
    setup: Setup,
    keep_runs: bool,
    case: _Parameters,
) -> list[Case]:
    """Run every design on the plant of one case. Only what the sweep keeps is sent back."""
    try:
        plant = make(**case)
    except Exception as error:  # the user's function may raise anything
        return [Case(failed(error)) for _ in designs]
    found = (run_case(Scenario(design, plant, setup)) for design in designs.values())
    return [Case(each.row, each.run if keep_runs else None, change=each.change) for each in found]

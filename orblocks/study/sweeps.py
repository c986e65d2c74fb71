"""Designs against a family of plants: a grid, or seeded Monte Carlo."""

import contextlib
import itertools
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from matplotlib.figure import Figure
from progress.bar import Bar

from orblocks.arrays import as_count, as_vector
from orblocks.errors import ModelError
from orblocks.simulation.run import Run
from orblocks.study.case import Row, failed, run_case
from orblocks.study.metrics import COLUMNS
from orblocks.study.plots import against_parameters
from orblocks.study.settings import Setup, named, set_up
from orblocks.study.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Table):
    """The result of `sweep`: a row for each design and case, with the case's number and parameters."""

    parameters: tuple[str, ...]
    runs: dict[tuple[str, int], Run]
    """By design and case; empty unless `keep_runs` was set."""
    interrupted: bool

    def figure(self) -> Figure:
        """A matplotlib figure of the steady-state error and the slowest pole against each parameter."""
        return against_parameters(self.rows, self.parameters)


def sweep(
    designs: Mapping[str, Any],
    plant: Callable[..., Any],
    *,
    grid: Mapping[str, Any] | None = None,
    random: Mapping[str, Any] | None = None,
    samples: int | None = None,
    seed: int = 0,
    T: float | None = None,
    dt: float | None = None,
    Qx: Any = None,
    Ru: Any = None,
    wire: Callable[[Any, Any], Any] | None = None,
    method: str = "auto",
    n_jobs: int | None = None,
    keep_runs: bool = False,
    progress: bool = True,
) -> Sweep:
    """Compare the designs on ``plant(**parameters)``, for many parameters.

    `grid` lists each parameter's values, and every combination is run. `random` gives each parameter a
    range (low, high) or a scipy.stats distribution, and `samples` draws are run. They are drawn before
    any work is shared out, so the results do not depend on `n_jobs`. Inside
    ``joblib.parallel_config(backend="dask")`` the work goes to a dask cluster. Ctrl-C returns the cases
    that have finished. The other arguments are `compare`'s.
    """
    designs = named("designs", designs)
    if not callable(plant):
        raise ModelError(f"plant must be a function of the parameters that returns a Problem, but is {plant!r:.60}")
    cases = _cases(grid, random, samples, seed)
    if clash := set(cases[0]) & {"design", "case", "status", "note", *COLUMNS}:
        raise ModelError(f"the parameter {min(clash)!r} has the name of a column of the results; rename it")
    setup = set_up(designs, T, dt, Qx, Ru, wire, method)
    tasks = (joblib.delayed(_run)(k, case, designs, plant, setup, keep_runs) for k, case in enumerate(cases))
    # A notebook is no terminal, and needs the bar too.
    look = {"suffix": "%(index)d/%(max)d, %(eta)d s left", "check_tty": False, "hide_cursor": False}
    bar = Bar("sweep", max=len(cases), file=sys.stderr if progress else None, **look)
    finished: dict[int, tuple[list[Row], dict[tuple[str, int], Run]]] = {}
    try:
        with contextlib.closing(joblib.Parallel(n_jobs, return_as="generator_unordered")(tasks)) as results:
            for k, its_rows, its_runs in results:
                finished[k] = its_rows, its_runs
                if len(finished) % (len(cases) // 100 + 1) == 0:
                    bar.goto(len(finished))
    except KeyboardInterrupt:
        warnings.warn(f"the sweep was interrupted; it holds {len(finished)} of {len(cases)} cases", stacklevel=2)
    finally:
        bar.goto(len(finished))
        bar.finish()
    rows = [row for k in sorted(finished) for row in finished[k][0]]
    runs = {key: run for k in sorted(finished) for key, run in finished[k][1].items()}
    return Sweep(rows, setup, tuple(cases[0]), runs, len(finished) < len(cases))


def _cases(grid: Any, random: Any, samples: Any, seed: int) -> list[dict[str, Any]]:
    if (grid is None) == (random is None) or (random is None) != (samples is None):
        raise ModelError("give either grid=, or random= with samples=")
    if grid is not None:
        grid = named("grid", grid)
        for name, values in grid.items():
            if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
                raise ModelError(f"the grid's {name!r} must be a list of values, but is {values!r:.60}")
        lists = [values.tolist() if isinstance(values, np.ndarray) else list(values) for values in grid.values()]
        return [dict(zip(grid, values, strict=True)) for values in itertools.product(*lists)]
    random, count = named("random", random), as_count("samples", samples)
    draws = []
    for (name, law), generator in zip(random.items(), np.random.default_rng(seed).spawn(len(random)), strict=True):
        if hasattr(law, "rvs"):
            draws.append(np.asarray(law.rvs(size=count, random_state=generator)).tolist())
        else:
            low, high = np.sort(as_vector(f"the range (low, high) of {name!r}", law, 2))
            draws.append(generator.uniform(low, high, count).tolist())
    return [dict(zip(random, values, strict=True)) for values in zip(*draws, strict=True)]


def _run(
    k: int,
    case: dict[str, Any],
    designs: dict[str, Any],
    make: Callable[..., Any],
    setup: Setup,
    keep_runs: bool,
) -> tuple[int, list[Row], dict[tuple[str, int], Run]]:
    try:
        plant = make(**case)
    except Exception as error:  # the user's function may raise anything
        return k, [{"design": name, "case": k, **case, **failed(error)} for name in designs], {}
    rows, runs = [], {}
    for name, design in designs.items():
        row, run = run_case(design, plant, setup)
        rows.append({"design": name, "case": k, **case, **row})
        if keep_runs and run is not None:
            runs[name, k] = run
    return k, rows, runs

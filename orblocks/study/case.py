"""One design on one plant: wire it, run it and measure it, whatever goes wrong."""

import contextlib
import io
import threading
import warnings
from typing import Any

import numpy as np
from bdsim.components import Block

from orblocks.errors import DesignWarning, DivergenceError, ModelError, spell_modes
from orblocks.linalg.stationary import not_decaying
from orblocks.simulation import bdsim_internals
from orblocks.simulation.ports import named_ports
from orblocks.simulation.run import Run, simulate
from orblocks.study import metrics
from orblocks.study.settings import Setup
from orblocks.study.steady_state import exact_steady_state

Row = dict[str, Any]

# Muting bdsim and warnings changes the whole process, and workers may be threads.
_ONE_AT_A_TIME = threading.RLock()


def failed(error: BaseException, status: str = "failed") -> Row:
    """The row of a case that gave no run."""
    cause = error.__cause__ if str(error) == "Fatal failure" and error.__cause__ else error
    note = str(cause) if isinstance(cause, ModelError | DivergenceError) else f"{type(cause).__name__}: {cause}"
    return {"status": status, **dict.fromkeys(metrics.COLUMNS, np.nan), "stable": False, "note": note}


def run_case(design: Any, plant: Any, setup: Setup) -> tuple[Row, Run | None]:
    """The case's row, with the status "ok", "unstable" or "failed", and its run if there is one."""
    with (
        _ONE_AT_A_TIME,
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
        np.errstate(all="ignore"),
    ):
        warnings.filterwarnings("ignore", "the loop diverges", DesignWarning)
        try:
            bd = setup.wire(plant, bdsim_internals.loose_copy(design) if isinstance(design, Block) else design)
            run = simulate(bd, setup.T, setup.dt, method=setup.method)
            return _judge(bd, run, setup), run
        except DivergenceError as error:
            return failed(error, "unstable") | _slowest(error.poles), None
        except Exception as error:  # a user's block or wiring may raise anything
            return failed(error), None


def _slowest(poles: Any) -> Row:
    return {} if poles is None or not poles.size else {"slowest_pole": float(poles.real.max())}


def _judge(bd: Any, run: Run, setup: Setup) -> Row:
    if "plant.e" not in run or not ("plant.u" in run or "controller.u" in run):
        raise ModelError('the diagram needs a block named "plant" with an output e, and one named "controller"')
    row = {"status": "ok", **dict.fromkeys(metrics.COLUMNS, np.nan), "stable": True, "note": ""}
    row |= metrics.measure(run, setup.Qx, setup.Ru) | _slowest(run.poles)
    if run.poles is None and metrics.grows(run):
        trouble = "the error grows along the run"
    elif run.poles is not None and (unstable := not_decaying(run.poles)).size:
        trouble = f"the pole at {spell_modes(unstable)} does not decay"
    else:
        exact = exact_steady_state(bd, named_ports(bd)["plant.e"], setup.T)
        if exact is None:
            return row | {"note": "steady error read from the end of the run"}
        return row | {"steady_error": exact[0], "error_gain": exact[1]}
    return row | {
        "status": "unstable",
        "stable": False,
        "steady_error": np.nan,
        "settling_time": np.nan,
        "note": trouble,
    }

"""One design on one plant: wire it, run it and measure it, whatever goes wrong."""

import contextlib
import io
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from bdsim.components import Block

from orblocks.arrays import as_positive, as_weight
from orblocks.design.decoupling import DecouplingDesign
from orblocks.design.result import Design
from orblocks.errors import DesignWarning, DivergenceError, ModelError, spell_modes
from orblocks.linalg.spectrum import modes
from orblocks.linalg.stationary import not_decaying
from orblocks.simulation import bdsim_internals
from orblocks.simulation.ports import named_ports
from orblocks.simulation.run import Run, simulate
from orblocks.simulation.wiring import closed_loop
from orblocks.study import metrics
from orblocks.study.steady_state import exact_steady_state

Row = dict[str, Any]

# Muting bdsim and warnings changes the whole process, and workers may be threads.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Setup:
    """What all cases of a study share."""

    T: float
    dt: float
    Qx: Any
    Ru: Any
    wire: Callable[[Any, Any], Any]
    method: str
    weights: str
    """Where Qx and Ru came from, for the table's footnote."""


def named(what: str, items: Any) -> dict[str, Any]:
    """A mapping with text for keys."""
    if not isinstance(items, Mapping) or not items:
        raise ModelError(
            f'{what} must be a dict with at least one entry, such as {{"name": ...}}, but is {items!r:.60}'
        )
    return {str(name): item for name, item in items.items()}


def set_up(designs: dict[str, Any], T: Any, dt: Any, Qx: Any, Ru: Any, wire: Any, method: str) -> Setup:
    """Fill in the defaults, from the designs."""
    if method not in ("auto", "ode", "exact"):
        raise ModelError(f'method must be "auto", "ode" or "exact", but is {method!r}')
    ours = [design for design in designs.values() if isinstance(design, Design)]
    signals = [mode.value for design in ours[:1] for mode in modes(design.problem.S)]
    cycles = [2 * np.pi / s.imag for s in signals if s.imag > 0]
    if T is None:
        rates = [-pole.real for design in ours for pole in design.poles if pole.real < -1e-9 * abs(pole)]
        if not rates:
            raise ModelError("T is missing, and there is no design whose poles would suggest one")
        T = float(f"{max(8 / min(rates), 2 * max(cycles, default=0)):.2g}")
    T = as_positive("T", T)
    if dt is None:
        fastest = max((np.abs(design.poles).max(initial=0) for design in ours), default=0.0)
        samples = max(4000, 40 * T / min(cycles, default=np.inf), min(2 * T * fastest, 40_000))
        dt = T / (1000 * np.ceil(min(samples, 200_000) / 1000))
    own = [(design.Qx, design.Ru) for design in ours if isinstance(design, DecouplingDesign)]
    weights = "as given"
    if Qx is None and Ru is None:
        shared = len(own) == len(designs) and all(
            np.array_equal(a, b) for pair in own for a, b in zip(pair, own[0], strict=True)
        )
        Qx, Ru, weights = (*own[0], "the designs' own") if shared else (1.0, 1.0, "the identity")
    Qx, Ru = (1.0 if weight is None else weight for weight in (Qx, Ru))
    if wire is None:
        for design in ours[:1]:
            as_weight("Qx", Qx, design.problem.n)
            as_weight("Ru", Ru, design.problem.m)
    return Setup(T, as_positive("dt", dt), Qx, Ru, wire or closed_loop, method, weights)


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

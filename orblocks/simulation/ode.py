"""Run a diagram under bdsim's integrator, with tolerances and a method that suit it."""

import contextlib
import io
import warnings
from functools import partial
from typing import Any

import numpy as np
from bdsim.blocks.sources import Step
from bdsim.exceptions import IntegrationFailureError

from orblocks.blocks._equations import Jumping, Role
from orblocks.errors import DivergenceError
from orblocks.hints import Array
from orblocks.simulation import bdsim_internals
from orblocks.simulation.linear import state_slices
from orblocks.simulation.ports import Port
from orblocks.simulation.timeline import Timeline
from orblocks.simulation.wiring import plain_errors

_RELATIVE_TOLERANCE = {"DOP853": 1e-11, "Radau": 1e-9}  # each keeps the samples within 1e-7
_ABSOLUTE_TOLERANCE = 1e-13  # of the size of the initial state and the sources
_STIFF = 5e3  # decay rate times T beyond which stability, not accuracy, sets an explicit method's step


def jacobian(bd: Any, x: Array, t: float) -> Array | None:
    """By central differences; None where the diagram cannot be evaluated outside a run."""
    steps = 1e-6 * np.maximum(np.abs(x), 1e-3 * (np.abs(x).max(initial=0) or 1.0))

    def rate(at: Array) -> Array:
        bd.evaluate(bd.state_map(at), t, sinks=False)
        return bd.deriv(t)

    try:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            J = np.array([(rate(x + h) - rate(x - h)) / (2 * h.max()) for h in np.diag(steps)]).T
    except RuntimeError:
        return None
    return J.reshape(len(x), len(x)) if np.isfinite(J).all() else None


def choose_solver(bd: Any, T: float) -> str:
    """An implicit method where fast modes die out long before the run ends."""
    J = jacobian(bd, bd.getstate0(), 0.0)
    if J is None or not J.size:
        return "DOP853"
    poles = np.linalg.eigvals(J)
    fast = -poles.real * T > _STIFF
    # An implicit method of low order is the slower one where the rest oscillates nearly as fast.
    lasting = np.abs(poles[-poles.real * T < 100]).max(initial=0)
    return "Radau" if fast.any() and np.abs(poles[fast]).max() > 100 * lasting else "DOP853"


def integrate(bd: Any, line: Timeline, ports: list[Port], solver: str) -> tuple[list[Array], Array]:
    """(the log of each port, that of the state). They end early where a STOP block ends the run."""
    jumping = [block for block in bd.blocklist if isinstance(block, Jumping)]
    started = []

    def hook(simstate: Any) -> None:
        started.append(simstate)
        for block in jumping:
            block.on_jump = partial(bdsim_internals.log_again, bd, simstate)
        if not bd.nstates:  # bdsim samples a diagram without continuous states only at its events
            for t in line.t[1:-1]:
                simstate.declare_event(None, t)

    tolerances = {"rtol": _RELATIVE_TOLERANCE[solver], "atol": _ABSOLUTE_TOLERANCE * _typical_size(bd)}
    try:
        with bdsim_internals.on_start(bd, hook), plain_errors(), _without_overflow_warnings():
            results = bd.runtime.run(
                bd,
                T=line.t[-1],
                dt=line.dt,
                solver_args={"method": solver, **tolerances},
                watch=[block[port] for block, port in ports],
                quiet=True,
                progress=False,
                hold=False,
            )
    except (RuntimeError, ValueError) as error:
        if started and _diverged(error, started[0]):
            raise DivergenceError(
                f"the loop diverges: its state escapes near t = {started[0].t:.4g}, so it is unstable"
            ) from None
        raise
    finally:
        for block in jumping:
            block.on_jump = None
        if started:
            bd.done()
    rows = _rows(results.t, line)
    logs = [np.asarray(log, dtype=float).reshape(len(results.t), -1)[rows] for log in bdsim_internals.watched(results)]
    return logs, results.x[rows] if bd.nstates else np.zeros((len(rows), 0))


@contextlib.contextmanager
def _without_overflow_warnings() -> Any:
    with np.errstate(over="ignore", invalid="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "overflow|invalid value", RuntimeWarning)
        yield


def _typical_size(bd: Any) -> float:
    values = [block.getstate0() for block in state_slices(bd) if getattr(block, "role", None) != Role.SOURCE]
    for block in bd.blocklist:
        if block.blockclass == "source":
            values += [block.on] if isinstance(block, Step) else [block.outport_value(i) for i in range(block.nout)]
    sizes = [np.abs(value).max(initial=0) for value in map(np.asarray, values) if value.dtype.kind in "iuf"]
    return float(max(sizes, default=0.0)) or 1e-3


def _diverged(error: Exception, simstate: Any) -> bool:
    if isinstance(error, IntegrationFailureError):
        return "step size" in str(error)
    cause = error.__cause__ or error
    overflowed = isinstance(cause, OverflowError) or any(
        words in str(cause) for words in ("NaN or Inf", "infs or NaNs")
    )
    return overflowed and bool(simstate.t)


def _rows(logged: Array, line: Timeline) -> Array:
    """For each sample wanted, the row of bdsim's log, which also holds every tick and crossing.

    The side before a jump is the first row at its time; otherwise the last one counts.
    """
    t = line.t[line.t <= logged[-1] + 2e-6]
    before = np.append(np.diff(line.j), 0)[: len(t)] > 0
    last = np.maximum(np.searchsorted(logged, t + line.snap, side="right") - 1, 0)
    # After a crossing bdsim skips 1e-9, and any sample that lies there.
    following = np.minimum(last + 1, len(logged) - 1)
    last = np.where(logged[following] - t < t - logged[last], following, last)
    return np.where(before, np.searchsorted(logged, logged[last] - 2 * line.snap), last)

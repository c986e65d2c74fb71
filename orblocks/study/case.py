"""One design on one plant: wire it, run it, measure it and judge it, whatever goes wrong."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from bdsim.blockdiagram import BlockDiagram
from bdsim.components import Block

from orblocks.analysis.margins import disk_margin
from orblocks.design.result import Design
from orblocks.errors import DesignError, DivergenceError, ModelError
from orblocks.hints import Array, Diagram
from orblocks.laws.linear import Controller
from orblocks.linalg.threads import threads_for
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem
from orblocks.problem.limits import Limits
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.problem.nonlinear_problem import NonlinearProblem
from orblocks.simulation import bdsim_internals
from orblocks.simulation.run import Run, run_diagram
from orblocks.simulation.wiring import closed_loop
from orblocks.study.classification import judge, next_change
from orblocks.study.drawing import Wiring, wiring_of
from orblocks.study.loops import input_limits, linear_controller, linear_problem
from orblocks.study.metrics import OF_THE_RUN, Row, blank, measure
from orblocks.study.settings import Setup
from orblocks.study.trace import Trace, input_name
from orblocks.study.verdict import Verdict

_DOUBTFUL, _UNKNOWN = 1e-3, 1e-2  # of the peak error: rounding that gets a note, and that leaves no figure
_FINER, _MOST_SAMPLES = 20, 50_000  # for an integrated run whose samples do not resolve it
_HAIR = 1e-8  # of T
_MOMENT = 1e-9  # a run this short holds too few ticks of any clock to cost anything


@dataclass(frozen=True, eq=False)
class Case:
    """A row, and what figures and reports need besides. What could not be had is None."""

    row: Row
    run: Run | None = None
    problem: Problem | None = None
    """The plant's linear model, where there is one."""
    controller: Controller | None = None
    """Where the loop is known to be that of `problem` and this."""
    limits: Limits | None = None
    wiring: Wiring | None = None
    change: float = 0.0
    """The time from which the metrics count."""


def failed(error: BaseException, status: str = "failed") -> Row:
    """The row of a case that gave no run."""
    cause = error.__cause__ if str(error) == "Fatal failure" and error.__cause__ else error
    ours = isinstance(cause, ModelError | DesignError)
    return blank(status, str(cause) if ours else f"{type(cause).__name__}: {cause}")


def run_case(design: object, plant: object, setup: Setup) -> Case:
    """The status of its row is "ok", "unstable", "unsettled" or "failed"."""
    case = Case({}, problem=linear_problem(plant, _signals(design, setup)))
    with np.errstate(all="ignore"), threads_for(case.problem.n if case.problem else 0):
        try:
            bd = _wired(design, plant, setup)
            try:
                case, poles = _judged(case, design, plant, bd, setup)
            except DivergenceError as error:
                case, poles = replace(case, row=_diverged(error)), error.poles
            case = replace(case, row=case.row | _slowest(poles), wiring=wiring_of(bd))
            if case.problem is None:
                return case
            controller = linear_controller(design, bd, case.problem, poles, setup.wire is closed_loop)
            return case if controller is None else _with_margin(case, case.problem, controller)
        except Exception as error:  # a user's block or wiring may raise anything
            return replace(case, row=failed(error))


def glance(design: object, plant: object, setup: Setup) -> Run | None:
    """A moment's run of a loop that is linear in pieces. It knows the poles, and the times of one-off events."""
    with contextlib.suppress(Exception):  # the case's own row will say what is wrong
        plant = linear_problem(plant, _signals(design, setup)) if setup.wire is closed_loop else plant
        return run_diagram(_wired(design, plant, setup), _MOMENT, _MOMENT, method="exact")
    return None


def refusal(design: object, plant: object, setup: Setup) -> str:
    """Why the case cannot even be wired; or nothing."""
    try:
        _wired(design, plant, setup)
    except Exception as error:  # a user's block or wiring may raise anything
        return str(failed(error)["note"])
    return ""


def _signals(design: object, setup: Setup) -> Problem | None:
    return design.problem if isinstance(design, Design) else setup.signals


def _wired(design: object, plant: object, setup: Setup) -> Diagram:
    if isinstance(plant, NonlinearPlant) and setup.wire is closed_loop and (signals := _signals(design, setup)):
        plant = NonlinearProblem(plant, signals)
    bd = setup.wire(plant, bdsim_internals.loose_copy(design) if isinstance(design, Block) else design)
    if not isinstance(bd, BlockDiagram):
        raise ModelError(f"wire must return the diagram, but returned {bd!r:.60}")
    return bd


def _judged(case: Case, design: object, plant: object, bd: Diagram, setup: Setup) -> tuple[Case, Array | None]:
    """With the poles of the loop without its limits."""
    run = run_diagram(bd, setup.T, setup.dt, method=setup.method, progress=setup.progress)
    if "plant.e" not in run or input_name(run) not in run:
        raise ModelError('the diagram needs a block named "plant" with an output e, and one named "controller"')
    trace = Trace(run, case.problem or _signals(design, setup))
    if np.isclose(run.changes, setup.T, rtol=_HAIR, atol=0).any():  # it comes too late to count, so stop short of it
        setup = replace(setup, T=(1 - 2 * _HAIR) * setup.T)
        trace = Trace(run_diagram(bd, setup.T, setup.dt, method=setup.method, progress=setup.progress), trace.problem)
    limits = input_limits(bd, run[trace.input], case.problem)
    values = measure(trace, setup.Qx, setup.Ru, limits)
    if OF_THE_RUN - values.keys() and (dt := max(setup.dt / _FINER, setup.T / _MOST_SAMPLES)) < setup.dt / 2:
        trace = Trace(run_diagram(bd, setup.T, dt, method=setup.method, progress=setup.progress), trace.problem)
        values = measure(trace, setup.Qx, setup.Ru, limits)

    alone = setup.wire is closed_loop and isinstance(plant, Problem) and "controller" not in bd.subsystems
    law = design.state_law() if alone and isinstance(design, Design) else None
    verdict, poles = judge(bd, trace, law, lambda: _without_noise(design, plant, setup), setup)
    row = blank(verdict.status, *verdict.notes) | values | verdict.values
    if row["stable"] and (unseen := next_change(trace)) < np.inf:
        row = _noted(row, f"what happens at t = {unseen:.4g} is past the run, and not counted", ())
    if unresolved := OF_THE_RUN - values.keys():
        unknown = ("settling_time", "overshoot") if unresolved & {"peak_error", "rms_error"} else ()
        row = _noted(row, "the samples do not resolve the run; give a smaller dt", unknown)
    elif row["stable"] and row["rms_error"] > 0 and trace.doubt > _DOUBTFUL:
        note = f"the loop is so ill-conditioned that rounding moves its error by {100 * trace.doubt:.2g} %"
        row = _noted(row, note, (*OF_THE_RUN, "settling_time", "overshoot") if trace.doubt > _UNKNOWN else ())
    return replace(case, row=row, run=run, limits=limits, change=trace.change), poles


def _without_noise(design: object, plant: object, setup: Setup) -> Verdict | None:
    """The verdict on the case without its problem's noise. What a diagram of the user's own adds cannot be left out."""
    signals = _signals(design, setup)
    if isinstance(plant, Problem) and plant.noise:
        plant = plant.replace(noise=None)
    elif isinstance(plant, NonlinearPlant) and signals is not None and signals.noise:
        setup = replace(setup, signals=signals.replace(noise=None))
        design = replace(design, problem=signals.replace(noise=None)) if isinstance(design, Design) else design
    else:
        return None
    row = run_case(design, plant, setup).row
    values = {key: row[key] for key in ("settling_time", "overshoot")}
    return None if row["status"] == "failed" else Verdict(row["status"], (row["note"],), values)


def _noted(row: Row, note: str, unknown: tuple[str, ...]) -> Row:
    return row | dict.fromkeys(unknown, np.nan) | {"note": "; ".join(filter(None, [row["note"], note]))}


def _diverged(error: DivergenceError) -> Row:
    if error.poles is None or unstable_poles(error.poles).size:
        return failed(error, "unstable")
    return blank("failed", "the loop's poles decay, but its signals grow until they overflow; shorten T")


def _slowest(poles: Array | None) -> Row:
    if poles is None or not poles.size:
        return {}
    slowest = float(poles.real.max())
    on_the_axis = unstable_poles(np.array([-abs(slowest)]), np.abs(poles).max()).size
    return {"slowest_pole": 0.0 if on_the_axis else slowest}


def _with_margin(case: Case, problem: Problem, controller: Controller) -> Case:
    """The margin alone takes the delays exactly, and so has the last word on a loop that has some."""
    row = case.row
    with contextlib.suppress(DesignError, np.linalg.LinAlgError):
        margin = disk_margin(problem, controller)
        if not margin and problem.lags and row["stable"]:
            row = blank("unstable", "stable on the approximants of the delays, but not on the exact delays")
        elif not margin and row["stable"]:
            row = _noted(row, "this run settles, but the linearised loop is unstable", ())
        row = row | {"margin": margin}
    return replace(case, row=row, controller=controller)

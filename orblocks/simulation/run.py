"""Simulate a diagram, and hold the result."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from bdsim.blockdiagram import BlockDiagram

from orblocks.arrays import as_positive
from orblocks.blocks.parts.equations import Equations, Jumping, Role, Stage
from orblocks.errors import DivergenceError, ModelError, spell_modes
from orblocks.guard import guarded, warn
from orblocks.hints import Array, Diagram
from orblocks.simulation.compiled_diagram import Model
from orblocks.simulation.compiling import hold_windows, plain_errors, prepare
from orblocks.simulation.events import Events
from orblocks.simulation.exact import PiecewiseAffineSolver
from orblocks.simulation.integrated import Integrated, has_grown, integrate_reading
from orblocks.simulation.modes import Modes
from orblocks.simulation.motion import Motion
from orblocks.simulation.ode import integrate
from orblocks.simulation.periodic_extension import loop_poles, motion_of
from orblocks.simulation.ports import Port, named_ports, resolve, value_of
from orblocks.simulation.progress import Progress
from orblocks.simulation.stock import NotLinear, equations_of
from orblocks.simulation.timeline import Timeline, require_room, timeline

_BYTES_OF_OBJECT = 250  # a sink logs each value as an array of its own, and bdsim each tick
_NOTICEABLE_GROWTH = 3.0  # time constants of an unstable pole within the run


@dataclass(frozen=True, eq=False, repr=False)
class Run(Mapping[str, Array]):
    """Signals by "block.port", each of shape (samples, width).

    A jump's time stands twice in `t`, for the side before and the side after; `j` counts the jumps so far.
    """

    t: Array
    j: Array
    method: str
    """Either "exact" or "ode"."""
    solver: str
    """The name of scipy's integrator, or "expm"."""
    poles: Array | None
    """Those of the loop, without exosystems and allocators; log(z) / dt if it is sampled. None unless it is linear."""
    _signals: dict[str, Array]
    motion: Motion | None = None
    """The true motion, where the diagram is linear in pieces."""
    noisy: bool = False
    changes: Array = field(default_factory=lambda: np.zeros(0))
    """The times of steps and impulses, those after the run included."""
    _growing: Array | None = None
    """The poles to blame, should the run have grown."""

    def __getitem__(self, name: str) -> Array:
        return self._signals[resolve(name, self._signals)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __len__(self) -> int:
        return len(self._signals)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Run: {len(self.t)} samples up to t = {self.t[-1]:g}, {self.method}; signals {', '.join(self)}>"


def simulate(
    bd: Diagram, T: float, dt: float | None = None, *, method: str = "auto", signals: Sequence[str] | None = None
) -> Run:
    """Run any bdsim diagram from 0 to T.

    An unstable loop draws a DesignWarning, and one that runs away raises a DesignError.

    Args:
        bd: The diagram, as from `closed_loop`. It is compiled if need be.
        T: The length of the run.
        dt: The time between samples; by default T / 1000. It does not change the motion.
        method: "exact" steps known blocks by matrix exponentials, through limits and clocks too; "ode" integrates
            any blocks; "auto" takes the first where it can.
        signals: What to log, as "plant.e"; by default, everything.
    """
    run = run_diagram(bd, T, dt, method=method, signals=signals)
    if run._growing is not None and (growing := run._growing[run._growing.real * run.t[-1] > _NOTICEABLE_GROWTH]).size:
        warn(f"the loop diverges: it has an unstable pole at {spell_modes(growing)}")
    hold_windows(bd)
    return run


@guarded
def run_diagram(
    bd: Diagram,
    T: float,
    dt: float | None = None,
    *,
    method: str = "auto",
    signals: Sequence[str] | None = None,
    progress: bool = True,
) -> Run:
    """`simulate`, without its warning and without waiting for a SCOPE's window to close."""
    if not isinstance(bd, BlockDiagram):
        raise ModelError(
            f"simulate takes a bdsim diagram, as from closed_loop(problem, design), not {type(bd).__name__}"
        )
    require_method(method)
    T = as_positive("T", T)
    dt = T / 1000 if dt is None else as_positive("dt", dt)
    with plain_errors(), Progress(T, progress) as passed:
        return _run(bd, T, dt, method, signals, passed)


def _run(bd: Diagram, T: float, dt: float, method: str, signals: Sequence[str] | None, passed: Progress) -> Run:
    prepare(bd, T)
    every = named_ports(bd)
    names = _chosen(every, signals)
    ports = list(dict.fromkeys(names.values()))
    model, modes = _read(bd, every, insist=method == "exact")
    parts = _known_parts(bd) if model is None else list(model.slices)
    actors = [part for part in parts if isinstance(part, Jumping) and part.most_jumps(T)]
    evaluated = method == "ode" or model is None
    line = _timeline(bd, actors, T, dt, ports, evaluated, modes is not None)
    motion = None
    if modes is not None:  # under "ode" too, for the poles and the motion
        motion, result = _step_exactly(modes, line, [] if evaluated else ports, passed)
        if evaluated:
            result = replace(integrate(bd, line, ports, passed), growing=result.growing)
    elif model is not None and not evaluated:
        result = integrate_reading(model, _events(model, line), line, ports, passed)
    else:
        result = integrate(bd, line, ports, passed)
    poles = None if motion is None or modes is None or modes.limited else motion.poles
    by_port, count = dict(zip(ports, result.logs, strict=True)), len(result.logs[0])
    if model is not None:
        for port, log in by_port.items():
            model.confine(port, log)
    return Run(
        line.t[:count],
        line.j[:count],
        "exact" if result.solver == "expm" else "ode",
        result.solver,
        poles,
        {name: by_port[port] for name, port in names.items()},
        motion,
        any(part.role == Role.NOISE for part in parts),
        np.array(sorted({t for actor in actors for t in actor.changes().tolist()})),
        result.growing,
    )


def _read(bd: Diagram, names: dict[str, Port], insist: bool) -> tuple[Model | None, Modes | None]:
    """The diagram's equations if every block states some, and their modes if they are linear in pieces."""
    model = None
    try:
        model = Model(bd)
        return model, Modes(model, names)
    except NotLinear:
        if insist:
            raise
    return None if model is None or model.first.torn else model, None  # only a Tear solves a nonlinear algebraic loop


def _events(model: Model, line: Timeline) -> Events:
    return Events.gather({actor: actor.times_until(line.t[-1]) for actor in model.actors}, line.snap)


def _known_parts(bd: Diagram) -> list[Equations]:
    """The equations of those blocks that have some, in a diagram where not all do."""
    parts = []
    for block in bd.blocklist:
        with contextlib.suppress(NotLinear):
            parts.append(block if isinstance(block, Equations) else equations_of(block))
    return parts


def _timeline(
    bd: Diagram, actors: list[Jumping], T: float, dt: float, ports: list[Port], evaluated: bool, exact: bool
) -> Timeline:
    """The samples, once they have proved to fit in memory."""
    logged = [actor for actor in actors if actor.stage == Stage.JUMP]
    states, values = bd.nstates + bd.ndstates + 1, sum(value_of(port).size for port in ports)
    sinks = sum(block.blockclass in ("sink", "graphics") for block in bd.blocklist)
    if evaluated:
        sample = 8 * (values + 1) + bool(sinks) * (8 * states + _BYTES_OF_OBJECT * (sinks + 1))
    else:
        sample = 8 * values if exact else 16 * values + 32 * states
    events = sum(actor.most_jumps(T) for actor in actors)
    events = max([events, *(int(T / clock.T) for clock in bd.clocklist)])
    event = 16 * states + evaluated * _BYTES_OF_OBJECT
    require_room(T, dt, sum(actor.most_jumps(T) for actor in logged), sample, events, event)
    return timeline(T, dt, np.concatenate([np.zeros(0), *(actor.times_until(T) for actor in logged)]))


def _step_exactly(modes: Modes, line: Timeline, ports: list[Port], passed: Progress) -> tuple[Motion, Integrated]:
    T, events = float(line.t[-1]), _events(modes.model, line)
    try:
        march = PiecewiseAffineSolver(modes, events, T, passed)
        logs = march.path.log(modes.flowings, events, line, ports) if ports else []
        end = march.path.end(modes.flowings, T)
    except DivergenceError as error:
        error.poles = None if modes.limited else loop_poles(modes, modes.model.z0, 0.0)
        raise
    motion = motion_of(modes, march, end, T)
    growing = motion.poles
    if modes.limited:
        last = march.mode.flowing
        states = march.path.state_at(modes.flowings, T / 2), end
        grown = has_grown(np.array([np.abs(states[k][motion.loop]).max(initial=0) for k in (0, 0, 1)]))
        growing = (last.poles if last.piece.saturated else growing) if grown else None
    return motion, Integrated(logs, "expm", growing)


def require_method(method: str) -> None:
    """Refuse a name that is no way to simulate."""
    if method not in ("auto", "ode", "exact"):
        raise ModelError(f'method must be "auto", "ode" or "exact", but is {method!r}')


def _chosen(names: dict[str, Port], signals: Sequence[str] | None) -> dict[str, Port]:
    if signals is not None:
        try:
            wanted = [
                resolve(name, names)
                for name in ([signals] if isinstance(signals, str) or not np.iterable(signals) else signals)
            ]
        except KeyError as error:
            raise ModelError(error.args[0]) from None
        names = {name: names[name] for name in wanted}
    if not names:
        raise ModelError("there is no numeric signal to log")
    return names

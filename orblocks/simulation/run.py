"""Simulate a diagram, and hold the result."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bdsim.blockdiagram import BlockDiagram

from orblocks.arrays import as_positive
from orblocks.blocks._equations import Jumping
from orblocks.errors import DesignWarning, ModelError, spell_modes
from orblocks.hints import Array
from orblocks.simulation.exact import loop_poles, step_exactly
from orblocks.simulation.linear import LinearDiagram, NotLinear, loop_states
from orblocks.simulation.ode import choose_solver, integrate, jacobian
from orblocks.simulation.ports import Port, named_ports, resolve, value_of
from orblocks.simulation.timeline import require_room, timeline
from orblocks.simulation.wiring import compile_diagram, plain_errors

_BYTES_OF_OBJECT = 250  # bdsim logs each value as an array of its own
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
    """Those of the loop, without exosystems and allocators; None unless it proves linear and time-invariant."""
    _signals: dict[str, Array]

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
    bd: Any, T: float, dt: float | None = None, *, method: str = "auto", signals: Sequence[str] | None = None
) -> Run:
    """Run any bdsim diagram from 0 to T, sampled every dt (by default T / 1000).

    "exact" steps a diagram of known linear blocks by matrix exponentials, and "ode" uses bdsim's
    integrator; "auto" takes the first where it can. `signals` names what to log: by default, everything.
    An unstable loop draws a DesignWarning, and one whose state overflows raises a DesignError.
    """
    if not isinstance(bd, BlockDiagram):
        raise ModelError(
            f"simulate takes a bdsim diagram, as from closed_loop(problem, design), not {type(bd).__name__}"
        )
    require_method(method)
    T = as_positive("T", T)
    dt = T / 1000 if dt is None else as_positive("dt", dt)
    if not bd.compiled:
        compile_diagram(bd)
    with plain_errors(silent=True):
        bd.reset()
        bd.evaluate(bd.initial_state_map(), 0.0, sinks=False, check=False)
    names = _chosen(named_ports(bd), signals)
    ports = list(dict.fromkeys(names.values()))
    try:
        linear: LinearDiagram | None = LinearDiagram(bd)
    except NotLinear:
        if method == "exact":
            raise
        linear = None
    exact = linear is not None and method != "ode"

    jumping = [block for block in bd.blocklist if isinstance(block, Jumping)]
    values = sum(np.size(value_of(port)) for port in ports)
    each = 8 * values if exact else 24 * (values + bd.nstates) + _BYTES_OF_OBJECT * (len(ports) + 1)
    require_room(T, dt, sum(block.most_jumps(T) for block in jumping), each)
    line = timeline(T, dt, np.concatenate([np.zeros(0), *(block.times_until(T) for block in jumping)]))

    if linear is not None and exact:
        solver, logs = "expm", step_exactly(linear, line, ports)
        poles = latest = loop_poles(linear)
    else:
        solver = choose_solver(bd, T)
        logs, states = integrate(bd, line, ports, solver)
        poles, latest = _poles_along(bd, line.t, states) if linear is None else (loop_poles(linear),) * 2
    if latest is not None and (growing := latest[latest.real * T > _NOTICEABLE_GROWTH]).size:
        warnings.warn(f"the loop diverges: it has an unstable pole at {spell_modes(growing)}", DesignWarning, 2)
    by_port, count = dict(zip(ports, logs, strict=True)), len(logs[0])
    logged = {name: by_port[port] for name, port in names.items()}
    return Run(line.t[:count], line.j[:count], "exact" if exact else "ode", solver, poles, logged)


def require_method(method: str) -> None:
    """Refuse a name that is no way to simulate."""
    if method not in ("auto", "ode", "exact"):
        raise ModelError(f'method must be "auto", "ode" or "exact", but is {method!r}')


def _chosen(names: dict[str, Port], signals: Sequence[str] | None) -> dict[str, Port]:
    if signals is not None:
        try:
            wanted = [resolve(name, names) for name in ([signals] if isinstance(signals, str) else signals)]
        except KeyError as error:
            raise ModelError(error.args[0]) from None
        names = {name: names[name] for name in wanted}
    if not names:
        raise ModelError("there is no numeric signal to log")
    return names


def _poles_along(bd: Any, t: Array, states: Array) -> tuple[Any, Any]:
    """For a diagram of unknown blocks: (its poles, if they stay the same along the run; the last ones, if it grew)."""
    if bd.clocklist:
        return None, None
    loop = loop_states(bd)
    samples = (len(states) - 1) * np.array([0, 11, 37, 59, 83, 100]) // 100
    found = [jacobian(bd, states[k], t[k]) for k in samples]
    matrices = [J[np.ix_(loop, loop)] for J in found if J is not None]
    if len(matrices) < len(found):
        return None, None
    poles = np.linalg.eigvals(matrices[-1]).astype(complex)
    if np.ptp(matrices, axis=0).max(initial=0) <= 1e-6 * np.abs(matrices).max(initial=0):
        return poles, poles
    size = np.abs(states[:, loop]).max(axis=1, initial=0)
    return None, poles if size[len(size) * 9 // 10 :].max() > 30 * size[: len(size) // 2 + 1].max() else None

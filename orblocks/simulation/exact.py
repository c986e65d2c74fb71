"""Step a linear diagram by matrix exponentials, from event to event."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np

from orblocks.errors import DivergenceError, spell_modes
from orblocks.hints import Array
from orblocks.linalg.flow import Flow
from orblocks.simulation.linear import LinearDiagram, loop_states
from orblocks.simulation.ports import Port
from orblocks.simulation.timeline import Timeline, merged


def loop_poles(diagram: LinearDiagram) -> Array:
    """The same for every piece of a schedule, since theta changes only how w enters."""
    loop = loop_states(diagram.bd)
    return np.linalg.eigvals(diagram.first.A[np.ix_(loop, loop)]).astype(complex)


def step_exactly(diagram: LinearDiagram, line: Timeline, ports: list[Port]) -> list[Array]:
    """The log of each port."""
    t, T = line.t, line.t[-1]
    times, events = _events(diagram, line)
    # A sample at an event's time belongs after it, unless it is the side before a jump.
    segment = np.searchsorted(times, t + line.snap) - np.append(np.diff(line.j), 0)
    bounds = np.searchsorted(segment, np.arange(len(times) + 2)).tolist()
    edges = np.cumsum([0, *(len(diagram.first.signals[port].matrix) for port in ports)])
    log = np.empty((len(t), edges[-1]))
    pieces: dict[int, tuple[Flow, Array]] = {}
    durations: dict[int, float] = {}

    def alike(duration: float) -> float:
        """One number for all durations that differ only by the rounding of the times, so that they share a matrix."""
        return durations.setdefault(round(duration / T * 2**48), duration)

    z = diagram.z0.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for k, (start, end) in enumerate(zip([0.0, *times], [*times, T], strict=True)):
            system = diagram.system(z)
            if id(system) not in pieces:
                pieces[id(system)] = (
                    Flow(system.A),
                    np.vstack([system.signals[port].matrix for port in ports]).T,
                )
            flow, outputs = pieces[id(system)]
            row, stop = bounds[k], bounds[k + 1]
            final = flow.transition(alike(end - start)) @ z if k < len(times) or not line.regular[-1] else z
            if row < stop and not line.regular[stop - 1]:
                stop -= 1
                log[stop] = (final if t[stop] > start + line.snap else z) @ outputs
            if row < stop and not line.regular[row]:
                log[row] = z @ outputs
                row += 1
            if row < stop:
                first = flow.transition(alike(t[row] - start)) @ z if t[row] != start else z
                for block in flow.blocks(first, line.dt, stop - row):
                    np.matmul(block, outputs, out=log[row : row + len(block)])
                    _require_finite(diagram, block[-1], t[row + len(block) - 1])
                    row += len(block)
            _require_finite(diagram, final, end)
            z = np.where(diagram.still, z, final)
            for block, j in events[k]:
                if block in diagram.switches:
                    z[diagram.switches[block]] = 1.0
                else:
                    z[diagram.slices[block]] = block.jumped(j, z[diagram.slices[block]], [])
    return [log[:, a:b] for a, b in pairwise(edges)]


def _events(diagram: LinearDiagram, line: Timeline) -> tuple[Array, dict[int, list[tuple[Any, int]]]]:
    """The events' times, and for each the blocks that act, with the count of their earlier jumps."""
    T = line.t[-1]
    own = {block: block.times_until(T) for block in diagram.jumping}
    own |= {block: np.array([min(block.T, T)]) for block in diagram.switches if 0 < block.T <= T + line.snap}
    times = merged(np.concatenate([np.zeros(0), *own.values()]), line.snap)
    events = defaultdict(list)
    for block, its_times in own.items():
        for j, k in enumerate((np.searchsorted(times, its_times, side="right") - 1).tolist()):
            events[k].append((block, j))
    return times, events


def _require_finite(diagram: LinearDiagram, z: Array, t: float) -> None:
    if not np.abs(z).max() < 1e290:
        poles = np.linalg.eigvals(diagram.first.A)
        raise DivergenceError(
            f"the loop diverges: its state overflows before t = {t:.4g}, through the unstable pole at "
            f"{spell_modes([poles[poles.real.argmax()]])}",
            loop_poles(diagram),
        )

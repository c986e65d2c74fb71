"""Integrate a diagram whose blocks state their equations, some of them nonlinear, without evaluating the blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from orblocks.blocks.parts.equations import Jumping, Role
from orblocks.hints import Array
from orblocks.simulation.compiled_diagram import CompiledDiagram, Model
from orblocks.simulation.events import Events
from orblocks.simulation.ports import Port
from orblocks.simulation.smooth import Product, SmoothPieces
from orblocks.simulation.stepper import Rate, Stepper
from orblocks.simulation.timeline import Timeline

_GROWN = 30.0  # from the first half of a run to its last tenth, as e^3 is over three time constants


@dataclass(frozen=True)
class Integrated:
    """What a run that was not stepped exactly gives."""

    logs: list[Array]
    solver: str
    growing: Array | None
    """The poles of the loop's linearisation at the end, if its state has grown."""


def has_grown(sizes: Array) -> bool:
    """Whether the sizes at the end of a run dwarf those of its first half."""
    return bool(sizes[len(sizes) * 9 // 10 :].max() > _GROWN * sizes[: len(sizes) // 2 + 1].max())


def growing_poles(stepper: Stepper, t: float, x: Array, loop: Array, sizes: Array) -> Array | None:
    return np.linalg.eigvals(stepper.jacobian(t, x)[np.ix_(loop, loop)]).astype(complex) if has_grown(sizes) else None


def integrate_reading(
    model: Model, events: Events, line: Timeline, ports: list[Port], passed: Callable[[float], None]
) -> Integrated:
    """The rate is one matrix product, after a call for each nonlinear function."""
    run = _Run(model, line, passed)
    bounds = [0, *events.first_rows(line).tolist(), len(line.t)]
    kicks = events.kicks(0, len(events.times), model.slices, len(model.z0))[0]
    for k, end in enumerate(events.times.tolist()):
        run.flow(end, bounds[k], bounds[k + 1])
        run.jump(events.actions[events.action[k]], kicks[k])
    run.flow(float(line.t[-1]), *bounds[-2:])
    sizes = np.abs(run.states[:, run.loop]).max(axis=1, initial=0)
    return Integrated(run.log(ports), run.stepper.solver, growing_poles(run.stepper, run.t, run.z, run.loop, sizes))


class _Run:
    def __init__(self, model: Model, line: Timeline, passed: Callable[[float], None]) -> None:
        self._model, self._line, self.t, self.z = model, line, 0.0, model.z0
        first, self.loop = model.first, np.flatnonzero(model.roles <= Role.WINDUP)
        model.check_start(Product(np.eye(first.width), first.unknowns).function()(0.0, self.z))
        self._known = {first: SmoothPieces(first)}
        self._pieces = self._known[first]
        self.stepper = Stepper(self._pieces.at(0.0, self.z).rate, self.z, self.loop, line, passed, smooth=True)
        self.states = np.empty((len(line.t), len(self.z)))
        self._jumps: dict[tuple[CompiledDiagram, tuple[Jumping, ...]], Rate] = {}
        self._rows: dict[CompiledDiagram, list[Array]] = {}

    def flow(self, end: float, row: int, stop: int) -> None:
        """Up to an event, through the samples from `row` to `stop`."""
        times, snap = self._line.t, self._line.snap
        if row < stop:
            self._rows.setdefault(self._pieces.reading, []).append(np.arange(row, stop))
        if row < stop and times[row] <= self.t + snap:
            self.states[row], row = self.z, row + 1
        while self.t < end:
            piece = self._pieces.at(self.t, self.z)
            self.stepper.function = piece.rate
            for step in self.stepper.steps(self.t, end, self.z):
                leaves = piece.leaves(step)
                self.t, self.z = (step.end, step.x) if leaves is None else (leaves, step.at(np.array([leaves]))[0])
                if row < stop and times[row] < (reached := min(self.t, end - snap)):
                    upto = min(int(times.searchsorted(reached)), stop)
                    self.states[row:upto], row = step.at(times[row:upto]), upto
                if leaves is not None:
                    break
        self.states[row:stop] = self.z

    def jump(self, action: tuple[Jumping, ...], kick: Array) -> None:
        reading = self._pieces.reading
        if (reading, action) not in self._jumps:
            matrix = np.eye(len(self.z), reading.width)
            for actor in action:
                matrix[self._model.slices[actor]] = reading.jumps[actor]
            self._jumps[reading, action] = Product(matrix, reading.unknowns).function()
        self.z = self._jumps[reading, action](self.t, self.z) + kick
        if (reading := self._model.reading(self.z)) not in self._known:
            self._known[reading] = SmoothPieces(reading)
        self._pieces = self._known[reading]

    def log(self, ports: list[Port]) -> list[Array]:
        edges = [0, *accumulate(len(self._model.first.signals[port]) for port in ports)]
        log = np.empty((len(self.states), edges[-1]))
        for reading, own in self._rows.items():
            rows, outputs = np.concatenate(own), np.vstack([reading.signals[port] for port in ports])
            log[rows] = Product(outputs, reading.unknowns).completed(self._line.t[rows], self.states[rows]) @ outputs.T
        return [log[:, a:b] for a, b in pairwise(edges)]

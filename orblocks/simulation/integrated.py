"""Integrate a diagram whose blocks state their equations, some of them nonlinear, without evaluating the blocks."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from orblocks.blocks.parts.equations import Jumping, Role
from orblocks.hints import Array
from orblocks.simulation.compiled_diagram import CompiledDiagram, DiagramModel
from orblocks.simulation.ports import Port
from orblocks.simulation.smooth import Product, SmoothPieces
from orblocks.simulation.solver import OnProgress, Solution, has_grown
from orblocks.simulation.stepper import Rate, Stepper
from orblocks.simulation.timeline import Timeline


@dataclass(frozen=True)
class CompiledSolver:
    """A `Solver` for which the rate is one matrix product, after a call for each nonlinear function."""

    model: DiagramModel

    def memory(self, states: int, values: int) -> tuple[int, int]:
        return 16 * values + 32 * states, 16 * states

    def solve(self, line: Timeline, ports: list[Port], progress: OnProgress) -> Solution:
        model, events = self.model, self.model.events(line)
        run = _Run(model, line, progress)
        bounds = [0, *events.first_rows(line).tolist(), len(line.t)]
        kicks = events.kicks(0, len(events.times), model.slices, len(model.z0))[0]
        for k, end in enumerate(events.times.tolist()):
            run.flow(end, bounds[k], bounds[k + 1])
            run.jump(events.actions[events.action[k]], kicks[k])
            for delay in model.lines.values():
                delay.exchange(k, run.z)
        run.flow(float(line.t[-1]), *bounds[-2:])
        sizes = np.abs(run.states[:, run.loop]).max(axis=1, initial=0)
        poles = run.stepper.loop_poles(run.t, run.z) if has_grown(sizes) else None
        return Solution(run.log(ports), run.stepper.solver, poles)


class _Run:
    """The time t, the state z, and the states at the samples so far."""

    def __init__(self, model: DiagramModel, line: Timeline, progress: OnProgress) -> None:
        self._model, self._line, self.t, self.z = model, line, 0.0, model.z0
        first, self.loop = model.first, np.flatnonzero(model.roles <= Role.WINDUP)
        model.check_start(Product(np.eye(first.width), first.unknowns).function()(0.0, self.z))
        self._known = {first: SmoothPieces(first)}
        self._pieces = self._known[first]
        self.stepper = Stepper(self._pieces.at(0.0, self.z).rate, self.z, self.loop, line, progress, smooth=True)
        self.states = np.empty((len(line.t), len(self.z)))
        self._jumps: dict[tuple[CompiledDiagram, tuple[Jumping, ...]], Rate] = {}
        self._rows: dict[CompiledDiagram, list[Array]] = {}

    def flow(self, end: float, row: int, stop: int) -> None:
        """Up to an event, through the samples from `row` to `stop`."""
        times, snap = self._line.t, self._line.snap
        if row < stop:
            self._rows.setdefault(self._pieces.compiled, []).append(np.arange(row, stop))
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
        """Let the blocks of `action` jump, and add `kick` to the state."""
        compiled = self._pieces.compiled
        if (compiled, action) not in self._jumps:
            matrix = np.eye(len(self.z), compiled.width)
            for actor in action:
                matrix[self._model.slices[actor]] = compiled.jumps[actor]
            self._jumps[compiled, action] = Product(matrix, compiled.unknowns).function()
        self.z = self._jumps[compiled, action](self.t, self.z) + kick
        compiled = self._model.matrices_at(self.z)
        if compiled not in self._known:
            self._known[compiled] = SmoothPieces(compiled)
        self._pieces = self._known[compiled]

    def log(self, ports: list[Port]) -> list[Array]:
        """The samples of each port."""
        edges = [0, *accumulate(len(self._model.first.signals[port]) for port in ports)]
        log = np.empty((len(self.states), edges[-1]))
        for compiled, own in self._rows.items():
            rows, outputs = np.concatenate(own), np.vstack([compiled.signals[port] for port in ports])
            log[rows] = Product(outputs, compiled.unknowns).completed(self._line.t[rows], self.states[rows]) @ outputs.T
        return [log[:, a:b] for a, b in pairwise(edges)]

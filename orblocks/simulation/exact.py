"""The solver for a diagram that is linear in pieces: it steps the diagram, samples its path and extends it past T."""

from dataclasses import dataclass

import numpy as np

from orblocks.errors import DivergenceError
from orblocks.simulation.modes import Modes
from orblocks.simulation.periodic_extension import loop_poles, motion_of
from orblocks.simulation.piecewise_affine import PiecewiseAffineRun
from orblocks.simulation.ports import Port
from orblocks.simulation.solver import OnProgress, Solution, has_grown
from orblocks.simulation.timeline import Timeline


@dataclass(frozen=True)
class ExactSolver:
    """A `Solver` by matrix exponentials. The motion does not depend on the times of the samples."""

    modes: Modes
    approximate: Modes
    """The same diagram with every delay as its approximant. It gives the poles."""

    def memory(self, states: int, values: int) -> tuple[int, int]:
        return 8 * values, 16 * states

    def solve(self, line: Timeline, ports: list[Port], progress: OnProgress) -> Solution:
        modes, T, events = self.modes, float(line.t[-1]), self.modes.model.events(line)
        try:
            run = PiecewiseAffineRun(modes, events, T, progress)
            logs = run.path.log(modes.pieces, events, line, ports) if ports else []
            end = run.path.end(modes.pieces, T)
        except DivergenceError as error:
            error.poles = None if modes.limited else loop_poles(self.approximate, self.approximate.model.z0, 0.0)
            raise
        motion = motion_of(self.approximate, run, end, T)
        if not modes.limited:
            return Solution(logs, "expm", motion.poles, motion, motion.poles)
        middle = run.path.state_at(modes.pieces, T / 2)
        if not has_grown(np.abs([middle, middle, end])[:, motion.loop].max(axis=1, initial=0)):
            return Solution(logs, "expm", None, motion)
        last = run.mode.dynamics
        return Solution(logs, "expm", last.poles if last.piece.saturated else motion.poles, motion)

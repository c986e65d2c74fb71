"""What the solvers have in common. `simulate` takes the first of them that can run the diagram.

ExactSolver       exact.py          matrix exponentials, for a diagram that is linear in pieces
SampledDataSolver sampled_data.py   the same between the samples of nonlinear sampled blocks
CompiledSolver    integrated.py     integration of the equations that the blocks state
BlockSolver       ode.py            integration of any diagram, by evaluating its blocks
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from orblocks.hints import Array
from orblocks.simulation.motion import Motion
from orblocks.simulation.ports import Port
from orblocks.simulation.timeline import Timeline

OnProgress: TypeAlias = Callable[[float], None]
"""It is called with each time that a run has reached."""

_NOTICEABLE_GROWTH_FACTOR = 30.0  # from the first half of a run to its last tenth: some three time constants


@dataclass(frozen=True)
class Solution:
    """What a solver returns."""

    logs: list[Array]
    """For each port, its samples, of shape (samples, width). They end early where a STOP block ends the run."""
    solver: str
    """The name of scipy's integrator, or "expm"."""
    suspect_poles: Array | None
    """The poles to blame for growth: a linear loop's, or those at the end of another whose state has grown."""
    motion: Motion | None = None
    """The exact motion, where the diagram is linear in pieces."""
    poles: Array | None = None
    """Those of the loop, where it is linear."""


class Solver(Protocol):
    """One way to run one diagram."""

    def memory(self, states: int, values: int) -> tuple[int, int]:
        """The bytes needed for each sample and for each event, with so many states and logged values."""

    def solve(self, line: Timeline, ports: list[Port], progress: OnProgress) -> Solution:
        """Run the diagram, and log the ports at the times of `line`."""


def has_grown(sizes: Array) -> bool:
    """Whether the sizes at the end of a run dwarf those of its first half."""
    last_tenth, first_half = sizes[len(sizes) * 9 // 10 :], sizes[: len(sizes) // 2 + 1]
    return bool(last_tenth.max() > _NOTICEABLE_GROWTH_FACTOR * first_half.max())

"""Control allocation at each instant, within limits and around stuck actuators."""

import numpy as np
from bdsim.components import ContinuousBlock

from orblocks.blocks.parts.arguments import problem_of
from orblocks.blocks.parts.equations import Jumping, Role, Wires
from orblocks.design.result import Design
from orblocks.hints import Array, MatrixLike
from orblocks.laws.algebra import Allocation, algebra
from orblocks.laws.allocated import Reallocation, Stuck
from orblocks.linalg.tolerances import SAME_TIME
from orblocks.problem import Problem
from orblocks.problem.limits import LimitsLike


class OnlineAllocator(Jumping, ContinuousBlock):
    """u = argmin ‖u - c‖ among the inputs within the limits that have the least ‖B (u - c)‖, for the command c.

    A stuck input gives its stuck value, and the others make up for it. Both norms are Euclidean, so the size of a row
    of B is its priority where not all can be met. The block's one state counts the failures so far.
    """

    nin = 1
    nout = 1
    inlabels = ("u",)
    outlabels = ("u",)
    linear = True
    role = Role.SOURCE

    def __init__(
        self,
        problem: Problem | Design | None = None,
        *,
        B: MatrixLike | None = None,
        limits: LimitsLike | None = None,
        stuck: Stuck | None = None,
        **blockargs: object,
    ) -> None:
        """Made from a Problem or a design, or from B and limits, which take precedence.

        :param B: effect of each input, such as the moments on an aircraft
        :type B: array_like
        :param limits: largest size of each input, or between(lower, upper)
        :type limits: array_like
        :param stuck: {input: (time, value)}, with the inputs counted from 0
        :type stuck: dict
        """
        own = getattr(problem, "reallocation", None)
        if own is not None:
            B, stuck = own.B if B is None else B, own.stuck if stuck is None else stuck
        source = None if problem is None else problem_of(problem, "OnlineAllocator")
        self.reallocation = Reallocation.of(source, B, limits, stuck)
        super().__init__(x0=np.zeros(1), feedthrough=True, **blockargs)
        self.jump_times = self.reallocation.times
        self._stages = [Allocation(self.reallocation.at(time)) for time in (0.0, *self.jump_times)]
        self.reset()

    def widths(self) -> tuple[int, ...]:
        return (self.reallocation.B.shape[1],)

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [algebra().switched(self._stages[round(algebra().held(x)[0])], inputs[0])]

    def output(self, t: float, inputs: Wires, x: Array | None) -> list[Array]:
        """The time tells the failures too, so that the block can be called by itself, with no state."""
        self._latest = np.zeros(1) if x is None or not len(x) else x
        failures = np.maximum(self._latest + self.jump_sum, np.searchsorted(self.jump_times, t * (1 - SAME_TIME)))
        return self.outputs(failures, self.read(inputs))

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        return np.zeros_like(x)

    def kicks(self, j: Array) -> Array:
        return np.ones((len(j), 1))

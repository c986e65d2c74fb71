"""The closed loop of a plant and a linear controller, and all that can be asked of it."""

from functools import cached_property

import numpy as np

from orblocks.analysis.interconnection import connect
from orblocks.analysis.margins import LoopMargins
from orblocks.analysis.response import response
from orblocks.analysis.steady_state import SteadyState, relative_error, steady_state
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.lti.connection import PartitionedSystem
from orblocks.lti.timebase import unstable_poles
from orblocks.problem import Problem
from orblocks.timeresp.step_info import StepInfo


class ClosedLoop:
    """A problem's plant under a linear controller, continuous or sampled. Limits and noise are left out.

    Each result is computed when it is first asked for.

    Args:
        problem: The plant and its signals.
        controller: It starts at rest.
        poles: The loop's poles, where a design has already found them.
        coarse: Whether the margins may pass over the ripple that a delay makes at a loop gain under 3 %.
    """

    def __init__(
        self, problem: Problem, controller: Controller, poles: Array | None = None, coarse: bool = False
    ) -> None:
        self.problem, self.controller, self._coarse = problem, controller, coarse
        if poles is not None:
            self.poles = poles

    @cached_property
    def system(self) -> PartitionedSystem:
        """The loop in state space, with the signals that `analysis.interconnection` lists."""
        return connect(self.problem, self.controller)

    @cached_property
    def poles(self) -> Array:
        """The poles as rates in 1/s, without the exosystem's. Each delay stands as its Padé approximant."""
        return self.system.poles()

    @property
    def unstable_poles(self) -> Array:
        """The poles that do not decay. A loop that generates a pattern keeps some on the imaginary axis."""
        return unstable_poles(self.poles)

    @property
    def stable(self) -> bool:
        """Whether the loop is asymptotically stable, on the exact delays."""
        return not self.unstable_poles.size and (not self.problem.lags or self.margins.stable)

    @cached_property
    def margins(self) -> LoopMargins:
        """The disk margins, on the exact delays."""
        return LoopMargins(self.problem, self.controller, self.system, self._coarse)

    @cached_property
    def steady_state(self) -> SteadyState | None:
        """The motion that the loop settles to, or None where it is not stable."""
        return steady_state(self.problem, self.system)

    @property
    def relative_steady_error(self) -> float:
        """The steady error that the controller reads, relative to the signals. It is infinite for an unstable loop."""
        if self.steady_state is None:
            return np.inf
        return float(relative_error(self.problem, self.steady_state).max(initial=0))

    @cached_property
    def response(self) -> StepInfo:
        """The peak, overshoot, settling time and steady error after the last change of the problem's own signals."""
        return response(self.problem, self.controller)

"""The closed loop of a plant and a linear controller, and all that can be asked of it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from orblocks.analysis.interconnection import connect
from orblocks.analysis.margins import LoopMargins
from orblocks.analysis.response import response
from orblocks.analysis.steady_state import SteadyState, relative_error, steady_state
from orblocks.analysis.stepped_response import SteppedResponse
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.lti.connection import PartitionedSystem
from orblocks.lti.timebase import unstable_poles
from orblocks.problem import Problem
from orblocks.timeresp.step_info import StepInfo


class ClosedLoop:
    """A problem's plant under a linear controller, continuous or sampled. Noise is left out.

    Each result is computed when it is first asked for.

    Args:
        problem: The plant and its signals.
        controller: It starts at rest.
        poles: The loop's poles, where a design has already found them.
        coarse: Whether a search will do with less accuracy on a delay. The margins then pass over the ripple that it
            makes at a loop gain under 3 %, and the response takes long steps.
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
        """The peak, overshoot, settling time and steady error after the last change of the problem's own signals.

        They hold on the exact delays.
        """
        linear = self._response_on_approximants
        if not self.problem.lags or not 0 < linear.peak_error < np.inf:
            return linear
        if not self.margins.stable:
            return StepInfo(np.inf, np.inf, np.inf, np.inf)
        return self.stepped(limited=False).step_info() or linear

    @cached_property
    def response_within_limits(self) -> StepInfo | None:
        """The same within the problem's limits. It is None unless they are known to be reached."""
        if self.problem.bounds is None or not 0 < self._response_on_approximants.settling_time < np.inf:
            return None
        stepped = self.stepped(limited=True)
        first = replace(stepped, coarse=True).run(2 * self._response_on_approximants.settling_time)
        return stepped.step_info() if first is not None and first.saturates else None

    def stepped(self, limited: bool, changes: int | None = None) -> SteppedResponse:
        """The runs of the loop on its exact delays, with or without the limits, through all or some of its changes."""
        changes = len(self.problem.changes) if changes is None else changes
        linear, bandwidth = self._response_on_approximants, self.margins.bandwidth()
        return SteppedResponse(self.problem, self.controller, linear, bandwidth, limited, changes, self._coarse)

    @cached_property
    def _response_on_approximants(self) -> StepInfo:
        return response(self.problem, self.controller)

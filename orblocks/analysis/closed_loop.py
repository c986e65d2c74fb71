"""The closed loop of a plant and a law, and all that can be asked of it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from orblocks.analysis.interconnection import connect, require_fit
from orblocks.analysis.margins import LoopMargins
from orblocks.analysis.response import response
from orblocks.analysis.steady_state import SteadyState, inputs_beyond, relative_error, steady_state
from orblocks.analysis.stepped_response import SteppedResponse
from orblocks.errors import ModelError, UnresolvedError
from orblocks.hints import Array
from orblocks.laws.law import Law
from orblocks.lti.connection import PartitionedSystem
from orblocks.lti.timebase import unstable_poles
from orblocks.problem import Problem
from orblocks.problem.nonlinear_problem import NonlinearProblem
from orblocks.timeresp.step_info import StepInfo


class ClosedLoop:
    """A problem's plant under a law, continuous or sampled. Noise is left out.

    All but `true_response` is of the law's frozen form. Each result is computed when it is first asked for.

    Args:
        problem: The plant and its signals.
        law: It starts at rest.
        poles: The loop's poles, where a design has already found them.
        coarse: Whether a search will do with less accuracy on a delay. The margins then pass over the ripple that it
            makes at a loop gain under 3 %, and the response takes long steps.
    """

    def __init__(self, problem: Problem, law: Law, poles: Array | None = None, coarse: bool = False) -> None:
        self.problem, self.law, self.controller, self._coarse = problem, law, law.frozen(), coarse
        self.unresolved: dict[str, str] = {}
        """For "response" and "true_response", why the stepper could not give it, once that has happened."""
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
        try:
            return self._stepped(self.problem.replace(tables=None) if self.problem.tables else self.problem).step_info()
        except UnresolvedError as error:
            self.unresolved["response"] = str(error)
            return linear

    @property
    def is_nonlinear(self) -> bool:
        """Whether the plant was given as a nonlinear one, or the law is the user's own."""
        return self.problem.nonlinear is not None or not self.law.traceable

    @cached_property
    def true_response(self) -> StepInfo | None:
        """The response as the loop will run: the whole law on the plant as it was given, with its limits and tables.

        It is None where that is known to be the linear `response`, and where it is `unresolved`.
        """
        problem, linear = self.problem, self._response_on_approximants
        if not (problem.w0.any() or problem.x0.any() or problem.changes or problem.tables):
            return None
        if not self.is_nonlinear and (problem.bounds is None or linear.settling_time == np.inf):
            return None
        try:
            stepped = replace(self._stepped(self._as_given()), law=self.law, limited=True)
            if self.is_nonlinear or replace(stepped, coarse=True).run(2 * stepped.time_scale).saturates:
                return stepped.step_info()
        except UnresolvedError as error:
            self.unresolved["true_response"] = str(error)
        return None

    def periodic_violation(self) -> str:
        """Say which inputs a table that repeats takes past their limits in every period. It may be empty."""
        problem = self.problem
        period = max((table.period for _, table in problem.tables if table.periodic), default=0.0)
        if not period or self.true_response is None:
            return ""
        stepped = replace(self._stepped(problem), law=self.law, coarse=True)
        run = stepped.run(2 * stepped.time_scale)
        u, found = run.u[run.t >= run.t[-1] - period], []
        if problem.limits is not None:
            found += inputs_beyond(problem.input_names, problem.limits, u.min(axis=0), u.max(axis=0))
        if problem.rate_limits is not None:
            stride = 2 * round((self.law.dt or run.t[1]) / run.t[1])
            slopes = np.diff(u[::stride], axis=0) / run.t[stride]
            names = [f"the rate of {name}" for name in problem.input_names]
            found += inputs_beyond(names, problem.rate_limits, slopes.min(axis=0), slopes.max(axis=0))
        return "; ".join(found)

    def _as_given(self) -> Problem | NonlinearProblem:
        if self.problem.nonlinear is None:
            return self.problem
        try:
            plant = NonlinearProblem(self.problem.nonlinear, self.problem)
            require_fit(plant.linear, self.law)
        except ModelError as error:
            raise UnresolvedError(str(error)) from error
        return plant

    def _stepped(self, plant: Problem | NonlinearProblem) -> SteppedResponse:
        """The runs of the frozen form, without limits."""
        linear, bandwidth = self._response_on_approximants, self.margins.bandwidth()
        return SteppedResponse(plant, self.controller, linear, bandwidth, False, self._coarse)

    @cached_property
    def _response_on_approximants(self) -> StepInfo:
        return response(self.problem, self.controller)

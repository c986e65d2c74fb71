"""What happens to every design on its way to the user, whatever its method: anti-windup, and warnings."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from orblocks.analysis.antiwindup import with_limits
from orblocks.design.result import Design
from orblocks.errors import DesignError, MarginWarning
from orblocks.guard import warn
from orblocks.lti.stationary import unstable_poles

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=Design)


def finalised(make: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Decorates each public function that returns a design."""

    @functools.wraps(make)
    def make_and_deliver(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        return finalise(make(*args, **kwargs))

    return make_and_deliver


def finalise(design: Made) -> Made:
    """The design with anti-windup for its problem's limits, once its weaknesses have been told."""
    problem, controller = design.problem, design.controller
    if problem.limits is not None and controller is not None and controller.limited is None:
        design = dataclasses.replace(design, controller=with_limits(problem, controller))
    if unstable_poles(design.poles).size:
        return design  # a pattern keeps its modes on the axis by design
    on_exact_delays(design)
    if excess := design._out_of_reach():
        spare = "; design_allocation(problem) may share it among the spare inputs" * (problem.m > problem.p)
        warn(f"the steady state needs more than the limits allow, so e may never vanish: {excess}{spare}")
    elif problem.limits is not None and design._within_limits == (math.inf, math.inf):
        warn(
            "within its limits the loop runs away: on the problem's own signals the unstable plant gets further than "
            "the inputs can bring it back from. Smaller signals are safe; these need wider limits, or a loop that "
            "swings less, as from design_regulator(problem, overshoot=0.05)"
        )
    if design._margins.disk < design._least_margin():
        warn(f"the loop's margin is only {design._margins.in_words()}. {design._cure()}", MarginWarning)
    return design


def on_exact_delays(design: Made) -> Made:
    """The design, unless its loop is stable only on the approximants of its delays."""
    if design.problem.lags and not unstable_poles(design.poles).size and not design._margins.stable:
        raise DesignError(
            "the loop is stable on the delays' approximants, but not on the exact delays: it is too fast for them; "
            "ask for less speed (a longer settling_time, slower poles or milder weights), or use design_regulator"
        )
    return design

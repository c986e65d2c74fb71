"""What happens to every design on its way to the user, whatever its method: anti-windup, and warnings."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from orblocks.analysis.interconnection import runnable
from orblocks.analysis.verification import require_stable_on_exact_delays
from orblocks.design.base import BaseDesign
from orblocks.design.stages.antiwindup import with_limits
from orblocks.errors import MarginWarning
from orblocks.guard import warn
from orblocks.remedies import call

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=BaseDesign)


def finalised(make: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Decorate a public function that returns a design, so that the design passes through `finalise`."""

    @functools.wraps(make)
    def make_and_finalise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        return finalise(make(*args, **kwargs))

    return make_and_finalise


def finalise(design: Made) -> Made:
    """Give the design an anti-windup for its problem's limits, check it on the exact delays, and warn of weaknesses."""
    problem, controller = design.problem, design.controller
    if controller is not None and runnable(problem, controller) is not controller:
        controller = runnable(problem, controller)
        design = dataclasses.replace(design, controller=controller)
    if problem.bounds is not None and controller is not None and controller.limited is None:
        design = dataclasses.replace(design, controller=with_limits(problem, controller))
    if design.loop.unstable_poles.size:
        return design  # a pattern keeps its modes on the axis by design
    require_stable_on_exact_delays(design.loop)
    violation = design.lasting_violation()
    if violation:
        if _allocation_may_help(design):
            violation += f"; {call('design_allocation')} may share it among the spare inputs"
        warn(f"the steady state needs more than the limits allow, so e may never vanish: {violation}")
    elif problem.bounds is not None and design.response_within_limits == (math.inf, math.inf):
        warn(
            f"within its limits the loop runs away{design.slowest_plant(' at')}: on the problem's own signals the "
            "unstable plant gets further than the inputs can bring it back from. Smaller signals are safe; these need "
            f"wider limits, or a loop that swings less, as from {call('design_regulator', overshoot=0.05)}"
        )
    elif problem.bounds is not None and design.swings_within_limits:
        warn(
            f"within its limits the loop keeps swinging{design.slowest_plant(' at')}, although the steady state is in "
            "reach. Smaller signals are safe; these need wider limits, or a slower loop"
        )
    weak_margin = design.margin_warning()
    if weak_margin is not None:
        warn(weak_margin, MarginWarning)
    return design


def _allocation_may_help(design: BaseDesign) -> bool:
    """Whether there are spare inputs, and `design_allocation` applies: to one plant in continuous time."""
    problem = design.problem
    return problem.m > problem.p and problem.dt is None and len(design.plants()) == 1

"""A controller together with the limits of its problem."""

import dataclasses

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.hints import Array
from orblocks.laws.law import Controller, Limited
from orblocks.lti.statespace import StateSpace
from orblocks.problem import Problem

_RATE_STEP = 0.01  # over the bandwidth: the time over which a continuous controller limits the slope of u


def limited_form(
    problem: Problem, controller: Controller, law: StateSpace, W: Array, effect: Array | None = None
) -> Controller:
    """The controller with the form (law, W) in which it runs within the problem's limits."""
    limits, rates, step = problem.bounds, problem.rate_limits, None
    assert limits is not None
    if rates is not None and controller.dt is None:
        step = _RATE_STEP / ClosedLoop(problem, controller).margins.bandwidth()
    A, B, C, D = law
    limited = Limited(A, B, C, D, W, limits.lower, limits.upper, rates=rates, rate_step=step, effect=effect)
    return dataclasses.replace(controller, limited=limited)

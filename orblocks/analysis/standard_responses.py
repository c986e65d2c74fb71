"""The three responses by which a linear loop is usually judged: to a set point, to a load, and to sensor noise."""

import math
from dataclasses import replace

import numpy as np

from orblocks.analysis.stepper import Source, SteppedRun, Stepper, noise
from orblocks.hints import Array
from orblocks.laws.law import Controller
from orblocks.laws.own import set_point_shift
from orblocks.lti.statespace import inverse_tustin
from orblocks.problem import Problem

_POINTS, _MOST_SAMPLES = 400, 50_000


def standard_responses(
    problem: Problem, controller: Controller, output: int, duration: float
) -> tuple[Array, Array | None, Array, Array]:
    """The times, and three signals at those times. Limits are left out, and delays are exact.

    Returns:
        The times, about 400 of them.
        The output after a unit step of its set point. It is None for a law that takes its set point from w.
        The same output after a unit step of load at the first input.
        The first input, under noise of unit standard deviation on every sensor. It is drawn at each time.
    """
    at_rest, spacing = problem.replace(x0=None, w0=None, changes=None, tables=None), duration / _POINTS
    if controller.dt and problem.dt is None and duration > _MOST_SAMPLES * controller.dt:  # no sample would show
        A, B, C, D = inverse_tustin(controller)
        controller = Controller(A, B, C, D, controller.inputs, controller.widths)
    unit = controller.dt or min((lag.time for lag in problem.lags if lag.time > spacing), default=spacing)
    step = problem.dt or unit / math.ceil(unit / spacing)
    stride = max(round(spacing / step), 1)

    def run(name: str, source: Source) -> SteppedRun:
        found = Stepper(at_rest, controller, step, limited=False, sources={name: source}).run(duration)
        return replace(found, t=found.t[:: 2 * stride], e=found.e[:: 2 * stride], u=found.u[:: 2 * stride])

    shift, tracked = set_point_shift(problem, controller.readings)[:, output], None
    if shift.any() and "w" not in controller.inputs:
        tracked = run("readings", lambda t: np.tile(shift, (len(t), 1))).e[:, output]
    loaded = run("load", lambda t: np.tile(np.eye(problem.m)[0], (len(t), 1)))
    noisy = run("readings", noise(controller, 1.0, max(stride * step, controller.dt or 0.0)))
    return loaded.t, tracked, loaded.e[:, output], noisy.u[:, 0]

"""The three responses by which a linear loop is usually judged: to a set point, to a load, and to sensor noise."""

import numpy as np

from orblocks.analysis.interconnection import connect
from orblocks.hints import Array
from orblocks.laws.linear import FEEDBACK_SIGNALS, Controller
from orblocks.linalg.transition import augment
from orblocks.problem import Problem

_STEPS = 400


def standard_responses(
    problem: Problem, controller: Controller, output: int, duration: float
) -> tuple[Array, Array | None, Array, Array]:
    """The times, and three signals at those times. Limits are left out, and delays are their Padé approximants.

    Returns:
        The times, in about 400 steps.
        The output after a unit step of its set point. It is None for a law that takes its set point from w.
        The same output after a unit step of load at the first input.
        The first input, under noise of unit standard deviation on every sensor. Each draw lasts one step.
    """
    loop = connect(problem, controller)
    A, B, C, D = loop.between(("u", "v"), ("e", "u"))
    step = duration / _STEPS if loop.dt is None else loop.dt * max(round(duration / _STEPS / loop.dt), 1)
    count, (n, width) = max(round(duration / step), 2), B.shape
    held = loop.time_base.transition(augment(A, B, loop.time_base.from_continuous(np.zeros((width, width)))), step)
    # The inputs of the three runs are side by side.
    inputs, sensors = np.zeros((count, width, 3)), problem.m + np.flatnonzero(controller.columns(*FEEDBACK_SIGNALS))
    inputs[:, problem.m :, 0] = _set_point(problem, controller, output)
    inputs[:, 0, 1] = 1.0
    inputs[:, sensors, 2] = np.random.default_rng(0).standard_normal((len(sensors), count)).T
    states = np.zeros((count, n, 3))
    for k in range(count - 1):
        states[k + 1] = held[:n, :n] @ states[k] + held[:n, n:] @ inputs[k]
    signals = C @ states + D @ inputs
    tracked = signals[:, output, 0] if inputs[0, :, 0].any() and "w" not in controller.inputs else None
    return step * np.arange(count), tracked, signals[:, output, 1], signals[:, problem.p, 2]


def _set_point(problem: Problem, controller: Controller, output: int) -> Array:
    """What a unit set point of one output adds to the controller's readings."""
    unit = np.eye(problem.p)[output]
    sensors, errors = np.hstack([problem.Cm, problem.Qm]), np.hstack([problem.C, problem.Q])
    added = {"e": -unit, "r": unit, "y": -1.0 * (sensors == errors[output]).all(axis=1)}
    if "e" in controller.inputs and not problem.R[output].any():  # y is then the output itself, with no set point in it
        del added["y"]
    widths = zip(controller.inputs, controller.widths, strict=True)
    return np.concatenate([added.get(name, np.zeros(width)) for name, width in widths])

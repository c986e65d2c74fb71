"""A loop's response from samples: quick and rough, to rank candidates by."""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.transition import StateTransition
from orblocks.problem import Problem


def transition(A: Array, duration: float, dt: float | None) -> Array:
    """Over the duration; with `dt`, A is that of one tick, and the duration is rounded to ticks."""
    return StateTransition(A).transition(duration) if dt is None else np.linalg.matrix_power(A, round(duration / dt))


def stretch_starts(problem: Problem, joint: Array, dt: float | None) -> list[Array]:
    """The state (x, the rest of the loop, w) at t = 0, and just after each change of the signals."""
    k = len(joint) - problem.q
    starts, now = [np.concatenate([problem.x0, np.zeros(k - problem.n), problem.w0])], 0.0
    for time, change in problem.changes:
        starts.append(transition(joint, time - now, dt) @ starts[-1] + np.concatenate([np.zeros(k), change]))
        now = time
    return starts

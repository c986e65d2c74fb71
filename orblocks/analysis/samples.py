"""A loop's response from samples: quick and rough, to rank candidates by."""

import numpy as np

from orblocks.analysis.response import SETTLING_BAND
from orblocks.hints import Array
from orblocks.linalg.flow import Flow
from orblocks.problem import Problem

_BAND = 0.9 * SETTLING_BAND  # a little inside it, for what the samples miss


def transition(A: Array, duration: float, dt: float | None) -> Array:
    """Over the duration; with `dt`, A is that of one tick, and the duration is rounded to ticks."""
    return Flow(A).transition(duration) if dt is None else np.linalg.matrix_power(A, round(duration / dt))


def stretch_starts(problem: Problem, joint: Array, dt: float | None) -> list[Array]:
    """The state (x, the rest of the loop, w) at t = 0, and just after each change of the signals."""
    k = len(joint) - problem.q
    starts, now = [np.concatenate([problem.x0, np.zeros(k - problem.n), problem.w0])], 0.0
    for time, change in problem.changes:
        starts.append(transition(joint, time - now, dt) @ starts[-1] + np.concatenate([np.zeros(k), change]))
        now = time
    return starts


def transient(t: Array, e: Array, band: float = _BAND) -> tuple[Array, Array]:
    """(settling time, overshoot) of each response in a stack of (time, output)."""
    size = np.sqrt((e**2).sum(axis=2))
    excess = size - band * size.max(axis=1, keepdims=True)
    last = np.minimum(len(t) - 1 - (excess[:, ::-1] > 0).argmax(axis=1), len(t) - 2)
    before, after = excess[np.arange(len(e)), last], np.minimum(excess[np.arange(len(e)), last + 1], 0.0)
    settling = t[last] + (t[last + 1] - t[last]) * np.divide(before, before - after, where=before > 0, out=0 * before)
    start = np.where(np.abs(e[:, :1]) > 1e-9 * np.abs(e).max(axis=1, keepdims=True), e[:, :1], np.inf)
    return np.where(size.any(axis=1), settling, 0.0), (-e / start).max(axis=(1, 2), initial=0)

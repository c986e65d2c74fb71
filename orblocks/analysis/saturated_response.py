"""An approximate simulation of a linear loop within its limits, for a controller with any anti-windup gain W.

With c the controller's command and d = clip(c) - c, the loop is the linear one with one more input: d is added to u,
and W d to the rate of the controller's state. d is held over each step, which is exact for a sampled controller.
"""

import numpy as np

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.linalg.transition import augment
from orblocks.timeresp.step_info import estimate_step_info

_STEP = 0.05  # over the loop's bandwidth
_SPANS = (4, 16, 64)  # of the run after each change, in settling times of the linear loop; the first that suffices
_MOST_STEPS = 100_000  # for each change
_RUNAWAY = 1e4  # times the linear loop's peak error


def saturated_response(loop: ClosedLoop) -> tuple[float, float] | None:
    """The settling time and the overshoot after the last change of the signals. Both are infinite if it runs away.

    The result is None where no limit is reached, where the run would be too long, and where c depends on d at once.
    """
    problem, limited, system = loop.problem, loop.controller.limited, loop.system
    linear, m, q = loop.response, problem.m, problem.q
    added, driven = system.between("u", "u"), system.between("w", ("e", "u"))
    if limited is None or not 0 < linear.settling_time < np.inf or not np.array_equal(added.D, np.eye(m)):
        return None
    h = system.dt or _STEP / loop.margins.bandwidth()
    joint = augment(driven.A, driven.B, system.time_base.from_continuous(problem.S))
    into = np.pad(added.B + np.pad(limited.W, ((len(added.B) - len(limited.W), 0), (0, 0))), ((0, q), (0, 0)))
    step = system.time_base.transition(augment(joint, into, np.zeros((m, m))), h)[:-m]
    to_e, to_c = np.split(np.hstack([driven.C, driven.D]), [problem.p])
    times = [0.0, *(time for time, _ in problem.changes), np.inf]
    changes = [problem.w0, *(change for _, change in problem.changes)]
    overshoot = 0.0
    for span in linear.settling_time * np.array(_SPANS):
        if span / h > _MOST_STEPS:
            return None
        state, saturates = np.pad(problem.x0, (0, len(joint) - problem.n)), False
        for change, length in zip(changes, np.diff(times), strict=True):
            state[-q:] += change
            states = np.empty((max(round(min(length, span) / h), 2), len(state)))
            for k in range(len(states)):
                states[k], c = state, to_c @ state
                missed = np.minimum(np.maximum(c, limited.lower), limited.upper) - c
                state, saturates = step @ np.concatenate([state, missed]), saturates or missed.any()
            if span < length < np.inf:  # the loop has settled, and goes on as the linear one
                state = system.time_base.transition(joint, length - span) @ state
        e = states @ to_e.T
        if not saturates:
            return None
        if not np.abs(e).max() < _RUNAWAY * linear.peak_error:
            return np.inf, np.inf
        (settling_time,), (overshoot,) = estimate_step_info(h * np.arange(len(e)), e[None])
        if settling_time < 0.7 * span:
            return float(settling_time), float(overshoot)
    return np.inf, float(overshoot)

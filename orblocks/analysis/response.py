"""How a loop answers the last change of its signals: peak, overshoot, settling time and steady error.

These are the definitions that `compare` tabulates, and that a specification is held to.
"""

from dataclasses import replace

import numpy as np

from orblocks.analysis.closed_loop import close
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.transition import StateTransition, augment
from orblocks.problem import Problem
from orblocks.timeresp.impulsive import Segment
from orblocks.timeresp.impulsive_response import ImpulsiveResponse
from orblocks.timeresp.step_info import StepInfo, step_info
from orblocks.timeresp.trajectory import SAME, PiecewiseExponential


def response(problem: Problem, controller: Controller) -> StepInfo:
    """The response of the linear loop, continuous or sampled, to the problem's own signals.

    It goes on for ever and between the ticks. Limits and noise are left out.

    Args:
        problem: The plant, its initial state and its signals.
        controller: It starts at rest.
    """
    phase, error, z = _flow(problem, controller) if controller.dt is None else _tick(problem, controller, controller.dt)
    w = slice(len(z) - problem.q, len(z))
    cancelled = np.zeros(phase.A.shape)
    cancelled[: problem.n, w] = np.abs(problem.P)
    regime = ImpulsiveResponse([phase], z, np.arange(w.start), cancelled)
    if regime.lasting.size:
        return StepInfo(np.inf, np.inf, np.inf, np.inf)
    flow, now, before = StateTransition(phase.A), 0.0, None
    for time, change in problem.changes:
        before, now = _advanced(flow, phase, z, now, time), time
        z = before.copy()
        z[w] += change
    past, wait, first = [], 0.0, error @ z
    if phase.J is not None:  # a regime begins with a tick, which reads the changed signals
        wait = np.ceil(now / phase.duration - SAME) * phase.duration - now
        if wait > SAME * phase.duration:
            past, z = [PiecewiseExponential.of(phase.A, error, z, wait)], phase.J @ flow.transition(wait) @ z
        else:
            wait, z, first = 0.0, phase.J @ z, error @ phase.J @ z
    stepped = None if before is None else first - error @ before
    return step_info(past, wait, replace(regime, z=z), [error], first, stepped)


def _flow(problem: Problem, controller: Controller) -> tuple[Segment, Array, Array]:
    """(the motion, the error's matrix, the first state) on (x, z, w)."""
    loop = close(problem, controller)
    z = np.concatenate([problem.x0, np.zeros(len(loop.A) - problem.n), problem.w0])
    return Segment(augment(loop.A, loop.B, problem.S)), np.hstack([loop.C, loop.D])[: problem.p], z


def _tick(problem: Problem, controller: Controller, dt: float) -> tuple[Segment, Array, Array]:
    """The same on (x, z, u, w) for one tick, before which the motion starts. u is held; z is the rest of the loop."""
    n, m, p = problem.n, problem.m, problem.p
    loop = close(problem, controller)
    x, z, u, w = np.split(np.eye(len(loop.A) + m + problem.q), [n, len(loop.A), len(loop.A) + m])
    xz = np.vstack([x, z])
    A = np.vstack([problem.A @ x + problem.B @ u + problem.P @ w, 0 * z, 0 * u, problem.S @ w])
    J = np.vstack([x, loop.A[n:] @ xz + loop.B[n:] @ w, loop.C[p:] @ xz + loop.D[p:] @ w, w])
    return Segment(A, dt, J), problem.C @ x + problem.D @ u + problem.Q @ w, problem.x0 @ x + problem.w0 @ w


def _advanced(flow: StateTransition, phase: Segment, z: Array, start: float, end: float) -> Array:
    """The state at the time `end`. As at `start`, a tick that falls on it has yet to come."""
    if phase.J is not None:
        dt = phase.duration
        first, last = (int(np.ceil(time / dt - SAME)) for time in (start, end))
        if last > first:
            z = phase.J @ flow.transition(first * dt - start) @ z
            z = np.linalg.matrix_power(phase.J @ flow.transition(dt), last - 1 - first) @ z
            start = (last - 1) * dt
    return flow.transition(end - start) @ z

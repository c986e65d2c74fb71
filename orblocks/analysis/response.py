"""The exact response of a linear loop to the last change of its problem's signals.

The loop and its exosystem form one autonomous system. Under a sampled controller that system is impulsive: the
plant flows under the held input, and at each sample the controller's state and that input jump. The response is
therefore exact between the samples too.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from orblocks.analysis.interconnection import close
from orblocks.hints import Array
from orblocks.laws.law import Controller
from orblocks.linalg.transition import StateTransition, augment
from orblocks.problem import Problem
from orblocks.timeresp.changes import Advance, stepper, through_changes
from orblocks.timeresp.impulsive_response import ImpulsiveResponse, Segment
from orblocks.timeresp.step_info import InfiniteTrajectory, StepInfo, step_info
from orblocks.timeresp.trajectory import TIME_RESOLUTION, PiecewiseExponential


def response(problem: Problem, controller: Controller) -> StepInfo:
    """The peak error, steady error, settling time and overshoot of the linear loop, without limits and noise.

    Args:
        problem: The plant, its initial state and its signals.
        controller: A continuous or sampled controller. It starts at rest.
    """
    free, error = free_response(problem, controller)
    if free.unstable_poles.size:
        return StepInfo(np.inf, np.inf, np.inf, np.inf)
    (segment,) = free.segments
    flow = StateTransition(segment.A)
    advance: Advance = partial(_advance, flow, segment)
    if problem.dt is not None and segment.J is not None:
        advance = stepper(segment.J, problem.dt)
    z = through_changes(free.z, problem.changes, advance)[-1]
    now, before = 0.0, None
    if problem.changes:
        now, change = problem.changes[-1]
        before = error @ z - error[:, -problem.q :] @ change

    past, wait, first = [], 0.0, error @ z
    # A cycle begins just after a sample, so go on to the first that reads the change.
    if segment.J is not None and problem.dt is None:
        dt = segment.duration
        wait = np.ceil(now / dt - TIME_RESOLUTION) * dt - now
        if wait > TIME_RESOLUTION * dt:
            past = [PiecewiseExponential.of(segment.A, error, z, wait)]
            z = segment.J @ flow.transition(wait) @ z
        else:
            wait, z = 0.0, segment.J @ z
            first = error @ z
    return step_info(InfiniteTrajectory(past, wait, replace(free, z=z), [error]), first, before)


def free_response(problem: Problem, controller: Controller) -> tuple[ImpulsiveResponse, Array]:
    """The loop with its exosystem, from the problem's initial state; and the matrix that gives e from its state.

    The state is (x, z, w), or (x, z, u, w) for a sampled continuous plant, where u is the held input. z is the rest of
    the loop: any inputs under way, and the controller's state.
    """
    n, p, q = problem.n, problem.p, problem.q
    loop = close(problem, controller)
    order = len(loop.A)
    if controller.dt is None:
        segment = Segment(augment(loop.A, loop.B, problem.S))
        error = np.hstack([loop.C, loop.D])[:p]
    elif problem.dt is not None:  # nothing moves between the samples
        J = augment(loop.A, loop.B, problem.time_base.from_continuous(problem.S))
        segment, error = Segment(0 * J, problem.dt, J), np.hstack([loop.C, loop.D])[:p]
    else:
        x, z, u, w = np.split(np.eye(order + problem.m + q), [n, order, order + problem.m])
        xz = np.vstack([x, z])
        A = np.vstack([problem.A @ x + problem.B @ u + problem.P @ w, 0 * z, 0 * u, problem.S @ w])
        J = np.vstack([x, loop.A[n:] @ xz + loop.B[n:] @ w, loop.C[p:] @ xz + loop.D[p:] @ w, w])
        segment = Segment(A, controller.dt, J)
        error = problem.C @ x + problem.D @ u + problem.Q @ w
    k = len(segment.A) - q
    cancelled = np.zeros(segment.A.shape)
    cancelled[:n, k:] = np.abs(
        problem.time_base.per_time(problem.P)
    )  # a feedforward cancels the disturbances' part in x'
    start = np.concatenate([problem.x0, np.zeros(k - n), problem.w0])
    return ImpulsiveResponse([segment], start, np.arange(k), cancelled), error


def _advance(flow: StateTransition, segment: Segment, z: Array, start: float, end: float) -> Array:
    """The state at the time `end`, from z at `start`. A sample that falls on either time has yet to be taken."""
    if segment.J is not None:
        dt = segment.duration
        first, last = (int(np.ceil(time / dt - TIME_RESOLUTION)) for time in (start, end))
        if last > first:
            z = segment.J @ flow.transition(first * dt - start) @ z
            z = np.linalg.matrix_power(segment.J @ flow.transition(dt), last - 1 - first) @ z
            start = (last - 1) * dt
    return flow.transition(end - start) @ z

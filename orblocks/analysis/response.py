"""How a loop answers the last change of its signals: peak, overshoot, settling time and steady error.

These are the definitions that `compare` tabulates, and that a specification is held to.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orblocks.analysis.controller import Controller
from orblocks.analysis.loop import close
from orblocks.hints import Array
from orblocks.linalg.course import Phase
from orblocks.linalg.extremes import last_outside, peak
from orblocks.linalg.flow import Flow, driven
from orblocks.linalg.regime import Outputs, Regime
from orblocks.linalg.stretches import SAME, Stretches
from orblocks.problem import Problem

SETTLING_BAND = 0.02
"""The share of its peak within which the error has settled."""

NEGLIGIBLE = 1e-10
"""An error under this share of the peak is rounding."""

_LEAST_OVERSHOOT = 1e-6  # less is not looked for, and is 0


@dataclass(frozen=True)
class Response:
    """Times count from the last change. All is infinite where the loop is unstable."""

    peak_error: float
    """The supremum of the norm of e."""
    steady_error: float
    """The same, once the transient is gone."""
    settling_time: float
    """From when the norm of e stays within 2 % of its peak; infinite if it never does."""
    overshoot: float
    """How far an output passes its reference, as a share of the error that it starts with: the largest over
    the outputs that start with one, and NaN if none does."""


def response(problem: Problem, controller: Controller) -> Response:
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
    regime = Regime([phase], z, np.arange(w.start), cancelled)
    if regime.lasting.size:
        return Response(np.inf, np.inf, np.inf, np.inf)
    flow, now, before = Flow(phase.A), 0.0, None
    for time, change in problem.changes:
        before, now = _advanced(flow, phase, z, now, time), time
        z = before.copy()
        z[w] += change
    past, wait, first = [], 0.0, error @ z
    if phase.J is not None:  # a regime begins with a tick, which reads the changed signals
        wait = np.ceil(now / phase.duration - SAME) * phase.duration - now
        if wait > SAME * phase.duration:
            past, z = [Stretches.of(phase.A, error, z, wait)], phase.J @ flow.transition(wait) @ z
        else:
            wait, z, first = 0.0, phase.J @ z, error @ phase.J @ z
    stepped = None if before is None else first - error @ before
    return respond(past, wait, replace(regime, z=z), [error], first, stepped)


def respond(
    past: Sequence[Stretches], start: float, regime: Regime, error: Outputs, first: Array, stepped: Array | None
) -> Response:
    """The response of an error that follows `past` up to the time `start`, and a stable regime from then on.

    `first` is the error at time 0, of which the change has brought `stepped`; None where the run begins there.
    """
    steady = regime.steady_size(error)
    if steady == np.inf:
        return Response(np.inf, np.inf, np.inf, np.nan)
    future = regime.future(error)
    top = peak([*past, *future], least=steady)
    if top <= regime.rounding(error):
        return Response(0.0, 0.0, 0.0, np.nan)
    steady, band = (steady if steady > NEGLIGIBLE * top else 0.0), SETTLING_BAND * top
    if steady > band:
        settling = np.inf
    else:
        late = regime.last_outside(error, future, band)
        settling = start + late if late else last_outside(past, band)
    if not len(beyond := past_reference(first, stepped, top)):
        return Response(top, steady, settling, np.nan)
    lasting = regime.steady_size([beyond @ C for C in error], signed=True) if steady else 0.0
    return Response(top, steady, settling, overshoot([*past, *future], beyond, lasting))


def past_reference(first: Array, stepped: Array | None, top: float) -> Array:
    """A row over e for each output that starts with an error: how far it is past its reference, in that error.

    After a change, those are the outputs that owe most of their error to it, and not to an earlier transient.
    """
    starts = np.abs(first) > NEGLIGIBLE * top
    if stepped is not None:
        starts &= np.abs(stepped) > np.abs(first - stepped)
    return -np.eye(len(first))[starts] / first[starts, None]


def overshoot(error: Sequence[Stretches], beyond: Array, least: float = 0.0) -> float:
    """The most that any of the rows `beyond` reaches."""
    found = peak([part.mixed(beyond) for part in error], signed=True, least=max(least, _LEAST_OVERSHOOT))
    return found if found > _LEAST_OVERSHOOT else 0.0


def _flow(problem: Problem, controller: Controller) -> tuple[Phase, Array, Array]:
    """(the motion, the error's matrix, the first state) on (x, z, w)."""
    loop = close(problem, controller)
    z = np.concatenate([problem.x0, np.zeros(len(loop.A) - problem.n), problem.w0])
    return Phase(driven(loop.A, loop.B, problem.S)), np.hstack([loop.C, loop.D])[: problem.p], z


def _tick(problem: Problem, controller: Controller, dt: float) -> tuple[Phase, Array, Array]:
    """The same on (x, z, u, w) for one tick, before which the motion starts. u is held; z is the rest of the loop."""
    n, m, p = problem.n, problem.m, problem.p
    loop = close(problem, controller)
    x, z, u, w = np.split(np.eye(len(loop.A) + m + problem.q), [n, len(loop.A), len(loop.A) + m])
    xz = np.vstack([x, z])
    A = np.vstack([problem.A @ x + problem.B @ u + problem.P @ w, 0 * z, 0 * u, problem.S @ w])
    J = np.vstack([x, loop.A[n:] @ xz + loop.B[n:] @ w, loop.C[p:] @ xz + loop.D[p:] @ w, w])
    return Phase(A, dt, J), problem.C @ x + problem.D @ u + problem.Q @ w, problem.x0 @ x + problem.w0 @ w


def _advanced(flow: Flow, phase: Phase, z: Array, start: float, end: float) -> Array:
    """The state at the time `end`. As at `start`, a tick that falls on it has yet to come."""
    if phase.J is not None:
        dt = phase.duration
        first, last = (int(np.ceil(time / dt - SAME)) for time in (start, end))
        if last > first:
            z = phase.J @ flow.transition(first * dt - start) @ z
            z = np.linalg.matrix_power(phase.J @ flow.transition(dt), last - 1 - first) @ z
            start = (last - 1) * dt
    return flow.transition(end - start) @ z

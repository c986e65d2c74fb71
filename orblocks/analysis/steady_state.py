"""The motion that a loop settles to."""

from dataclasses import dataclass

import numpy as np

from orblocks.analysis.closed_loop import seen_by, wire
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.spectrum import persistent_part, restricted
from orblocks.linalg.threads import threads_for
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.linalg.transition import StateTransition
from orblocks.lti.discretisation import inverse_tustin
from orblocks.lti.statespace import StateSpace
from orblocks.lti.stationary import steady_state_map
from orblocks.problem import Problem

_ROUNDING = 1e-12
_CYCLES, _A_CYCLE = 50, 64  # of each frequency: enough for the peaks of two signals to meet within 1 %


@dataclass(frozen=True)
class Steady:
    """With w = V eta and eta' = S eta for the signals that last, the state settles to `state` eta, and so do e and u.

    On a clock, this holds at the ticks: for e as it is read there, and for u as it is then held.
    """

    state: Array
    e: Array
    u: Array
    S: Array
    V: Array
    W: Array
    """eta = W w."""


def steady(problem: Problem, controller: Controller) -> Steady | None:
    """None where the loop is not stable."""
    loop, dt = wire(seen_by(problem, controller), controller), controller.dt
    k, q = len(loop.rates), problem.q
    V, W = persistent_part(problem.S)
    S, A, P = restricted(problem.S, V, W), loop.rates[:, :k], loop.rates[:, k : k + q] @ V
    R = S
    if dt is not None:  # in the w-plane the same Pi solves a continuous equation
        step = StateTransition(S).transition(dt) if S.size else S
        R = inverse_tustin(StateSpace(step, step, step, step, dt=dt)).A
        A, P, _, _ = inverse_tustin(StateSpace(A, P, A, P, dt=dt))
        P = P @ np.linalg.inv(step + np.eye(len(S)))
    with threads_for(len(A)):
        state = steady_state_map(A, P, R)[1]
    if state is None:
        return None
    e, u = (rows[:, : k + q] @ np.vstack([state, V]) for rows in (loop.e, loop.outputs[problem.p :]))
    b = problem.balanced  # an input that only rounding moves must not seem to grow with a ramp
    u[np.abs(u / b.u[:, None]) < _ROUNDING * np.abs(state[: problem.n] / b.x[:, None]).max(axis=0)] = 0.0
    return Steady(state, e, u, S, V, W)


def signal_starts(problem: Problem) -> dict[float, Array]:
    """w at t = 0, and just after each change, by the time."""
    flow, starts, now = StateTransition(problem.S), {0.0: problem.w0}, 0.0
    for time, change in problem.changes:
        starts[time], now = flow.transition(time - now) @ starts[now] + change, time
    return starts


def input_range(motion: Steady, w: Array) -> tuple[Array, Array]:
    """(least, greatest) of each input in the steady state that starts from w. An input that grows has no bound."""
    if not motion.S.size:
        return np.zeros(len(motion.u)), np.zeros(len(motion.u))
    flow, eta = StateTransition(motion.S), motion.W @ w
    speeds = np.abs(np.linalg.eigvals(motion.S))
    speeds = speeds[speeds > 1e-4 * np.abs(motion.S).max()]
    cycles = 2 * np.pi / np.array([speeds.min(), speeds.max()] if speeds.size else [np.abs(motion.S).max() or 1.0])
    with np.errstate(all="ignore"):
        # An odd step, so that the samples do not return to the same phases.
        runs = [flow.samples(eta, cycle / (_A_CYCLE + 0.37), _CYCLES * _A_CYCLE) @ motion.u.T for cycle in cycles]
        late = flow.transition(1e3 * cycles[0]) @ eta
        u, later = np.vstack(runs), flow.samples(late, cycles[0] / _A_CYCLE, _A_CYCLE) @ motion.u.T
    far = 5 * np.abs(u).max(axis=0) + 1e-9 * np.abs(motion.u) @ np.abs(late)
    low, high = ~(later.min(axis=0) >= -far), ~(later.max(axis=0) <= far)
    return np.where(low, -np.inf, u.min(axis=0)), np.where(high, np.inf, u.max(axis=0))


def beyond_limits(problem: Problem, low: Array, high: Array) -> str:
    """The inputs whose range passes the problem's limits, in words; empty where none does."""
    assert problem.limits is not None
    found = []
    for name, *ends, lower, upper in zip(
        problem.input_names, low, high, problem.limits.lower, problem.limits.upper, strict=True
    ):
        over = lower - ends[0], ends[1] - upper
        need, limit = (ends[0], lower) if over[0] > over[1] else (ends[1], upper)
        if max(over) > STEADY_STATE * abs(limit):
            needs = "grows without bound" if np.isinf(need) else f"must reach {need:.4g}"
            found.append(f"{name} {needs}, and its limit is {limit:g}")
    return "; ".join(found)

"""A continuous controller on a clock, and the check of a sampled loop."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from orblocks.analysis.closed_loop import as_rates, close, seen_by, wire
from orblocks.analysis.steady_state import steady
from orblocks.arrays import as_number, as_positive
from orblocks.errors import DesignError, ModelError, spell_modes
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.spectrum import modes, persistent_part, restricted
from orblocks.linalg.tolerances import RESIDUAL, STEADY_STATE
from orblocks.linalg.transition import StateTransition, augment
from orblocks.lti.constrained_sylvester import solve_regulator_equations
from orblocks.lti.scaling import prescale
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem

MOST_LATENCY = 100
"""Ticks. Each is a state for each input; a longer wait is better stated as the problem's delay."""


def as_clock(dt: float, latency: int) -> tuple[float, int]:
    """The checked pair."""
    ticks = as_number("latency", latency)
    if ticks != int(ticks) or not 0 <= ticks <= MOST_LATENCY:
        raise ModelError(
            f"latency counts whole ticks, from 0 to {MOST_LATENCY}, but is {ticks:g}; a time is the problem's delay="
        )
    return as_positive("dt", dt), int(ticks)


def require_resolved(S: Array, dt: float) -> None:
    """Refuse a lasting signal at or above half the sampling rate."""
    fast = [mode.value for mode in modes(S) if mode.value.real >= 0 and mode.value.imag * dt >= np.pi * (1 - 1e-9)]
    if fast:
        highest = max(s.imag for s in fast)
        raise DesignError(
            f"the signal at {spell_modes(fast)} ({highest / 2 / np.pi:.5g} Hz) is at or above half the sampling rate, "
            f"{np.pi / dt:.5g} rad/s, so the ticks cannot tell it from a slower one; leave that signal out, or take dt "
            f"well under {np.pi / highest:.3g}"
        )


def held(controller: Controller, dt: float, latency: int) -> Controller:
    """The controller for an input that is held over each tick. Each mode s becomes exactly exp(s dt)."""
    k, width = controller.B.shape
    A, B = np.split(
        StateTransition(augment(controller.A, controller.B, np.zeros((width, width)))).transition(dt)[:k], [k], axis=1
    )
    return Controller(A, B, controller.C, controller.D, controller.inputs, controller.widths, dt, latency)


@dataclass(frozen=True)
class Lasting:
    """What a continuous loop keeps doing, driven by its signals or by itself: each a matrix over eta' = S eta."""

    S: Array
    state: Array
    w: Array
    e: Array
    u: Array


def lasting_motion(problem: Problem, controller: Controller, poles: Array) -> Lasting:
    """Of the loop with these poles."""
    if unstable_poles(poles).size:
        loop = close(problem, controller)
        joint = augment(loop.A, loop.B, problem.S)
        V, W = persistent_part(joint)
        outputs = np.split(np.hstack([loop.C, loop.D]) @ V, [problem.p])
        return Lasting(restricted(joint, V, W), V[: len(loop.A)], V[len(loop.A) :], *outputs)
    motion = steady(problem, controller)
    assert motion is not None
    small = np.abs(motion.e) <= STEADY_STATE * _sizes(problem, motion.state, motion.u, motion.V)[:, None]
    return Lasting(motion.S, motion.state, motion.V, np.where(small, 0.0, motion.e), motion.u)


def matched(problem: Problem, controller: Controller, motion: Lasting) -> Controller:
    """The sampled controller with its output gains corrected, so that e at the ticks has the given lasting motion.

    Holding u makes it late. An internal model for each output makes up for that by itself; a feedforward, or an
    observer of w, needs this correction, which solves the regulator equations of the sampled loop.
    """
    S, dt, m, n = motion.S, controller.dt, problem.m, problem.n
    assert dt is not None
    if not S.size:
        return controller
    loop = wire(seen_by(problem, controller), controller)
    k, q = len(loop.rates), problem.q
    du = loop.rates.shape[1] - len(loop.v) - m + np.arange(m)
    rates, errors = (loop.rates - np.eye(*loop.rates.shape)) / dt, loop.e
    system = prescale(rates[:, :k], rates[:, du], errors[:, :k], errors[:, du])
    step = (StateTransition(S).transition(dt) - np.eye(len(S))) / dt
    # The unknown is the distance from the continuous motion, so that spare inputs keep the shares that they had.
    order = len(controller.A)
    near = np.vstack([motion.state[:n], np.tile(motion.u, ((k - n - order) // m, 1)), motion.state[n:], motion.w])
    P, Q = rates[:, : k + q] @ near - near[:k] @ step, errors[:, : k + q] @ near - motion.e
    found = solve_regulator_equations(system, P, Q, step)
    if found.unsolvable or not found.residual <= RESIDUAL:
        return controller
    near[:k] += found.Pi
    known = np.vstack([near[k - order : k], loop.v[:, : k + q] @ near])
    reads = np.repeat(controller.inputs, controller.widths)
    # A law that reads w keeps its feedback; one that does not has only its state, or x, to go by.
    for used in (np.r_[np.zeros(order, bool), reads == "w"], np.r_[np.ones(order, bool), np.isin(reads, ("x", "w"))]):
        sizes = np.linalg.norm(known, axis=1) * used
        scale = np.divide(1, sizes, where=sizes > 0, out=np.zeros(len(sizes)))
        change = found.Gamma @ np.linalg.pinv(scale[:, None] * known, 1e-9) * scale
        if np.allclose(change @ known, found.Gamma, rtol=0, atol=STEADY_STATE * np.abs(found.Gamma).max()):
            return dataclasses.replace(
                controller, C=controller.C + change[:, :order], D=controller.D + change[:, order:]
            )
    return controller


def _sizes(problem: Problem, state: Array, u: Array, V: Array) -> Array:
    """For each output, how large the reference is, or what the disturbances and u would do to it."""
    b = problem.balanced
    moved = max(np.abs(term).max(initial=0) for term in (problem.P @ V / b.x[:, None], b.size * u / b.u[:, None]))
    reference = np.abs(problem.Q @ V / b.y[:, None]).max(initial=0)
    return b.y * (reference or max(moved, np.abs(b.size * state[: problem.n] / b.x[:, None]).max(initial=0)))


def sampled_poles(problem: Problem, controller: Controller) -> Array:
    """As rates: log(z) / dt."""
    return np.sort_complex(as_rates(np.linalg.eigvals(close(problem, controller).A), controller.dt))


def tick_error(problem: Problem, controller: Controller) -> float:
    """The steady error at the ticks, relative to the signals; infinite where the loop is not stable."""
    if (motion := steady(problem, controller)) is None:
        return np.inf
    sizes = _sizes(problem, motion.state, motion.u, motion.V)
    return float((np.abs(motion.e) / np.where(sizes > 0, sizes, 1.0)[:, None]).max(initial=0))

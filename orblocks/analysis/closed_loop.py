"""The loop that a controller closes around a plant, in continuous time or from tick to tick."""

from dataclasses import dataclass

import numpy as np

from orblocks.errors import DesignError, ModelError
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.tolerances import RANK
from orblocks.linalg.transition import StateTransition, augment
from orblocks.problem import Problem


@dataclass(frozen=True)
class Loop:
    """State' = A state + B input, output = C state + D input. With `dt`, the next state stands for the rate."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = None


@dataclass(frozen=True)
class Seen:
    """The plant as one controller meets it. Each matrix acts on the stack (state, u, w, f).

    On a clock, the state is x and then the inputs that were sent and still matter, newest first. f is added to
    what each delay's approximant puts out: the place where a frequency response is made exact.
    """

    rates: Array
    reads: Array
    """What the controller reads. On a clock, it reads just before the input changes."""
    outputs: Array
    """e, and u as the plant receives it. On a clock, just after the input has changed."""
    e: Array
    """As a controller would read it."""
    S: Array
    """w' = S w, or the step of w over one tick."""
    m: int

    def split(self, matrix: Array) -> list[Array]:
        """The columns for the state, u, w and f."""
        return np.split(matrix, np.cumsum([len(self.rates), self.m, len(self.S)]), axis=1)


def widths(problem: Problem) -> dict[str, int]:
    """Of each signal that a controller may read, and of u."""
    return {"x": problem.n, "w": problem.q, "y": len(problem.Cm), "e": problem.p, "r": problem.p, "u": problem.m}


def seen(problem: Problem, inputs: tuple[str, ...], dt: float | None = None, latency: int = 0) -> Seen:
    """The plant for a controller that reads `inputs`, every `dt`, and acts `latency` ticks later."""
    n, m, q = problem.n, problem.m, problem.q
    delayed = [lag.state for lag in problem.lags]
    sensors = {"e": (problem.C, problem.D, problem.Q), "y": (problem.Cm, problem.Dm, problem.Qm)}
    direct = problem.D.any() or ("y" in inputs and problem.Dm.any())
    kept = 0 if dt is None else latency + int(direct)
    x, past, u, w, f = np.split(np.eye(n + (kept + 1) * m + q + len(delayed)), np.cumsum([n, kept * m, m, q]))
    sent = [u, *(past[k * m : (k + 1) * m] for k in range(kept))]
    acting, before = sent[latency], sent[-1]

    def sensor(name: str, applied: Array) -> Array:
        C, D, Q = sensors[name]
        return C @ x + D @ applied + Q @ w + C[:, delayed] @ f

    signals = {"x": x, "w": w, "r": problem.R @ w, "e": sensor("e", before), "y": sensor("y", before)}
    effect = problem.A[:, delayed] * (np.arange(n) < min(delayed, default=0))[:, None]
    step, S = np.hstack([problem.A, problem.B, problem.P, effect]), problem.S
    if dt is not None:
        sources = np.zeros((step.shape[1] - n,) * 2)
        sources[m : m + q, m : m + q] = S
        whole = StateTransition(augment(problem.A, step[:, n:], sources)).transition(dt)
        step, S = whole[:n], StateTransition(S).transition(dt) if q else S
    rates = np.vstack([step @ np.vstack([x, acting, w, f]), *sent[:-1]])
    return Seen(
        rates,
        np.vstack([signals[name] for name in inputs]),
        np.vstack([sensor("e", acting), acting]),
        signals["e"],
        S,
        m,
    )


@dataclass(frozen=True)
class Wired:
    """The closed loop. Each matrix acts on the stack (state, w, f, what is added to u, what is added to v)."""

    rates: Array
    outputs: Array
    e: Array
    u: Array
    v: Array


def wire(plant: Seen, controller: Controller) -> Wired:
    """Connect the two. Feedthrough in both is solved for."""
    n, m, order, reads = len(plant.rates), plant.m, len(controller.A), len(plant.reads)
    sources = plant.rates.shape[1] - n - m
    x, z, wf, du, dv = np.split(np.eye(n + order + sources + m + reads), np.cumsum([n, order, sources, m]))
    Vu = plant.split(plant.reads)[1]
    u = controller.C @ z + controller.D @ (plant.reads @ np.vstack([x, 0 * du, wf]) + dv) + du
    if (around := controller.D @ Vu).any():
        if np.abs(1 - np.linalg.eigvals(around)).min() <= RANK:
            raise DesignError(
                "the loop is not well posed: the feedthroughs of plant and controller have a loop gain of 1, so u "
                "is not determined; change the controller's D"
            )
        u = np.linalg.solve(np.eye(m) - around, u)
    stacked = np.vstack([x, u, wf])
    v = plant.reads @ stacked + dv
    return Wired(
        np.vstack([plant.rates @ stacked, controller.A @ z + controller.B @ v]),
        plant.outputs @ stacked,
        plant.e @ stacked,
        u,
        v,
    )


def seen_by(problem: Problem, controller: Controller) -> Seen:
    """The plant for this controller, whose widths must fit it."""
    found = widths(problem)
    for name, width in dict(zip(controller.inputs, controller.widths, strict=True), u=len(controller.C)).items():
        if found[name] != width:
            raise ModelError(f"the controller's {name} has width {width}, but the plant's has width {found[name]}")
    return seen(problem, controller.inputs, controller.dt, controller.latency)


def close(problem: Problem, controller: Controller) -> Loop:
    """The loop from w to the stacked (e, u), without limits. Its state is x, any inputs under way, then z."""
    loop = wire(seen_by(problem, controller), controller)
    k, w = len(loop.rates), slice(len(loop.rates), len(loop.rates) + problem.q)
    return Loop(loop.rates[:, :k], loop.rates[:, w], loop.outputs[:, :k], loop.outputs[:, w], controller.dt)


def as_rates(values: Array, dt: float | None) -> Array:
    """Eigenvalues as poles in 1/s: on a clock, log(z) / dt. What is gone within one tick has no rate."""
    values = values.astype(complex)
    return values if dt is None else np.log(values[np.abs(values) > RANK]) / dt

"""A linear controller, and the loop that it closes around a plant."""

from dataclasses import dataclass

import numpy as np

from orblocks.arrays import Array, frozen
from orblocks.errors import DesignError, ModelError, spell_modes
from orblocks.linalg.spectrum import persistent_part
from orblocks.linalg.stationary import not_decaying, settle
from orblocks.linalg.threads import threads_for
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.problem import Problem


@dataclass(frozen=True, eq=False)
class Controller:
    """z' = A z + B v,  u = C z + D v,  where v stacks the signals named in `inputs`, `widths` wide."""

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: tuple[str, ...]
    widths: tuple[int, ...]

    def __post_init__(self) -> None:
        for matrix in (self.A, self.B, self.C, self.D):
            frozen(matrix)

    @classmethod
    def static(cls, K: Array, L: Array) -> "Controller":
        """u = -K x + L w."""
        D = np.hstack([-K, L])
        inputs, widths = ("x", "w"), (K.shape[1], L.shape[1])
        ports = 2 if L.size else 1
        empty = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        return cls(*empty, D, inputs[:ports], widths[:ports])

    @classmethod
    def dynamic(cls, A: Array, B: Array, C: Array, signal: str) -> "Controller":
        """A strictly proper controller of one signal."""
        return cls(A, B, C, np.zeros((len(C), B.shape[1])), (signal,), (B.shape[1],))

    @classmethod
    def observed(cls, A: Array, B: Array, Cm: Array, Dm: Array, K: Array, G: Array) -> "Controller":
        """u = -K z with z' = A z + B u + G (y - Cm z - Dm u)."""
        return cls.dynamic(A - G @ Cm - (B - G @ Dm) @ K, G, -K, "y")


@dataclass(frozen=True)
class Loop:
    """The closed loop on the state (x, z), from w to the stacked outputs (e, u)."""

    A: Array
    B: Array
    C: Array
    D: Array


def close(problem: Problem, controller: Controller) -> Loop:
    """Connect a controller that has no feedthrough from y or e."""
    n, m, q, order = problem.n, problem.m, problem.q, len(controller.A)
    signals = {  # each as a matrix over (x, w, u)
        "x": np.eye(n, n + q + m),
        "w": np.eye(q, n + q + m, k=n),
        "y": np.hstack([problem.Cm, problem.Qm, problem.Dm]),
        "e": np.hstack([problem.C, problem.Q, problem.D]),
    }
    wanted = dict(zip(controller.inputs, controller.widths, strict=True), u=len(controller.C))
    for name, width in wanted.items():
        found = m if name == "u" else len(signals[name])
        if found != width:
            raise ModelError(f"the controller's {name} has width {width}, but the plant's has width {found}")
    v = np.vstack([signals[name] for name in controller.inputs])
    x, z, w = np.split(np.eye(n + order + q), [n, n + order])
    u = controller.C @ z + controller.D @ v[:, : n + q] @ np.vstack([x, w])
    stacked = np.vstack([x, w, u])
    rates = np.vstack([problem.A @ x + problem.B @ u + problem.P @ w, controller.A @ z + controller.B @ v @ stacked])
    outputs = np.vstack([signals["e"] @ stacked, u])
    k = n + order
    return Loop(rates[:, :k], rates[:, k:], outputs[:, :k], outputs[:, k:])


def verify(problem: Problem, controller: Controller, regulated: Array | None = None) -> Array:
    """The poles of the loop, once it has proved stable and free of steady-state error.

    `regulated` masks the outputs that must vanish: all, by default.
    """
    loop = close(problem, controller)
    V, W = persistent_part(problem.S)
    with threads_for(len(loop.A)):
        poles, Pi = settle(loop.A, loop.B @ V, W @ problem.S @ V)
    if Pi is None:
        raise DesignError(
            f"the closed loop is not stable: rounding leaves a pole at {spell_modes(not_decaying(poles))}. "
            "The gains are too large for this plant; choose slower poles or milder weights"
        )
    b = problem.balanced
    e, u = np.split(loop.C @ Pi + loop.D @ V, [problem.p])
    error = np.abs(e / b.y[:, None])[slice(None) if regulated is None else regulated].max(initial=0)
    terms = (b.size * Pi[: problem.n] / b.x[:, None], b.size * u / b.u[:, None], problem.Q @ V / b.y[:, None])
    size = max(np.abs(term).max(initial=0) for term in (*terms, problem.P / b.x[:, None]))
    if not error <= STEADY_STATE * size:
        raise DesignError(
            f"rounding leaves a relative steady-state error of {error / size:.1e}. "
            "The gains are too large for this plant; choose slower poles or milder weights"
        )
    return poles

"""The loop that a controller closes around a plant."""

from dataclasses import dataclass

import numpy as np

from orblocks.analysis.controller import Controller
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.problem import Problem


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

"""Sets of plants from the literature, each with a unit step on its first output."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import orblocks as orb

DATA = Path(__file__).parents[2] / "shared" / "benchmark"
"""The folder of the data that is not ours to distribute."""


def drive(inertia: float = 2e-3) -> orb.Problem:
    """A motor with a torque loop, an elastic shaft and a load. The output is the motor's speed."""
    motor, stiffness, damping = 1e-3, 300.0, 0.02
    A: list[list[float]] = [
        [-damping / motor, damping / motor, -stiffness / motor, 1 / motor],
        [damping / inertia, -damping / inertia, stiffness / inertia, 0],
        [1, -1, 0, 0],
        [0, 0, 0, -3000],
    ]
    return orb.Problem.tracking((A, [0, 0, 0, 3000], [1, 0, 0, 0]), 1)


def carts(stiffness: float = 1.0) -> orb.Problem:
    """Two unit masses and a spring (Wie and Bernstein, J. Guidance, Control, and Dynamics 15, 1992)."""
    A: list[list[float]] = [[0, 0, 1, 0], [0, 0, 0, 1], [-stiffness, stiffness, 0, 0], [stiffness, -stiffness, 0, 0]]
    return orb.Problem.tracking((A, [0, 0, 1, 0], [0, 1, 0, 0]), 1)


def servo(gain: float, pole: float) -> orb.Problem:
    """gain × pole / (s (s + pole)) (Horowitz, "Quantitative Feedback Design Theory", 1993)."""
    return orb.Problem.tracking(([gain * pole], [1, pole, 0]), 1)


def column(reflux: float = 1.0, boilup: float = 1.0) -> orb.Problem:
    """A distillation column whose valves have these gains (Skogestad, Morari and Doyle, IEEE TAC 33, 1988)."""
    gains = np.array([[0.878, -0.864], [1.082, -1.096]]) * [reflux, boilup]
    return orb.Problem.tracking((-np.eye(2) / 75, gains / 75, np.eye(2)), [1, 0], delay=1)


def puma() -> dict[str, orb.Problem]:
    """The Puma helicopter at eight speeds (Padfield, "Helicopter Flight Dynamics"), with all states measured."""
    data = json.loads((DATA / "puma.json").read_text())
    C = np.eye(8)[[data["states"].index(name) for name in "uwvr"]]
    return {
        f"{20 * number} kt": orb.Problem.tracking((A, B, C), [1, 0, 0, 0], Cm=np.eye(8))
        for number, (A, B) in enumerate(zip(data["A"], data["B"], strict=True))
    }


SETS: dict[str, tuple[Callable[..., orb.Problem], dict[str, tuple[float, float]], dict[str, Any]]] = {
    "drive": (drive, {"inertia": (1e-3, 5e-3)}, {"settling_time": 0.05, "noise_gain": 5}),
    "carts": (carts, {"stiffness": (0.5, 2)}, {"settling_time": 40, "noise_gain": 20}),
    "servo": (servo, {"gain": (1, 10), "pole": (1, 10)}, {"settling_time": 2.5, "noise_gain": 300}),
    "column": (column, {"reflux": (0.8, 1.2), "boilup": (0.8, 1.2)}, {"settling_time": 100, "noise_gain": 400}),
}
"""For each set, the function that builds a plant, the ranges of its parameters, and the specification."""

"""A pendulum, written as a bdsim block, held at 45 degrees by a design for its linearisation at the bottom."""

from typing import Any

import numpy as np
from bdsim.components import ContinuousBlock

import orblocks as orb

GRAVITY, FRICTION, ANGLE = 4.0, 0.5, np.radians(45)


class Pendulum(ContinuousBlock):
    nin, nout = 1, 2
    inlabels, outlabels = ("u",), ("e", "x")

    def __init__(self, **blockargs: Any) -> None:
        super().__init__(x0=[0.0, 0.0], feedthrough=False, **blockargs)

    def output(self, t: float, inputs: list[Any], x: Any) -> list[Any]:
        return [x[0] - ANGLE, x]

    def deriv(self, t: float, inputs: list[Any], x: Any) -> Any:
        return np.array([x[1], inputs[0] - GRAVITY * np.sin(x[0]) - FRICTION * x[1]])


def wire(problem: orb.Problem, design: Any) -> Any:
    bd = orb.simulator().blockdiagram()
    reference = bd.EXOSYSTEM(problem, name="exosystem")
    plant = Pendulum(name="plant", bd=bd)
    controller = design.block(bd)
    signals = {"e": plant.e, "x": plant.x, "w": reference.w}
    for name in design.controller.inputs:
        bd.connect(signals[name], getattr(controller, name))
    bd.connect(controller.u, plant.u)
    return bd


linear = orb.Problem.tracking(([[0, 1], [-GRAVITY, -FRICTION]], [0, 1], [1, 0]), reference=orb.constant(ANGLE))
designs = {"feedforward": orb.design_feedforward(linear), "robust": orb.design_robust_regulator(linear)}
study = orb.compare(designs, T=30, dt=0.02, wire=wire)
print(study)  # only the internal model makes up for the sine that the design never saw

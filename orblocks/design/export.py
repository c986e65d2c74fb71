"""Controllers and closed loops as python-control systems."""

from typing import Any

from orblocks.analysis.loop import close
from orblocks.design.result import Design
from orblocks.errors import DesignError
from orblocks.extras import require
from orblocks.problem import Problem


def to_control(design: Design, problem: Problem | None = None) -> Any:
    """The design's controller or, given a problem, the loop that it closes there, from w to e and u.

    Signals are named ``e[0]``, ``u[0]`` and so on, so that `control.interconnect` can wire them.
    """
    control = require("control", "control", "to_control")
    controller = design.controller
    if controller is None:
        raise DesignError("this law varies with time, so it is no state-space system; simulate it with closed_loop")
    if problem is None:
        system: Any = controller
        inputs, outputs = dict(zip(controller.inputs, controller.widths, strict=True)), {"u": len(controller.C)}
    else:
        system = close(problem, controller)
        inputs, outputs = {"w": problem.q}, {"e": problem.p, "u": problem.m}
    labels = [[f"{name}[{i}]" for name, width in ports.items() for i in range(width)] for ports in (inputs, outputs)]
    return control.ss(system.A, system.B, system.C, system.D, 0, inputs=labels[0], outputs=labels[1])

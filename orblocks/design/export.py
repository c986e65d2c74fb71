"""Controllers and closed loops as python-control systems."""

from typing import TYPE_CHECKING

from orblocks.analysis.interconnection import close
from orblocks.design.result import Design
from orblocks.errors import DesignError, ModelError, require
from orblocks.guard import guarded
from orblocks.problem import Problem

if TYPE_CHECKING:
    import control


@guarded
def to_control(design: Design, problem: Problem | None = None) -> "control.StateSpace":
    """The design's controller or, given a problem, the loop that it closes there, from w to e and u.

    Signals are named ``e[0]``, ``u[0]`` and so on, so that `control.interconnect` can wire them. Limits and the
    feedforward of a table are left out. A sampled design gives discrete-time systems: the loop holds the latency, and
    the controller alone does not.

    Args:
        design: A design whose law does not vary with time.
        problem: The plant to close the loop on.
    """
    library = require("control", "control", "to_control")
    if not isinstance(design, Design) or not isinstance(problem, Problem | None):
        raise ModelError(f"to_control takes a design, and then perhaps a Problem, but got {design!r:.60}")
    controller, law = design.controller, design.state_law()
    if controller is None or (controller.dt and law is not None and law.schedule is not None):
        raise DesignError("this law varies with time, so it is no state-space system; simulate it with closed_loop")
    inputs, outputs = dict(zip(controller.inputs, controller.widths, strict=True)), {"u": len(controller.C)}
    system = controller if problem is None else close(problem, controller)
    if problem is not None:
        inputs, outputs = {"w": problem.q}, {"e": problem.p, "u": problem.m}
    labels = [[f"{name}[{i}]" for name, width in ports.items() for i in range(width)] for ports in (inputs, outputs)]
    return library.ss(*system, system.dt or 0, inputs=labels[0], outputs=labels[1])

"""Actuators that saturate at 190: the least-norm design needs 212, the allocated one 154."""

from typing import Any

import orblocks as orb
from orblocks.models import overactuated

LIMIT = 190.0


def wire(problem: orb.Problem, design: Any) -> Any:
    """The loop with a CLIP block, started on the design's own steady state."""
    bd = orb.simulator().blockdiagram()
    exosystem = bd.EXOSYSTEM(problem, name="exosystem")
    plant = bd.PLANT(problem, x0=design.Pis[0] @ problem.w0, name="plant")
    controller = design.block(bd)
    clip = bd.CLIP(-LIMIT, LIMIT)
    bd.connect(exosystem.w, plant.w, controller.w)
    bd.connect(plant.x, controller.x)
    bd.connect(controller.u, clip)
    bd.connect(clip, plant.u)
    return bd


allocated = orb.design_allocation(overactuated.problem(), pieces=10)
designs = {"least norm": allocated.baselines()["least norm"], "allocated": allocated}
study = orb.compare(designs, T=2, dt=0.002, wire=wire)
for name, design in designs.items():
    print(f"{name}: needs {design.peak:.1f}, and the largest error is {study[name, 'nominal']['peak_error']:.1e}")

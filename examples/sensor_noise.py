"""Regulation under seeded sensor noise: an H2 design that knows the noise level, and one that trusts the sensor."""

from typing import Any

import numpy as np

import orblocks as orb

NOISE, TICK = 0.05, 0.05  # the noise's intensity is NOISE², and it is held for TICK seconds
problem = orb.Problem.tracking(([[0, 1], [-4, -0.4]], [0, 1], [1, 0]), disturbance=orb.constant(1))


def wire(problem: orb.Problem, design: Any) -> Any:
    bd = orb.simulator().blockdiagram()
    exosystem = bd.EXOSYSTEM(problem, name="exosystem")
    plant = bd.PLANT(problem, Dn=NOISE, name="plant")
    noise = bd.ANOISE_S(bd.clock(TICK), sigma=1 / np.sqrt(TICK), seed=1)
    controller = design.block(bd)
    bd.connect(bd.CONSTANT(0.0), noise)
    bd.connect(noise, plant.n)
    bd.connect(exosystem.w, plant.w)
    bd.connect(plant.y, controller.y)
    bd.connect(controller.u, plant.u)
    return bd


designs = {
    name: orb.design_h2_regulator(problem, Qx=[25, 0], Ru=1, process_noise=0, exosystem_noise=0.2, sensor_noise=level)
    for name, level in {"tuned": NOISE, "trusting": NOISE / 100}.items()
}
study = orb.compare(designs, T=15, dt=TICK, wire=wire)
print(study)

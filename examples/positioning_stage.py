"""A stage follows a table: 10 mm in 0.1 s, with a mass that is 5 % more than its model's."""

import numpy as np

import orblocks as orb

s = np.linspace(0, 1, 501)
move = orb.table(0.1 * s, 0.01 * s**3 * (10 - 15 * s + 6 * s**2))


def stage(mass: float) -> orb.Problem:
    """A mass with friction, and a mode at 300 Hz that is damped by 2 %."""
    mode = 2 * np.pi * 300
    plant = [mode**2], np.polymul([mass, 20, 0], [1, 0.04 * mode, mode**2])
    return orb.Problem.tracking(plant, move, input_names=["force [N]"], output_names=["position [m]"])


design = orb.design_regulator(stage(2.0), dt=2e-4, latency=1)
print(design)
study = orb.compare({"with feedforward": design, "feedback alone": design.controller}, {"2.1 kg": stage(2.1)}, T=0.2)
print(study)

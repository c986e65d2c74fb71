"""An inverter feeds a clean current through an LCL filter into a grid whose frequency and inductance are not known."""

import numpy as np

import orblocks as orb

HZ = 2 * np.pi
L1, CF, DAMPING, R = 2e-3, 20e-6, 4.0, 0.1


def inverter(grid: float = 2e-3, hertz: float = 50.0) -> orb.Problem:
    """The states are the inverter's current, the capacitor's voltage and the grid's current."""
    L2, series = 1e-3 + grid, R + DAMPING
    A = [[-series / L1, -1 / L1, DAMPING / L1], [1 / CF, 0, -1 / CF], [DAMPING / L2, 1 / L2, -series / L2]]
    return orb.Problem.tracking(
        (A, [1 / L1, 0, 0], [0, 0, 1]),
        reference=orb.sinusoid(hertz * HZ, amplitude=20),
        disturbance=orb.harmonics(hertz * HZ, {1: 325, 5: 13, 7: 10, 11: 6, 13: 5}),
        Bd=[0, 0, -1 / L2],
        input_names=["voltage [V]"],
        output_names=["grid current [A]"],
    )


grids = orb.PlantSet(inverter, grid=(0, 5e-3))
designs = {
    "fixed": orb.design_regulator(inverter(), settling_time=0.1, dt=1e-4, latency=1),
    "adaptive": orb.design_adaptive_regulator(grids, band=(49 * HZ, 51 * HZ), dt=1e-4, latency=1),
}
print(designs["adaptive"])
study = orb.compare(designs, {"49 Hz, stiff": inverter(0, 49), "51 Hz, weak": inverter(5e-3, 51)}, T=0.6)
print(study)

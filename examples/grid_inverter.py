"""An inverter that feeds a clean 50 Hz current through an LCL filter, into a grid with harmonics, at 10 kHz."""

import numpy as np

import orblocks as orb

GRID = 2 * np.pi * 50
L1, CF, R = 2e-3, 20e-6, 0.1


def inverter(grid_inductance: float) -> orb.Problem:
    """The states are the inverter's current, the capacitor's voltage and the grid's current."""
    L2 = grid_inductance
    A = [[-R / L1, -1 / L1, 0], [1 / CF, 0, -1 / CF], [0, 1 / L2, -R / L2]]
    return orb.Problem.tracking(
        (A, [1 / L1, 0, 0], [0, 0, 1]),
        reference=orb.sinusoid(GRID, amplitude=10),
        disturbance=orb.harmonics(GRID, {1: 325, 5: 13, 7: 10, 11: 6, 13: 5}),
        Bd=[0, 0, -1 / L2],
        input_names=["voltage [V]"],
        output_names=["grid current [A]"],
    )


nominal = inverter(1e-3)
designs = {
    "feedforward": orb.design_feedforward(nominal),
    "continuous": orb.design_regulator(nominal, settling_time=0.1),
    "10 kHz": orb.design_regulator(nominal, settling_time=0.1, margin=0.5, dt=1e-4, latency=1),
}
print(designs["10 kHz"])
study = orb.compare(designs, {"1 mH": nominal, "1.3 mH": inverter(1.3e-3)}, T=0.2)
print(study)

"""A heat exchanger whose inlet temperature is measured: feedforward acts before the outlet has moved."""

import numpy as np

import orblocks as orb

# The states are the outlet temperature, the steam's heat flow, and the inlet's effect. Time is in minutes.
A = np.array([[-0.5, 0.5, 0.5], [0, -2, 0], [0, 0, -0.8]])
plain, sensed = (
    orb.Problem.tracking(
        (A, [0, 2, 0], [1, 0, 0]), 0, disturbance=5, Bd=[0, 0, 0.8], delay=0.3, measured_disturbance=measured
    )
    for measured in (False, True)
)

# The outlet's sensor is the noisier one, so each has its own bound.
designs = {
    "feedback alone": orb.design_regulator(plain, peak_sensitivity=1.5, noise_gain=4),
    "with feedforward": orb.design_regulator(sensed, peak_sensitivity=1.5, noise_gain=[4, 10]),
    "PID with feedforward": orb.design_pid(sensed, peak_sensitivity=1.5, noise_gain=[4, 10]),
}
study = orb.compare(designs, sensed)
for row in study:
    print("{design:21} peak error {peak_error:.2f}; IAE after an unmeasured load {load_error:.2f}".format(**row))

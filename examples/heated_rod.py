"""A rod of 300 cells, heated near one end, follows a set point and rejects a periodic draught with a few states."""

import numpy as np

import orblocks as orb

N = 300
position = (np.arange(N) + 1) / (N + 1)
A = (np.eye(N, k=1) - 2 * np.eye(N) + np.eye(N, k=-1)) * (N + 1) ** 2  # both ends are held at zero
heater, draught = 1.0 * (abs(position - 0.2) < 0.1), -1.0 * (position > 0.8)
sensor = 1.0 * (abs(position - 0.6) < 0.05)

problem = orb.Problem.tracking(
    (A, heater, sensor / sensor.sum()), reference=orb.constant(1), disturbance=orb.sinusoid(6, amplitude=50), Bd=draught
)
designs = {"auto": orb.design_regulator(problem), "low gain": orb.design_low_gain_regulator(problem)}
print(designs["auto"])
study = orb.compare(designs, {"nominal": problem, "conducts 30 % more": problem.replace(A=1.3 * A)})
print(study)

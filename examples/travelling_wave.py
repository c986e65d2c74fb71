"""A chain of masses that settles into a travelling wave, with no reference signal."""

import numpy as np

import orblocks as orb

N, FREQUENCY, LAG = 5, 2.0, np.radians(60)
springs = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
A = np.block([[np.zeros((N, N)), np.eye(N)], [-springs, -0.1 * np.eye(N)]])
B, C = np.eye(2 * N, N, k=-N), np.eye(N, 2 * N)  # a force on each mass, and each one's position

design = orb.design_pattern((A, B, C), frequency=FREQUENCY, phases=-LAG * np.arange(N))
nudged = design.problem.replace(x0=np.eye(2 * N)[0])  # the start decides the wave's size
run = orb.simulate(orb.closed_loop(nudged, design), T=60, dt=0.01)

late = run.t > 50
waves = np.column_stack([np.sin(FREQUENCY * run.t[late]), np.cos(FREQUENCY * run.t[late])])
phasors = [1, 1j] @ np.linalg.lstsq(waves, run["plant.x"][late, :N])[0]
lags = np.degrees(np.angle(phasors[:-1] / phasors[1:]))
print("amplitudes:", np.abs(phasors).round(4))
print("lag behind the neighbour, in degrees:", lags.round(2))

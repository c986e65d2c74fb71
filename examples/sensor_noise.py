"""Regulation under seeded sensor noise: an H2 design that knows the noise level, and one that trusts the sensor."""

import orblocks as orb

problem = orb.Problem.tracking(([[0, 1], [-4, -0.4]], [0, 1], [1, 0]), disturbance=orb.constant(1), noise=0.2)
designs = {
    name: orb.design_h2_regulator(problem, Qx=[25, 0], Ru=1, process_noise=0, exosystem_noise=0.2, sensor_noise=level)
    for name, level in {"tuned": 0.05, "trusting": 0.0005}.items()
}
study = orb.compare(designs, T=15)  # each design meets the same noise
print(study)

"""A digital regulator: sampled afterwards, or designed for its sample time.

Both remove the error at the samples, since each mode s of the internal model becomes exactly exp(s dt). Only the
second keeps its margin.
"""

import orblocks as orb

SAMPLE_TIME = 0.1
problem = orb.Problem.tracking(([[0, 1], [-2, -3]], [0, 1], [1, 0]), reference=orb.constant(1) + orb.sinusoid(2))
ideal = orb.design_regulator(problem, settling_time=8)
designs = {
    "ideal": ideal,
    "sampled": ideal.sampled(SAMPLE_TIME, latency=1),
    "designed for dt": orb.design_regulator(problem, settling_time=8, dt=SAMPLE_TIME, latency=1),
}
print(designs["sampled"])
study = orb.compare(designs)
print(study)  # the steady error that remains lies between the samples

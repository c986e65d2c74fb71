"""A robust regulator run on a bdsim clock.

The matrix exponential turns each mode s of the internal model into exactly exp(s h), so the error
still vanishes at the ticks. Euler's rule, or Tustin's, would move the modes and leave an error.
"""

import numpy as np
from scipy.signal import cont2discrete

import orblocks as orb

TICK = 0.05
problem = orb.Problem.tracking(([[0, 1], [-2, -3]], [0, 1], [1, 0]), reference=orb.constant(1) + orb.sinusoid(2))
law = orb.design_robust_regulator(problem).controller

errors = {}
for rule in ("zoh", "euler"):
    A, B, C, _, _ = cont2discrete((law.A, law.B, law.C, law.D), TICK, method=rule)
    bd = orb.simulator().blockdiagram()
    reference = bd.EXOSYSTEM(problem, name="exosystem")
    plant = bd.PLANT(problem, name="plant")
    controller = bd.LTI_SS_S(bd.clock(TICK), A, B, C, name="controller")
    bd.connect(reference.w, plant.w)
    bd.connect(plant.e, controller)
    bd.connect(controller, plant.u)
    run = orb.simulate(bd, T=25, dt=TICK)
    errors[rule] = np.abs(run["plant.e"][run.t > 22]).max()
    print(f"{rule}: the error at the ticks is at most {errors[rule]:.1e}")

"""A small design of every kind."""

from functools import cache

import numpy as np
import scipy.sparse

import orblocks as orb
from orblocks.models import mass_spring, overactuated
from tests.support import random_problem

MOTOR = ([[-10, 50], [-25, -500]], [0, 500], [1, 0])
SPARE = ([[-1, 0.5], [0, -2]], [[1, 0.3], [0.2, 1]], [1, 0.5])


def motor(**more):
    names = {"input_names": ["voltage [V]"], "output_names": ["speed [rad/s]"]}
    return orb.Problem.tracking(MOTOR, **{"reference": 30, "limits": 24, **names, **more})


def spare(reference=None, **more):
    return orb.Problem.tracking(SPARE, reference or orb.sinusoid(np.pi), **more)


def eventful():
    late = orb.constant(2).starting(0.3)
    return motor(disturbance=late, noise=0.01, delay=0.002, limits=orb.between(-5, np.inf), state_names=["ω", "i"])


def replanned():
    return orb.design_allocation(spare(changes=[(3.0, [0.3, 0.2])], limits=4), pieces=4)


MAKERS = {
    "feedforward": lambda: orb.design_feedforward(motor()),
    "least squares": lambda: orb.design_feedforward(random_problem(1, m=1), least_squares=True),
    "observer": lambda: orb.design_observer_regulator(motor()),
    "reduced observer": lambda: orb.design_observer_regulator(motor(), reduced_order=True),
    "robust": lambda: orb.design_robust_regulator(eventful()),
    "low gain": lambda: orb.design_low_gain_regulator(motor()),
    "h2": lambda: orb.design_h2_regulator(random_problem(2)),
    "regulator": lambda: orb.design_regulator(motor(), overshoot=0.02),
    "clocked regulator": lambda: orb.design_regulator(motor(), settling_time=0.05, dt=5e-4, latency=1),
    "PID": lambda: orb.design_pid(motor(), dt=5e-4),
    "resonant PI for a set": lambda: orb.design_pid([spare(), spare(delay=0.05)], derivative=False),
    "decoupling": lambda: orb.design_decoupling(spare()),
    "finite horizon": lambda: orb.design_decoupling(spare(), freedom="finite", horizon=2.0),
    "observed finite horizon": lambda: specimen("finite horizon").observed(),
    "one piece": lambda: orb.design_allocation(spare(), pieces=1, poles=[-2 + 1j, -2 - 1j]),
    "schedule": lambda: orb.design_allocation(spare(limits=4), pieces=4, Qx=scipy.sparse.eye(2)),
    "paper's schedule": lambda: orb.design_allocation(overactuated.problem(), pieces=3, continuous=False),
    "baseline": lambda: specimen("schedule").baselines()["without input 2"],
    "replanned": replanned,
    "sampled": lambda: specimen("observer").sampled(2e-4, latency=2),
    "sampled schedule": lambda: specimen("schedule").sampled(0.05),
    "sampled replanned": lambda: specimen("replanned").sampled(0.05),
    "observed": lambda: specimen("feedforward").observed(),
    "observed schedule": lambda: specimen("schedule").observed(),
    "reallocated": lambda: orb.design_robust_regulator(spare(limits=4)).reallocated([1, 0.8], {1: (1.0, 0.1)}),
    "sampled reallocated": lambda: specimen("reallocated").sampled(0.01, latency=1),
    "zero dynamics": lambda: mass_spring.design(),
    "pattern": lambda: orb.design_pattern(
        orb.Problem.tracking((*SPARE[:2], np.eye(2)), x0=[1, 2]), frequency=2, amplitudes=[1, 2], phases=[0, 1]
    ),
}


@cache
def specimen(name):
    return MAKERS[name]()

"""A small design of every released kind, made through the public names alone."""

from functools import cache

import numpy as np

import orblocks as orb

MOTOR = ([[-10, 50], [-25, -500]], [0, 500], [1, 0])
LAGS = ([[0, 1], [-2, -3]], [0, 1], [1, 0])
SPARE = ([[-1, 0.5], [0, -2]], [[1, 0.3], [0.2, 1]], [1, 0.5])  # It has two inputs for one output.


def motor(**more):
    names = {"state_names": ["ω", "i"], "input_names": ["voltage [V]"], "output_names": ["speed [rad/s]"]}
    return orb.Problem.tracking(MOTOR, 30, **({"limits": 24} | names | more))


def lags(**more):
    return orb.Problem.tracking(LAGS, 1, **more)


def spare(**more):
    return orb.Problem.tracking(SPARE, orb.sinusoid(np.pi), **more)


def eventful():
    """A problem with a delay, a one-sided limit, noise, and a disturbance that starts late."""
    late = orb.constant(0.5).starting(1.0)
    return lags(disturbance=late, noise=0.01, delay=0.1, limits=orb.between(-np.inf, 2.5))


def pendulum():
    def rates(x, u):
        return [x[1], u[0] - np.sin(x[0]) - 0.5 * x[1]]

    return orb.NonlinearPlant(rates, lambda x: x[:1], x=[0.5, 0], u=[0.5])


def zero_dynamics():
    plant = {"A": [[-1, 0], [1, -1]], "B1": [[1, 0], [1, 0]], "B2": [[1], [0]], "C2": [[0, 1]], "D2": [[0, 1]]}
    cost = {"C1": [[1, -1], [-1, 0]], "D1": [[0], [1]]}
    return orb.design_zero_dynamics(**plant, **cost, X=[[1], [1]], U=[[1]], Lam=[[0]])


def pattern():
    plant = orb.Problem.tracking((*SPARE[:2], np.eye(2)), x0=[1, 2])
    return orb.design_pattern(plant, frequency=2, amplitudes=[1, 2], phases=[0, 1])


MAKERS = {
    "feedforward": lambda: orb.design_feedforward(motor()),
    "least_squares": lambda: orb.design_feedforward(
        orb.Problem.tracking((*LAGS[:2], [[1, 0], [1, 1]]), [1, 2]), least_squares=True
    ),
    "observer": lambda: orb.design_observer_regulator(lags(limits=2.5)),
    "reduced_observer": lambda: orb.design_observer_regulator(lags(), reduced_order=True),
    "robust": lambda: orb.design_robust_regulator(eventful()),
    "nonlinear": lambda: orb.design_robust_regulator(orb.Problem.tracking(pendulum(), 0.2)),
    "low_gain": lambda: orb.design_low_gain_regulator(lags(limits=3)),
    "h2": lambda: orb.design_h2_regulator(lags()),
    "zero_dynamics": zero_dynamics,
    "pattern": pattern,
    "regulator": lambda: orb.design_regulator(motor(), overshoot=0.02),
    "discrete_regulator": lambda: orb.design_regulator(lags(delay=0.1, limits=4), settling_time=5, dt=0.05, latency=1),
    "decoupling": lambda: orb.design_decoupling(spare()),
    "finite_horizon": lambda: orb.design_decoupling(spare(), freedom="finite", horizon=2.0),
    "one_piece": lambda: orb.design_allocation(spare(), poles=[-2 + 1j, -2 - 1j]),
    "schedule": lambda: orb.design_allocation(spare(limits=4), pieces=4),
    "replanned": lambda: orb.design_allocation(spare(changes=[(2.0, [0.3, 0.2])], limits=4), pieces=2),
    "sampled": lambda: design("observer").sampled(0.02, latency=2),
    "sampled_feedforward": lambda: design("feedforward").sampled(2e-4),
    "sampled_delayed": lambda: design("robust").sampled(0.05),
    "sampled_schedule": lambda: design("schedule").sampled(0.05),
    "sampled_replanned": lambda: design("replanned").sampled(0.05),
    "observed": lambda: design("feedforward").observed(),
    "observed_schedule": lambda: design("schedule").observed(),
    "observed_finite_horizon": lambda: design("finite_horizon").observed(),
    "observed_sampled": lambda: design("decoupling").observed().sampled(0.02, latency=1),
    "reallocated": lambda: orb.design_robust_regulator(spare(limits=4)).reallocated([1, 0.8], {1: (1.0, 0.1)}),
    "reallocated_feedforward": lambda: orb.design_feedforward(spare(limits=2)).reallocated([1, 0.8]),
    "reallocated_sampled": lambda: design("reallocated").sampled(0.02, latency=1),
    "observed_reallocated_sampled": lambda: (
        orb.design_feedforward(spare(limits=4)).observed().reallocated([1, 0.8]).sampled(0.02)
    ),
}


@cache
def design(name):
    return MAKERS[name]()

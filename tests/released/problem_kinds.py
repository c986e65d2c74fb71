"""A small problem of every kind that a file can hold."""

import numpy as np

import orblocks as orb
from tests.problems import LAGS

COUPLED = (-np.diag([0.5, 1]), [[1, 0.4], [-0.3, 1]], np.eye(2))


def every_matrix():
    rng = np.random.default_rng(0)
    shapes = {"A": (3, 3), "B": (3, 2), "C": (1, 3), "S": (2, 2), "D": (1, 2), "P": (3, 2), "Q": (1, 2), "R": (1, 2)}
    shapes |= {"Cm": (2, 3), "Dm": (2, 2), "Qm": (2, 2), "x0": 3, "w0": 2}
    return orb.Problem(**{name: rng.normal(size=shape) for name, shape in shapes.items()})


def named():
    names = {"state_names": ["θ [°]", "ω"], "input_names": ['valve "A" [%]'], "output_names": ["angle [°]"]}
    return orb.Problem.tracking(LAGS, 1, **names)


def operating_point():
    point = {"operating_u": 6, "operating_y": 120, "operating_x": [120, 0.5]}
    return orb.Problem.tracking(LAGS, 1, time_unit="min", origin="a data sheet", **point)


def nonlinear():
    tank = orb.NonlinearPlant(lambda x, u: [u[0] - 0.5 * np.sqrt(x[0])], lambda x: x[0], x=[4], u=1)
    return orb.Problem.tracking(tank, 0.5, limits=orb.between(0 - tank.u, 2 - tank.u))


def identified():
    t = np.arange(300.0)
    log = {"time": t, "heater [%]": 50.0 * (t >= 20), "T [°C]": 21 - 35 * np.expm1(-np.maximum(t - 35, 0) / 40)}
    log["T [°C]"] += np.random.default_rng(0).normal(0, 0.1, len(t))
    return orb.Problem.tracking(orb.identify(log, ["heater"], ["T"]), 10)


def tables():
    once, periodic = orb.table([0, 1, 2.5], [1, 1, 3]), orb.table([0.3, 1, 1.55], [1, 2, -1], periodic=True)
    return orb.Problem.tracking(LAGS, once + orb.sinusoid(2), periodic)


MAKERS = {
    "no signals": lambda: orb.Problem.tracking(LAGS),
    "every matrix": every_matrix,
    "signals": lambda: orb.Problem.tracking(LAGS, orb.ramp(2) + orb.sinusoid(3, 0.5, 1), orb.exponential(-1)),
    "changes": lambda: orb.Problem.tracking(LAGS, 1 + orb.constant(-0.5).starting(4), orb.constant(2).starting(7)),
    "names": named,
    "limits and noise": lambda: orb.Problem.tracking(
        COUPLED, [1, 0], limits=orb.between([0, -np.inf], [2, 5]), noise=0.01
    ),
    "input delays": lambda: orb.Problem.tracking(COUPLED, [1, 0], delay=[0.2, 0.5]),
    "matrix of delays": lambda: orb.Problem.tracking(COUPLED, [1, 0], delay=[[1, 3], [7, 3]]),
    "nonlinear": nonlinear,
    "dead time": lambda: orb.Problem.tracking(([2], [1]), 1, delay=3),
    "rate limits": lambda: orb.Problem.tracking(COUPLED, [1, 0], rate_limits=orb.between([-1, -np.inf], [2, 3])),
    "discrete": lambda: orb.Problem.tracking(([0.1, 0.06], [1, -0.6, -0.27]), 1 + orb.sinusoid(2), dt=0.1, delay=3),
    "operating point": operating_point,
    "identified": identified,
    "tables": tables,
}

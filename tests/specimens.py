"""A small design of every kind. Those that need the tuner are loaded from their files."""

import dataclasses
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse

import orblocks as orb
from orblocks.models import mass_spring, overactuated
from tests.problems import SPARE, motor, pendulum, spare, triple
from tests.support import random_problem
from tests.tuned import saved


def eventful():
    late = orb.constant(2).starting(0.3)
    return motor(disturbance=late, noise=0.01, delay=0.002, limits=orb.between(-5, np.inf), state_names=["ω", "i"])


def with_own_sensors():
    sensors = {"Cm": np.eye(2), "Dm": [[0.1, 0], [0, 0]], "Qm": [[-1, 0], [0, 0.5]]}
    return spare().replace(**sensors, R=[[1, 0.5]], time_unit="min", origin="a data sheet")


def replanned():
    return orb.design_allocation(spare(changes=[(3.0, [0.3, 0.2])], limits=4), pieces=4)


TUNED = (
    "regulator",
    "clocked regulator",
    "regulator of e, y and r",
    "regulator for a box",
    "regulator for a discrete plant",
    "PID",
    "PID for a box",
    "resonant PI for a set",
    "PI with both limits",
    "table",
    "table of a saw",
    "adaptive, limits",
    "adaptive, measured",
    "adaptive, a set",
)


def _sampled_set():
    with pytest.warns(orb.DesignWarning, match="a file holds only"):
        return specimen("PID for a box").sampled(0.02, latency=1)


MAKERS = {
    **{name: partial(saved, name) for name in TUNED},
    "feedforward": lambda: orb.design_feedforward(motor()),
    "least squares": lambda: orb.design_feedforward(random_problem(1, m=1), least_squares=True),
    "observer": lambda: orb.design_observer_regulator(motor()),
    "reduced observer": lambda: orb.design_observer_regulator(motor(), reduced_order=True),
    "robust": lambda: orb.design_robust_regulator(eventful()),
    "own sensors": lambda: orb.design_observer_regulator(with_own_sensors()),
    "nonlinear": lambda: orb.design_robust_regulator(orb.Problem.tracking(pendulum(), 0.2)),
    "spare inputs": lambda: orb.design_robust_regulator(triple(limits=[3, 1, 2], rate_limits=40)),
    "low gain": lambda: orb.design_low_gain_regulator(motor()),
    "h2": lambda: orb.design_h2_regulator(random_problem(2)),
    "decoupling": lambda: orb.design_decoupling(spare()),
    "finite horizon": lambda: orb.design_decoupling(spare(), freedom="finite", horizon=2.0),
    "observed finite horizon": lambda: specimen("finite horizon").observed(),
    "one piece": lambda: orb.design_allocation(spare(), pieces=1, poles=[-2 + 1j, -2 - 1j]),
    "schedule": lambda: orb.design_allocation(spare(limits=4), pieces=4, Qx=scipy.sparse.eye(2)),
    "discontinuous schedule": lambda: orb.design_allocation(overactuated.problem(), pieces=3, continuous=False),
    "baseline": lambda: specimen("schedule").baselines()["without input 2"],
    "replanned": replanned,
    "sampled": lambda: specimen("observer").sampled(2e-4, latency=2),
    "sampled feedforward": lambda: specimen("feedforward").sampled(1e-4),
    "sampled set": _sampled_set,
    "sampled table": lambda: specimen("table").sampled(0.005, latency=1),
    "sampled spare inputs": lambda: specimen("spare inputs").sampled(0.01),
    "sampled schedule": lambda: specimen("schedule").sampled(0.05),
    "sampled replanned": lambda: specimen("replanned").sampled(0.05),
    "observed": lambda: specimen("feedforward").observed(),
    "observed schedule": lambda: specimen("schedule").observed(),
    "reallocated": lambda: orb.design_robust_regulator(spare(limits=4)).reallocated([1, 0.8], {1: (1.0, 0.1)}),
    "sampled reallocated": lambda: specimen("reallocated").sampled(0.01, latency=1),
    "observed reallocated sampled": lambda: (
        orb.design_feedforward(spare(limits=4)).observed().reallocated([1, 0.8]).sampled(0.02)
    ),
    "zero dynamics": lambda: mass_spring.design(),
    "pattern": lambda: orb.design_pattern(
        orb.Problem.tracking((*SPARE[:2], np.eye(2)), x0=[1, 2]), frequency=2, amplitudes=[1, 2], phases=[0, 1]
    ),
}


@cache
def specimen(name):
    return MAKERS[name]()


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PI(orb.Design):
    """A class of design from outside the package."""

    gains: np.ndarray
    tuner: object = print

    title = "My PI"


def own_design(signal):
    """On 1 / (s + 1), u = -4 e - 6 ∫e puts the poles at -2 and -3. So does u = -x + 2 w at -2."""
    problem = orb.Problem.tracking((-1, 1, 1), 1)
    if signal == "x":
        controller, poles = orb.Controller.static(np.eye(1), 2 * np.eye(1)), [-2.0]
    else:
        controller, poles = orb.Controller(*np.reshape([0.0, 1, -6, -4], (4, 1, 1)), (signal,), (1,)), [-2.0, -3.0]
    return PI(problem=problem, poles=np.array(poles), controller=controller, gains=np.array([4.0, 6.0]))

"""Tuned designs that are kept in files, so that the tests of saving, sampling, C and reports need not tune.

``python -m tests.tuned`` writes the files that are missing. To tune a design again, delete its file first.
"""

from functools import cache, partial

import numpy as np

import orblocks as orb
from tests import problems
from tests.plants import rate_limited_aircraft
from tests.problems import BAND, FIRST_ORDER, FOLLOWERS, MOVE, SAW, VIBRATIONS, motor, spare
from tests.support import ROOT

FOLDER = ROOT / "tests" / "data" / "tuned"

tracking = orb.Problem.tracking


def regulator(plants, **asked):
    return partial(orb.design_regulator, plants, **asked)


def pid(plants, **asked):
    return partial(orb.design_pid, plants, **asked)


def adaptive(plants, dt=0.005, **asked):
    return partial(orb.design_adaptive_regulator, plants, BAND, dt=dt, **asked)


def rate_limited_pi(**more):
    problem = tracking(FIRST_ORDER, 0.7, rate_limits=0.25, **more)
    return pid(problem, derivative=False, peak_sensitivity=1.3, noise_gain=3)


CLOCKED = {"settling_time": 0.05, "dt": 5e-4, "latency": 1}
OPERATING_POINT = {"operating_u": 6, "operating_y": 120, "operating_x": [120, 0.5]}
MANUALS_MOTOR = [[-0.1, 500], [-25, -500]], [0, 500], [1, 0]
MANUALS_NAMES = {"input_names": ["voltage [V]"], "output_names": ["speed [rad/s]"]}
ADAPTIVE = [name for name in VIBRATIONS if "discrete" not in name]

RECIPES = {
    "regulator": regulator(motor(), overshoot=0.02),
    "clocked regulator": regulator(motor(), **CLOCKED),
    "regulator of e, y and r": regulator(motor(Cm=np.eye(2), **OPERATING_POINT), overshoot=0.01, dt=1e-3),
    "regulator with a long latency": regulator(motor(), dt=1e-4, latency=20),
    "regulator of the manual": regulator(tracking(MANUALS_MOTOR, 300, limits=24, **MANUALS_NAMES), **CLOCKED),
    "regulator for a box": regulator(orb.PlantSet(problems.delayed_lag, gain=(0.7, 2)), dt=0.05, latency=1, margin=0.6),
    "regulator for a wave": regulator(problems.wave()),
    "regulator for a ripple": regulator(tracking(problems.LAGS, 1 + orb.sinusoid(3, 0.1)), dt=0.05),
    "regulator for a slow lag": regulator(tracking((-0.01, 0.01, 1), 300, limits=900), settling_time=300, dt=1e-3),
    "regulator for a discrete plant": regulator(tracking(([0.1, 0.06], [1, -0.6, -0.27]), 1, dt=0.1, delay=3)),
    "regulator for the inverter": regulator(problems.inverter(), dt=1e-4, latency=1, settling_time=0.1),
    "regulator for the aircraft": regulator(rate_limited_aircraft(), dt=0.01),
    "PID": pid(motor(), dt=5e-4),
    "clocked PID": pid(motor(), **CLOCKED),
    "PID for a wave": pid(problems.wave()),
    "PID for a dead time": pid(tracking(([1], [1]), 1, delay=1)),
    "PID for a box": pid(orb.PlantSet(problems.lag, gain=(1, 4))),
    "PID for a wide box": pid(orb.PlantSet(problems.lag, gain=(1, 40))),
    "clocked PID for a box": pid(orb.PlantSet(problems.delayed_lag, gain=(0.7, 2)), dt=0.05, latency=1, margin=0.6),
    "resonant PI for a set": pid([spare(), spare(delay=0.05)], derivative=False),
    "PI with a rate limit": rate_limited_pi(),
    "PI with both limits": rate_limited_pi(limits=0.8),
    "PI with both limits and a delay": rate_limited_pi(limits=0.8, delay=0.05),
    "table": regulator(tracking(reference=orb.table([0, 1, 2.5], [0, 0, 1]), **FOLLOWERS["a lag"])),
    "table of a ramp": regulator(tracking(([1], [1, 1]), orb.table([0, 5, 25], [0, 0, 1])), dt=0.05),
    "table of a saw": regulator(tracking(FIRST_ORDER, SAW), dt=0.02),
    "table of a saw and a move": regulator(tracking(FIRST_ORDER, SAW + MOVE, limits=40), dt=0.01, latency=1),
    "table with corners": regulator(tracking(FIRST_ORDER, problems.CORNERS, limits=40), dt=0.01, latency=1),
    "table on a delay": regulator(tracking(reference=MOVE, **FOLLOWERS["a delay"]), dt=0.01, latency=1),
    **{
        f"table, {name}": regulator(tracking(reference=problems.smooth_move(4), **FOLLOWERS[name]), dt=0.05)
        for name in ("unstable", "spare inputs")
    },
    **{f"adaptive, {name}": adaptive(VIBRATIONS[name](10.0)) for name in ADAPTIVE},
    "adaptive, two tones": adaptive(VIBRATIONS["a lag"](10.0), tones=2),
    "adaptive, three tones": adaptive(VIBRATIONS["a lag"](10.0), tones=3),
    "adaptive, measured": adaptive(VIBRATIONS["a lag"](10.0), tones=2, measured=True),
    "adaptive, a set": adaptive([VIBRATIONS["a delay"](10.0).replace(delay=time) for time in (0.1, 0.13)], dt=0.01),
}


def stem_of(name):
    """The name of a design as that of a file."""
    return name.lower().replace(",", "").replace(" ", "_")


def path_of(name):
    return FOLDER / f"{stem_of(name)}.mat"


@cache
def saved(name):
    return orb.load_design(path_of(name))


if __name__ == "__main__":
    for name, recipe in RECIPES.items():
        if not path_of(name).exists():
            orb.save(recipe(), path_of(name))

"""Small problems that several modules of tests share. The published plants are in plants.py."""

import numpy as np

import orblocks as orb

MOTOR = ([[-10, 50], [-25, -500]], [0, 500], [1, 0])
LAGS = ([[0, 1], [-2, -3]], [0, 1], [1, 0])
SPARE = ([[-1, 0.5], [0, -2]], [[1, 0.3], [0.2, 1]], [1, 0.5])  # It has two inputs for one output.
FIRST_ORDER = (-1, 1, 1)


def motor(**more):
    names = {"input_names": ["voltage [V]"], "output_names": ["speed [rad/s]"]}
    return orb.Problem.tracking(MOTOR, **{"reference": 30, "limits": 24, **names, **more})


def lags(**more):
    return orb.Problem.tracking(LAGS, 1, **more)


def spare(reference=None, **more):
    return orb.Problem.tracking(SPARE, reference or orb.sinusoid(np.pi), **more)


def lag(gain=1.0, **more):
    return orb.Problem.tracking(([gain], [0.2, 1.2, 1]), **{"reference": 1} | more)


def delayed_lag(gain=1.0):
    """The same with a delay, limits and a sinusoidal load."""
    return lag(gain, disturbance=orb.sinusoid(1, amplitude=0.2), delay=0.1, limits=2)


def wave(feedthrough=0.0):
    """Two inputs are to make one output follow a constant plus a sinusoid."""
    return orb.Problem.tracking((LAGS[0], [[0, 0.3], [1, 0]], [1, 0], [feedthrough, 0]), 1 + orb.sinusoid(2))


def triple(**more):
    """Three inputs have the same effect."""
    plant = [[0, 1], [-2, -1]], [[0, 0, 0], [1, 2, -1]], [1, 0]
    return orb.Problem.tracking(plant, 1 + orb.sinusoid(1, 0.3), input_names=["a", "b", "c"], **more)


def inverter():
    """An inverter with an LCL filter is to feed 10 A into a distorted grid of 50 Hz."""
    A, grid = [[-50, -500, 0], [5e4, 0, -5e4], [0, 1e3, -100]], 2 * np.pi * 50
    voltage = orb.harmonics(grid, {1: 325, 5: 13, 7: 10, 11: 6, 13: 5})
    return orb.Problem.tracking((A, [500, 0, 0], [0, 0, 1]), orb.sinusoid(grid, amplitude=10), voltage, [0, 0, -1e3])


def pendulum():
    def rates(x, u):
        return [x[1], u[0] - np.sin(x[0]) - 0.5 * x[1]]

    return orb.NonlinearPlant(rates, lambda x: x[:1], x=[0.5, 0], u=[0.5])


def coupled_lags_in_two_units(seed, asked):
    """A random problem, the same in other units, those units of (time, u, e), and the specification in them."""
    rng = np.random.default_rng(seed)
    A = -np.diag([0.5, 1, 2]) + np.triu(rng.uniform(-0.3, 0.3, (3, 3)), 1)
    B, C = np.eye(3, 2) + rng.uniform(-0.2, 0.2, (3, 2)), np.eye(2, 3) + rng.uniform(-0.2, 0.2, (2, 3))
    time, (x, u, e) = 10 ** rng.uniform(-6, 6), (10 ** rng.uniform(-4, 4, k) for k in (3, 2, 2))
    e[:] = e[0] if asked else e  # the settling time is that of a norm, which mixes the outputs' units
    plant = time * x[:, None] * A / x, time * x[:, None] * B / u, e[:, None] * C / x
    scaled = asked | {"settling_time": 20 / time} if asked else {}
    return orb.Problem.tracking((A, B, C), [1, 0]), orb.Problem.tracking(plant, [e[0], 0]), (time, u, e), scaled


def smooth_move(duration, size=1.0, start=0.0):
    s = np.linspace(0, 1, 501)
    return orb.table(start + duration * s, size * s**3 * (10 - 15 * s + 6 * s**2))


MOVE = smooth_move(4, start=6)
SAW = orb.table([0.3, 1.0, 1.55], [1, 2, -1], periodic=True)
CORNERS = orb.table([0.013, 0.5, 1.7777], [2, 3, -1])  # Its times fall between the samples.

# The arguments of `Problem.tracking` for plants that are to follow a table.
FOLLOWERS = {
    "a lag": {"plant": ([2], [1, 3, 2])},
    "an unstable zero": {"plant": ([-1, 2], [1, 3, 2])},
    "a delay": {"plant": FIRST_ORDER, "delay": 0.73},
    "unstable": {"plant": ([1], [1, 0, -1]), "Cm": np.eye(2)},
    "spare inputs": {"plant": (-np.diag([1, 2]), np.eye(2), [1, 1]), "limits": [3, 1]},
    "feedthrough": {"plant": (-1, 1, 1, 0.5)},
}


def tone(frequency=10.0):
    return orb.sinusoid(frequency, 1, 0.3)


BAND = (8, 14)
SHAKEN_LAG = [10], [1, 6, 10]
_COUPLED = -np.diag([3, 5, 8.0]), [[3, 1], [-1, 5], [4, 4]], [[1, 0, 0.3], [0, 1, -0.2]]

# Problems for the adaptive regulator, as functions of a frequency in BAND.
VIBRATIONS = {
    "a lag": lambda f: orb.Problem.tracking(SHAKEN_LAG, disturbance=tone(f)),
    "harmonics and a set point": lambda f: orb.Problem.tracking(SHAKEN_LAG, 2, orb.harmonics(f, {1: 1, 3: 2})),
    "unstable": lambda f: orb.Problem.tracking(([20], [1, 1, -6]), disturbance=tone(f)),
    "a delay": lambda f: orb.Problem.tracking((-5, 5, 1), disturbance=tone(f), delay=0.13),
    "discrete": lambda f: orb.Problem.tracking(([0.1, -0.12], [1, -1.6, 0.7]), disturbance=tone(f), dt=0.02),
    "discrete with feedthrough": lambda f: orb.Problem.tracking((0.5, 1, 0.3, 1), disturbance=tone(f), dt=0.02),
    "two loops": lambda f: orb.Problem.tracking(_COUPLED, [tone(f), None], [None, tone(f)]),
    "spare inputs": lambda f: orb.Problem.tracking((-4, [[1, 3]], 1), 0.1 * tone(f), limits=[0.1, 1], rate_limits=20),
    "limits": lambda f: orb.Problem.tracking(([20], [1, 1, -6]), 1, tone(f), limits=3),
}

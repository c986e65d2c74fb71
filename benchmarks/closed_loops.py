"""Logs of random plants under random PID controllers, simulated with scipy and numpy alone. Time counts in samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal
from numpy.random import Generator

from orblocks.hints import Array

KINDS = ("lag", "two lags", "four lags", "resonant", "inverse response", "integrator", "double integrator", "unstable")
TESTS = ("nothing", "a load step", "one step", "steps", "a square wave", "dither", "a ramp")


@dataclass
class Experiment:
    """A `kind` of plant num / den with a delay, and its log under one of the `TESTS`."""

    kind: str
    test: str
    num: Array
    den: Array
    delay: int
    u: Array
    y: Array

    @property
    def log(self) -> dict[str, Array]:
        return {"time": np.arange(len(self.y)), "u": self.u, "y": self.y}


def spread(rng: Generator, low: float, high: float) -> float:
    """A number that is uniform on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_plant(rng: Generator, kind: str) -> tuple[Array, Array, int, float]:
    """The numerator, the denominator, the delay, and the plant's time scale."""
    T = spread(rng, 8, 60)
    lag, other = [T, 1], [T * spread(rng, 0.1, 1), 1]
    forms: dict[str, Any] = {
        "lag": ([1], lag),
        "two lags": ([1], np.polymul(lag, other)),
        "four lags": ([1], np.poly(-2 / T / np.array([1, 0.7, 0.4, 0.2]))),
        "resonant": ([1], [T**2 / 4, T * spread(rng, 0.05, 0.5), 1]),
        "inverse response": ([-T * spread(rng, 0.1, 0.7), 1], np.polymul(lag, other)),
        "integrator": ([1], np.polymul([T, 0], other)),
        "double integrator": ([1], [T**2, 0, 0]),
        "unstable": ([1], np.polymul([T, -1], [T * rng.choice([0.1, 1]), 1])),
    }
    num, den = forms[kind]
    longest = 0.1 if kind in ("double integrator", "unstable") else 0.6
    num = np.array(num) * np.abs(np.polyval(den, 1j / T)) * rng.choice([-1, 1]) * spread(rng, 0.1, 10)
    return num, np.array(den, float), int(T * rng.uniform(0, longest)), T


def random_controller(rng: Generator, b: Array, a: Array, gain: float, T: float) -> tuple[float, ...] | None:
    """The gains kp, ki, kd and the filter's pole of a PI or a PID that leaves a peak sensitivity under 2.5."""
    z = np.exp(1j * np.geomspace(1e-3, np.pi, 300))
    for _ in range(3000):
        kp = spread(rng, 0.2, 8) / gain
        Td = T * spread(rng, 0.05, 2) * rng.integers(2)
        ki, pole = kp / (T * spread(rng, 0.5, 8)), np.exp(-8 / max(Td, 1))
        kd = kp * Td * (1 - pole)
        den = np.poly([1, pole])
        num = kp * den + ki * np.poly([0, pole]) + kd * np.poly([1, 1])
        closed = np.convolve(a, den) + np.convolve(b, num)
        peak = np.abs(np.polyval(np.convolve(a, den), z) / np.polyval(closed, z)).max()
        if peak < 2.5 and np.abs(np.roots(closed)).max() < np.exp(-0.03 / T):
            return kp, ki, kd, pole
    return None


def experiment(seed: int, kind: str | None = None, test: str | None = None) -> Experiment:
    """A log with sensor noise, a wandering load at the input or the output, and often a coarse sensor and logger."""
    rng = np.random.default_rng(seed)
    kind, test, controller = kind or KINDS[seed % len(KINDS)], test or TESTS[rng.integers(len(TESTS))], None
    while controller is None:
        num, den, delay, T = random_plant(rng, kind)
        b, a, _ = scipy.signal.cont2discrete((num, den), 1)
        gain = np.sign(num[-1]) * abs(np.polyval(num, 1j / T) / np.polyval(den, 1j / T))
        controller = random_controller(rng, np.pad(b[0], (delay, 0)), np.pad(a, (0, delay)), gain, T)
    kp, ki, kd, pole = controller
    count = int(np.clip(T * spread(rng, 20, 80), 300, 3000))
    k, hold, noise = np.arange(count), int(T * spread(rng, 2, 10)), spread(rng, 0.002, 0.05)
    wander = scipy.signal.lfilter([1], [1, -np.exp(-1 / (T * spread(rng, 0.5, 30)))], rng.normal(size=count))
    wander *= spread(rng, 0.01, 0.3) / wander.std()
    at_output = rng.random() < 0.3
    load = (wander * (not at_output) + (test == "a load step") * (k > count // 3)) / gain
    r = {
        "one step": 1.0 * (k > count // 10),
        "steps": np.repeat(rng.uniform(-1, 1, count), hold)[:count] * (k >= hold),
        "a square wave": 1.0 * (k // hold % 2),
        "a ramp": np.clip((k - count // 5) / (3 * T), 0, 1),
    }.get(test, 0 * k)
    dither = (test == "dither") * np.repeat(rng.choice([-0.5, 0.5], count), rng.integers(1, int(T)))[:count] / gain
    resolution, weight = noise * rng.choice([1e-6, 1, 3]), rng.choice([0, 1])
    A, B, C, _ = scipy.signal.tf2ss(b[0][1:], a)
    x, u, y, total, filtered = np.zeros(len(A)), np.zeros(count), np.zeros(count), 0.0, 0.0
    for i in k:
        y[i] = resolution * np.round((C[0] @ x + at_output * wander[i] + noise * rng.normal()) / resolution)
        total, filtered = total + ki * (r[i] - y[i]), pole * filtered + kd * (y[i] - y[i - 1])
        u[i] = kp * (weight * r[i] - y[i]) + total - filtered + dither[i]
        x = A @ x + B[:, 0] * (u[i - delay] * (i >= delay) + load[i])
    logged = np.ptp(u) * rng.choice([1e-9, 1e-3, 5e-3])
    return Experiment(kind, test, num, den, delay, 30 / abs(gain) + logged * np.round(u / logged), 50 + y)

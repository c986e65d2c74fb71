"""Frequency responses of random plants, as an analyser would measure them."""

import control
import numpy as np

from benchmarks.closed_loops import spread

KINDS = ("process", "inverse response", "drive", "flexible", "unstable", "filter")


def mode(frequency, damping):
    return np.array([1 / frequency**2, 2 * damping / frequency, 1])


def random_response(seed):
    """The measurement as python-control's `frd`, the true values, the true poles, and the true delay."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    scale, num, den = spread(rng, 1e-2, 1e3), np.ones(1), np.array([1.0, 1])
    if kind in ("process", "inverse response"):
        den = np.polymul(den, [spread(rng, 0.05, 0.5), 1])
        num = np.array([-spread(rng, 0.1, 0.5), 1]) if kind == "inverse response" else num
    elif kind in ("drive", "flexible"):
        den = np.array([1, rng.choice([0, 0.5]), 0])
        for frequency in np.geomspace(3, 25, 4)[: 1 if kind == "drive" else rng.integers(2, 5)]:
            damping = spread(rng, 0.01, 0.06)
            den = np.polymul(den, mode(frequency * rng.uniform(1.05, 1.3), damping))
            num = np.polymul(num, mode(frequency * rng.uniform(0.75, 0.95), damping)) if rng.random() < 0.7 else num
    elif kind == "unstable":
        den = np.polymul([1, 0, -1], [spread(rng, 0.05, 0.1), 1])
    else:
        num, den = np.array([0.2, 1]), mode(2, spread(rng, 0.05, 0.7))
    w = np.geomspace(0.1, 50, rng.choice([150, 400])) if rng.random() < 0.6 else np.linspace(0.05, 50, 1000)
    delay = rng.choice([0, 1]) * spread(rng, 0.01, 0.3 if kind == "process" else 0.04)
    true = rng.choice([-1, 1]) * spread(rng, 1e-3, 1e3) * np.polyval(num, 1j * w) / np.polyval(den, 1j * w)
    true *= np.exp(-1j * w * delay)
    noise = rng.normal(size=(2, len(w))) + 1j * rng.normal(size=(2, len(w)))
    floor = rng.choice([0, 1]) * np.abs(true[-1])
    measured = true * (1 + rng.choice([0, 0.01, 0.05]) * noise[0]) + floor * noise[1]
    measured[rng.integers(len(w), size=rng.integers(3))] *= 10j
    return control.frd(measured, scale * w), true, np.abs(true) > 10 * floor, scale * np.roots(den), delay / scale

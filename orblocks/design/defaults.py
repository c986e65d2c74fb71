"""Default weights that need no tuning, and give the same loop in any units.

Each quantity is weighted by the inverse of how far the inputs move it within the time 1 / rate,
which is read off the controllability Gramian of the system shifted left by that rate. What is much
faster than the rate is left alone; what is slower, or unstable, is brought to about the rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array
from orblocks.linalg.pencil import unreachable_modes
from orblocks.linalg.riccati import solve_lyapunov
from orblocks.linalg.scaling import Balanced
from orblocks.linalg.spectrum import modes, persistent_modes

# The weight of all states together, against 1 for each output. Feedback of measured states can afford
# to damp every mode. Acting on estimates of modes that the outputs barely show makes a fragile loop.
_STATE_SHARE = 0.5
_ESTIMATED_STATE_SHARE = 1e-3
_COLLAPSE = 1 / 32  # the fall of five lags in a row


@dataclass(frozen=True)
class Rates:
    """In 1/s: how fast the loop is meant to be, and how fast the plant and the signals grow."""

    plant: float
    signals: float
    plant_growth: float
    signal_growth: float


def natural_rates(system: Balanced, S: Array) -> Rates:
    """1 rad/s where plant and signals allow it; otherwise their own slowest rates."""
    poles = np.linalg.eigvals(system.A)
    at_origin = sum(mode.multiplicity for mode in persistent_modes(system.A, system.size) if not mode.value)
    speeds = np.sort(np.abs(poles))[at_origin:]
    values = np.array([mode.value for mode in modes(S)], dtype=complex)
    growth, signal_growth = max(poles.real.max(), 0.0), values.real.max(initial=0.0)
    rate = max(speeds[0], min(1.0, 3 * speeds[-1])) if speeds.size else 1.0
    while speeds.size and rate > 2 * speeds[0] and _delayed(system, growth, rate):
        rate /= 2
    frequencies = np.abs(values[values != 0])
    rate = float(max(rate, growth, signal_growth, frequencies.min() / 2 if frequencies.size else 0.0))
    # Signals closer together than the rate can only be told apart that fast by high gain.
    gaps = np.abs(values[:, None] - values)
    closest = gaps[gaps > 0].min(initial=np.inf)
    return Rates(rate, min(rate, max(closest / 2, 1.0)), growth, signal_growth)


def _delayed(system: Balanced, growth: float, rate: float) -> bool:
    """Whether an output lags so much that its gain collapses between s = rate and s = 2 rate."""
    gains = []
    for s in (growth + rate, growth + 2 * rate):
        response = np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B)
        gains.append(np.linalg.norm(system.C @ response + system.D, axis=1))
    return bool((gains[1] < _COLLAPSE * gains[0]).any())


def plant_weight(system: Balanced, rates: Rates, *, estimated: bool) -> Array:
    """The weight on the balanced states, beside the identity on the balanced inputs."""
    shift = rates.plant + rates.plant_growth
    W = _gramian(system.A, system.B, shift)
    if not W.any():
        return np.zeros_like(W)
    reach = np.diag(W) + 1e-8 * np.diag(W).max()
    outputs = np.einsum("ij,jk,ik->i", system.C, W, system.C) + 1e-4 * system.C**2 @ reach
    C = system.C[outputs > 0] / np.sqrt(outputs[outputs > 0, None])
    # A mode that needs stabilising, and that the outputs miss, has only the states' share to move it.
    gentle = estimated and not unreachable_modes(system.A.T, system.C.T, system.size)
    share = _ESTIMATED_STATE_SHARE if gentle else _STATE_SHARE
    return rates.plant**2 / (2 * shift) * (C.T @ C + share * np.diag(1 / reach) / len(W))


def cascade_weight(plant: Balanced, A: Array, B: Array, rates: Rates) -> Array:
    """The same for a cascade (A, B): the plant's states, then the signal model that the plant drives."""
    n = len(plant.A)
    shift = rates.signals + max(rates.plant_growth, rates.signal_growth)
    W = _gramian(A, B, shift)[n:, n:]
    if W.any():
        scale = np.sqrt(np.abs(np.diag(W)) + 1e-16 * np.diag(W).max())
        unit = np.outer(scale, scale)
        W = np.linalg.inv(W / unit + 1e-6 * np.eye(len(W))) / unit
    return block_diag(plant_weight(plant, rates, estimated=True), rates.signals**2 / (2 * shift) * (W + W.T) / 2)


def _gramian(A: Array, B: Array, shift: float) -> Array:
    return solve_lyapunov(A - shift * np.eye(len(A)), B @ B.T)

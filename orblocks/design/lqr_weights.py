"""Default weights that need no tuning.

Each quantity is weighted by the inverse of how far the inputs move it within the time 1 / rate,
which is read off the controllability Gramian of the system shifted left by that rate. What is much
faster than the rate is left alone; what is slower, or unstable, is brought to about the rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array
from orblocks.linalg.lyapunov import solve_lyapunov
from orblocks.linalg.spectrum import modes, persistent_modes
from orblocks.lti.pencil import unstabilisable_modes
from orblocks.lti.scaling import ScaledSystem

# The weight of all states together, against 1 for each output. Feedback of measured states can afford
# to damp every mode. Acting on estimates of modes that the outputs barely show makes a fragile loop.
_STATE_SHARE = 0.5
_ESTIMATED_STATE_SHARE = 1e-3

_USUAL_RATE = 1.0  # models are mostly stated in a unit of time near that of their loop
_MOST_SPEED_UP = 3.0  # beyond a few times its fastest pole, a plant follows only under high gain
_FAR_ABOVE = 100.0  # two decades
_COLLAPSE = 1 / 32  # the fall of five lags in a row, over an octave: 450° of phase, which no feedback makes up

# What the inputs barely move would get an unbounded weight, so each reach has a floor. All are squares of amplitudes.
_LEAST_STATE_REACH = 1e-8  # a state counts as moving at least 1e-4 as far as the one that moves most
_LEAST_OUTPUT_REACH = 1e-4  # an output, at least 1e-2 as far as the terms that cancel in it
_LEAST_MIXED_REACH = 1e-6  # a mixture of states, at least 1e-3 as far as each one alone


@dataclass(frozen=True)
class Rates:
    """In 1/s: how fast the plant and the signal model are meant to be, and how fast each grows by itself."""

    plant: float
    signals: float
    plant_growth: float
    signal_growth: float
    every_mode: bool = False
    """Whether every mode of the plant that the inputs reach is to have the rate, and not only the outputs."""


@dataclass(frozen=True)
class Spectra:
    """What the poles of a plant and the modes of its signals say of time, in 1/s."""

    speeds: Array
    """Of the poles that are not at the origin, slowest first."""
    frequencies: Array
    """The same for the signals."""
    closest: float
    """The least distance between two modes of the signals."""
    growth: float
    signal_growth: float

    @classmethod
    def of(cls, system: ScaledSystem, S: Array) -> "Spectra":
        poles = np.linalg.eigvals(system.A)
        at_origin = sum(mode.multiplicity for mode in persistent_modes(system.A, system.size) if not mode.value)
        values = np.array([mode.value for mode in modes(S)], dtype=complex)
        gaps = np.abs(values[:, None] - values)
        speeds, frequencies = np.sort(np.abs(poles))[at_origin:], np.sort(np.abs(values[values != 0]))
        growths = max(poles.real.max(), 0.0), values.real.max(initial=0.0)
        return cls(speeds, frequencies, gaps[gaps > 0].min(initial=np.inf), *growths)

    def rates(self, plant: float, signals: float) -> Rates:
        return Rates(plant, signals, self.growth, self.signal_growth)


def natural_rates(system: ScaledSystem, S: Array) -> Rates:
    """1 rad/s where plant and signals allow it; otherwise their own slowest rates."""
    own = Spectra.of(system, S)
    speeds, rate = own.speeds, _USUAL_RATE
    if speeds.size:
        rate = max(speeds[0], min(rate, _MOST_SPEED_UP * speeds[-1]))
        while rate > 2 * speeds[0] and _delayed(system, own.growth, rate):
            rate /= 2
    # A loop that is slower than half a signal's frequency would take several of its periods to settle.
    rate = float(max(rate, own.growth, own.signal_growth, *own.frequencies[:1] / 2))
    # Signals closer together than the rate can only be told apart that fast by high gain.
    return own.rates(rate, min(rate, max(own.closest / 2, _USUAL_RATE)))


def _delayed(system: ScaledSystem, growth: float, rate: float) -> bool:
    """Whether an output lags so much that its gain collapses between s = rate and s = 2 rate."""
    gains = []
    for s in (growth + rate, growth + 2 * rate):
        response = np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B)
        gains.append(np.linalg.norm(system.C @ response + system.D, axis=1))
    return bool((gains[1] < _COLLAPSE * gains[0]).any())


def outruns(system: ScaledSystem, rates: Rates) -> bool:
    """Whether the rate is so far above the plant's that an output sinks below the floors, and loses its weight."""
    if rates.plant < _FAR_ABOVE * system.size:
        return False
    states = np.linalg.solve((rates.plant + rates.plant_growth) * np.eye(len(system.A)) - system.A, system.B)
    outputs = ((system.C @ states + system.D) ** 2).sum(axis=1) / system.size**2
    return bool((outputs < _LEAST_STATE_REACH * _LEAST_OUTPUT_REACH / _FAR_ABOVE * (states**2).max()).any())


def plant_weight(system: ScaledSystem, rates: Rates, *, estimated: bool) -> Array:
    """The weight on the balanced states, beside the identity on the balanced inputs."""
    shift = rates.plant + rates.plant_growth
    W = _gramian(system.A, system.B, shift)
    if not W.any():
        return np.zeros_like(W)
    if rates.every_mode:
        return _moving_by(rates.plant, shift) * _inverse(W)
    reach = np.diag(W) + _LEAST_STATE_REACH * np.diag(W).max()
    outputs = np.einsum("ij,ij->i", system.C @ W, system.C) + _LEAST_OUTPUT_REACH * system.C**2 @ reach
    C = system.C[outputs > 0] / np.sqrt(outputs[outputs > 0, None])
    # A mode that needs stabilising, and that the outputs miss, has only the states' share to move it.
    gentle = estimated and not unstabilisable_modes(system.A.T, system.C.T, system.size)
    share = _ESTIMATED_STATE_SHARE if gentle else _STATE_SHARE
    return _moving_by(rates.plant, shift) * (C.T @ C + share * np.diag(1 / reach) / len(W))


def cascade_weight(plant: ScaledSystem, A: Array, B: Array, rates: Rates) -> Array:
    """The same for a cascade (A, B): the plant's states, then the signal model that the plant drives."""
    n = len(plant.A)
    shift = rates.signals + max(rates.plant_growth, rates.signal_growth)
    W = _gramian(A, B, shift)[n:, n:]
    return block_diag(plant_weight(plant, rates, estimated=True), _moving_by(rates.signals, shift) * _inverse(W))


def _inverse(W: Array) -> Array:
    """The weight that makes each mixture of states count by how far it moves, and so gives every mode the rate."""
    if not W.any():
        return W
    scale = np.sqrt(np.abs(np.diag(W)) + 1e-16 * np.diag(W).max())  # one rounding, so that none is zero
    unit = np.outer(scale, scale)
    inverse = np.linalg.inv(W / unit + _LEAST_MIXED_REACH * np.eye(len(W))) / unit
    return (inverse + inverse.T) / 2


def _moving_by(rate: float, shift: float) -> float:
    """The integrator x' = b u has the Gramian b² / (2 shift), and the weight rate² / b² puts its pole at -rate."""
    return rate**2 / (2 * shift)


def _gramian(A: Array, B: Array, shift: float) -> Array:
    return solve_lyapunov(A - shift * np.eye(len(A)), B @ B.T)

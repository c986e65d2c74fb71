"""Scalar signals that an exosystem can generate. They add, subtract and scale."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orblocks.arrays import as_array, as_count, as_each, as_number, as_positive, as_vector
from orblocks.errors import ModelError, spell_modes
from orblocks.hints import Array
from orblocks.linalg.spectrum import jordan_chain


@dataclass(frozen=True)
class Signal:
    """r(t) = Re sum_s exp(s t) (c_0 + c_1 t + ...), held as pairs (s, c) with Im s >= 0.

    Terms of the same mode are merged, so the exosystem of a sum is minimal. A term with zero
    amplitude is kept: the regulator is designed for every signal of that kind.
    """

    terms: tuple[tuple[complex, tuple[complex, ...]], ...]

    __array_ufunc__ = None  # so that numpy's scalars leave `2.0 * signal` to this class

    def __call__(self, t: Any) -> Array:
        """The value at the times t."""
        t = as_array("t", t)
        return np.real(sum(np.exp(s * t) * np.polyval(c[::-1], t) for s, c in self.terms))

    def __add__(self, other: "Signal | float") -> "Signal":
        if not isinstance(other, Signal):
            return self if as_number("a signal's offset", other) == 0 else self + constant(other)
        merged = dict(self.terms)
        for s, c in other.terms:
            s = next((known for known in merged if abs(known - s) <= 1e-12 * abs(s)), s)
            total = np.zeros(max(len(c), len(merged.get(s, ()))), dtype=complex)
            for part in (c, merged.get(s, ())):
                total[: len(part)] += part
            merged[s] = tuple(total.tolist())
        return Signal(tuple(merged.items()))

    def __mul__(self, factor: float) -> "Signal":
        factor = as_number("a signal's factor", factor)
        return Signal(tuple((s, tuple(factor * ck for ck in c)) for s, c in self.terms))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Signal":
        return self * -1.0

    def __sub__(self, other: "Signal | float") -> "Signal":
        return self + -other

    def __rsub__(self, other: float) -> "Signal":
        return -self + other

    def __truediv__(self, divisor: float) -> "Signal":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return f"<Signal with modes {spell_modes(s for s, _ in self.terms)}>"

    def realize(self) -> tuple[Array, Array, Array]:
        """(S, c, w0) such that the signal is c @ w with w' = S w, w(0) = w0."""
        blocks, picks, starts = [], [], []
        for s, c in self.terms:
            derivatives = np.array([ck * math.factorial(k) for k, ck in enumerate(c)])
            start = np.column_stack([derivatives.real, -derivatives.imag]).ravel() if s.imag else derivatives.real
            blocks.append(jordan_chain(s, len(c)))
            picks.append(np.eye(len(start))[0])
            starts.append(start)
        return block_diag(*blocks), np.concatenate(picks), np.concatenate(starts)


def polynomial(coefficients: Any) -> Signal:
    """c[0] + c[1] t + c[2] t² + ..., lowest power first."""
    c = as_vector("coefficients", coefficients)
    if not c.size:
        raise ModelError("coefficients is empty; a polynomial needs at least one")
    return Signal(((0j, tuple(complex(ck) for ck in c)),))


def constant(value: float = 1.0) -> Signal:
    """A constant: a step at t = 0."""
    return polynomial([as_number("value", value)])


def ramp(slope: float = 1.0) -> Signal:
    """slope * t."""
    return polynomial([0.0, as_number("slope", slope)])


def sinusoid(frequency: float, amplitude: float = 1.0, phase: float = 0.0, growth: float = 0.0) -> Signal:
    """amplitude * exp(growth t) * sin(frequency t + phase), in rad/s and rad. Negative growth decays."""
    s = complex(as_number("growth", growth), as_positive("frequency", frequency))
    phase = as_number("phase", phase)
    return Signal(((s, (as_number("amplitude", amplitude) * complex(math.sin(phase), -math.cos(phase)),)),))


def exponential(growth: float, amplitude: float = 1.0) -> Signal:
    """amplitude * exp(growth t)."""
    return Signal(((complex(as_number("growth", growth)), (complex(as_number("amplitude", amplitude)),)),))


def harmonics(frequency: float, amplitudes: Any, phases: Any = 0.0) -> Signal:
    """sum_k a_k sin(k frequency t + phase_k).

    `amplitudes` is a list for k = 1, 2, ..., or a mapping such as ``{1: 325, 5: 12, 7: 8}``.
    """
    frequency = as_positive("frequency", frequency)
    if isinstance(amplitudes, Mapping):
        orders = [as_count("a harmonic's order", k) for k in amplitudes]
        sizes = as_vector("amplitudes", list(amplitudes.values()))
    else:
        sizes = as_vector("amplitudes", amplitudes)
        orders = list(range(1, len(sizes) + 1))
    if not orders:
        raise ModelError("amplitudes is empty; give at least one harmonic")
    angles = as_each("phases", phases, len(orders))
    waves = [sinusoid(k * frequency, a, phase) for k, a, phase in zip(orders, sizes, angles, strict=True)]
    return sum(waves[1:], waves[0])


def realize_all(name: str, signals: Any, count: int, each: str) -> tuple[Array, Array, Array]:
    """(S, rows, w0) for `count` independent signals. A number is a constant; None is no signal."""
    if signals is None:
        signals = [None] * count
    elif not isinstance(signals, list | tuple) and np.ndim(signals) == 0:
        signals = [signals]
    if len(signals) != count:
        raise ModelError(
            f"{name} needs one signal for each {each} ({count}), but has {len(signals)}; "
            "give a list, with None where there is no signal"
        )
    parts = []
    for signal in signals:
        if signal is None:
            parts.append((np.zeros((0, 0)), np.zeros(0), np.zeros(0)))
        else:
            parts.append((signal if isinstance(signal, Signal) else constant(as_number(name, signal))).realize())
    S, rows, w0 = zip(*parts, strict=True)
    return block_diag(*S), block_diag(*(row[None, :] for row in rows)), np.concatenate(w0)

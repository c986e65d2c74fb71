"""The Padé approximant of a delay: a rational function that stands for exp(-s time) in a few states.

The approximant of order n has n poles and n - 1 zeros, so it is strictly proper. With x = s time, it is the continued
fraction of the exponential, cut off after the term 2 n - 1:

    exp(-x) = 1 / (1 + x / (1 - x / (2 + x / (3 - x / (2 + x / (5 - ...))))))

A companion form of it is ill conditioned at high orders. The realisation here is the Legendre delay system of Voelker,
Kajić and Eliasmith, "Legendre Memory Units", NeurIPS 2019, in orthonormal states.

The delay of a discrete-time signal by whole samples. It is exact.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from orblocks.arrays import frozen
from orblocks.errors import ModelError, spell_mode
from orblocks.hints import Array
from orblocks.lti.timebase import CONTINUOUS

LEAST_PADE_ORDER = 5
"""Within 0.2 % of the delay up to frequency * time = 4: past the bandwidth that a loop with this delay can have."""

MOST_PADE_ORDER = 40
"""Enough for a signal of which 9 cycles fit in the delay."""

ERROR_AT_SIGNALS = 1e-8
"""The relative error at a mode of S. A feedforward leaves this much of the signal on the exact delay."""


@dataclass(frozen=True)
class PadeDelay:
    """The Padé approximant of exp(-s time) that occupies `order` states of a plant, from the index `state` on.

    The first of those states is the delayed signal, and no other acts on the rest of the plant.
    """

    state: int
    order: int
    time: float

    @property
    def states(self) -> slice:
        """The place of its states in x."""
        return slice(self.state, self.state + self.order)

    def matrices(self) -> tuple[Array, Array]:
        """The matrices (A, b) of z' = A z + b v, in which z[0] is v delayed."""
        A, b = _unit_delay(self.order)
        return A / self.time, b / self.time

    def response(self, s: complex | Array) -> Array:
        """The approximant at the complex frequencies s."""
        x, n = np.asarray(s, dtype=complex) * self.time, self.order
        # The continued fraction of exp(-x), from its tail: unlike the two polynomials, it loses no digits.
        tail = np.zeros_like(x)
        for k in range(n - 1, 0, -1):
            tail = -x / (2 + x / (2 * k + 1 + tail))
        return 1 / (1 + x / (1 + tail))

    def correction(self, s: complex | Array) -> Array:
        """The ratio of exp(-s time) to the approximant. As a factor on the first state, it makes a response exact."""
        return np.exp(-np.asarray(s) * self.time) / self.response(s)


def pade_order(time: float, signal_poles: Array) -> int:
    """The least order for a delay of `time` that is accurate over a loop's bandwidth, and at the signals' poles."""
    # A signal that decays leaves no steady-state error. One that decays by a billionth for each radian still counts.
    persistent = signal_poles[~CONTINUOUS.decays(signal_poles + 1e-9 * np.abs(signal_poles))]
    for order in range(LEAST_PADE_ORDER, MOST_PADE_ORDER + 1):
        with np.errstate(all="ignore"):
            errors = np.abs(PadeDelay(0, order, time).correction(persistent) - 1)
        if (errors <= ERROR_AT_SIGNALS).all():
            return order
    s = persistent[np.argmax(np.abs(persistent))]
    raise ModelError(
        f"the delay {time:g} is too long for the signal at {spell_mode(s)}: their product is {abs(s) * time:.3g}, and "
        f"an approximant of order {MOST_PADE_ORDER}, the limit, is accurate up to about 55; check that both are in the "
        "same unit of time, or leave that signal out"
    )


@cache
def _unit_delay(order: int) -> tuple[Array, Array]:
    """The matrices (A, b) for a delay of 1.

    The states hold the last unit of time of the input, as coefficients of orthonormal Legendre polynomials, so all are
    of the input's size. A Householder reflection T then makes the value at the far end, the output, the first state.
    """
    k = np.arange(order)
    at_far_end, sign = np.sqrt(2.0 * k + 1), (-1.0) ** k
    A = -np.outer(at_far_end, at_far_end) * np.where(k[:, None] < k, 1.0, np.outer(sign, sign))
    axis = at_far_end + order * np.eye(order)[0]  # `order` is the norm of `at_far_end`
    T = 2 * np.outer(axis, axis) / (axis @ axis) - np.eye(order)
    return frozen(T @ A @ T), frozen(order * T @ (at_far_end * sign))


@dataclass(frozen=True)
class ShiftRegister(PadeDelay):
    """It takes the place of a Padé approximant. Its `order` and its `time` are both the number of samples."""

    def matrices(self) -> tuple[Array, Array]:
        """The matrices (A, b) of z[k + 1] = A z[k] + b v[k], in which z[0] is v delayed."""
        return np.eye(self.order, k=1), np.eye(self.order)[-1]

"""One delay as a few states."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from orblocks.arrays import frozen
from orblocks.errors import ModelError, spell_mode
from orblocks.hints import Array

LEAST_ORDER = 5
"""Within 0.2 % of the delay up to frequency * time = 4: past the bandwidth that a loop with this delay can have."""

MOST_ORDER = 40
"""Enough for a signal of which 9 cycles fit in the delay."""

AT_SIGNALS = 1e-8
"""The relative error at a mode of S. A feedforward leaves this much of the signal on the exact delay."""


@dataclass(frozen=True)
class PadeDelay:
    """The Padé approximant of exp(-s time) with `order` poles and one zero less, in `order` states from `state` on.

    The first of them is the delayed signal, and no other acts on the rest of the plant.
    """

    state: int
    order: int
    time: float

    @property
    def states(self) -> slice:
        """Its place in x."""
        return slice(self.state, self.state + self.order)

    def matrices(self) -> tuple[Array, Array]:
        """(A, b) of z' = A z + b v, in which z[0] is v delayed."""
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
        """exp(-s time) over the approximant: the factor on the first state's effect that makes a response exact."""
        return np.exp(-np.asarray(s) * self.time) / self.response(s)


def order_for(time: float, signals: Array) -> int:
    """The least order that is accurate over a loop's bandwidth, and at the modes `signals`."""
    lasting = signals[signals.real >= -1e-9 * np.abs(signals)]  # what decays leaves no steady error
    for order in range(LEAST_ORDER, MOST_ORDER + 1):
        with np.errstate(all="ignore"):
            errors = np.abs(PadeDelay(0, order, time).correction(lasting) - 1)
        if (errors <= AT_SIGNALS).all():
            return order
    s = lasting[np.argmax(np.abs(lasting))]
    raise ModelError(
        f"the delay {time:g} is too long for the signal at {spell_mode(s)}: their product is {abs(s) * time:.3g}, and "
        f"an approximant of order {MOST_ORDER}, the limit, is accurate up to about 55; check that both are in the "
        "same unit of time, or leave that signal out"
    )


@cache
def _unit_delay(order: int) -> tuple[Array, Array]:
    """The last unit of time of the input, in orthonormal Legendre polynomials, with upwind transport.

    That is the Padé approximant, in states that are all of the input's size. A reflection then makes the
    value at the far end the first state.
    """
    k = np.arange(order)
    far, sign = np.sqrt(2.0 * k + 1), (-1.0) ** k
    A = -np.outer(far, far) * np.where(k[:, None] < k, 1.0, np.outer(sign, sign))
    mirror = far + order * np.eye(order)[0]  # `order` is the length of `far`
    T = 2 * np.outer(mirror, mirror) / (mirror @ mirror) - np.eye(order)
    return frozen(T @ A @ T), frozen(order * T @ (far * sign))

"""How long an input is held at its limits or its rate limits, from samples of it."""

from dataclasses import dataclass

import numpy as np

from orblocks.hints import Array
from orblocks.problem.limits import Limits
from orblocks.timeresp.trajectory import TIME_RESOLUTION

AT_LIMIT = 1e-9
"""The relative distance at which an input is at its limit."""

_AT_RATE_LIMIT = 1e-3  # the same for a slope, which an integrator gives less exactly


@dataclass(frozen=True)
class Saturation:
    """What may hold a loop's input.

    Attributes:
        limits, rates: The limits of u and of its slope. Either may be None.
        sample_time: That of a controller whose output moves in steps, or None.
    """

    limits: Limits | None = None
    rates: Limits | None = None
    sample_time: float | None = None

    def time_held(self, t: Array, u: Array) -> float:
        """The time for which some input is at a limit or a rate limit. It is NaN where there are neither.

        Args:
            t: The times (samples,). One that is repeated stands for a jump.
            u: The input (samples, m).
        """
        if self.limits is None and self.rates is None:
            return np.nan
        return float(np.maximum(self._at_limits(u), self._at_rates(t, u)) @ np.diff(t))

    def _at_limits(self, u: Array) -> Array:
        """For each interval between two samples, the fraction of its ends at which some input is at a limit."""
        if self.limits is None:
            return np.zeros(len(u) - 1)
        slack = AT_LIMIT * np.abs(u).max(axis=0)
        held = ((u <= self.limits.lower + slack) | (u >= self.limits.upper - slack)).any(axis=1)
        return held[:-1] / 2 + held[1:] / 2

    def _at_rates(self, t: Array, u: Array) -> Array:
        """Whether some input moves as fast as it may in each interval. The largest step counts for a sample time."""
        if self.rates is None:
            return np.zeros(len(u) - 1)
        spans, h = np.diff(t), self.sample_time
        if h is not None:
            spans = h * np.maximum(np.floor(spans / h + TIME_RESOLUTION), 1)
        slopes = np.diff(u, axis=0) / np.where(spans > 0, spans, np.inf)[:, None] * (1 + _AT_RATE_LIMIT)
        fastest = ((slopes <= self.rates.lower) | (slopes >= self.rates.upper)).any(axis=1)
        held_until = np.maximum.accumulate(np.where(fastest, t[:-1] + spans, -np.inf))
        return fastest | ((t[:-1] + t[1:]) / 2 < held_until)

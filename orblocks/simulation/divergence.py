"""Judge from the integrator's pace whether a run can be brought to its end.

A nonlinear loop that runs away seldom overflows: its motion quickens, and the steps shrink, so the run never ends.
The monitor compares the time gained in successive doublings of the number of steps, while the state keeps growing.
"""

import math

import numpy as np

from orblocks.errors import DesignError, DivergenceError
from orblocks.hints import Array

STRIDE = 32  # steps between two records
_RECORDS = 32  # in the shortest window: some 150 cycles of the fastest motion, more than a passing transient has
_GROWTH_A_DOUBLING = 1.5  # over each doubling of the steps, by the state that grows most
# Each doubling of the steps gains twice the time at a steady pace, 1.41 times where the motion quickens in
# proportion to time, and no more than the last where it quickens exponentially.
_EXPONENTIAL, _POLYNOMIAL = 1.15, 1.6
_MOST_DOUBLINGS = 3  # of the work, which an exponential runaway is allowed in order to reach T
_TOO_LONG = 3e5  # steps, for a motion that keeps quickening: many minutes
_HOPELESS = 1e9  # steps, at any pace


class DivergenceMonitor:
    """The time reached, and the loop's largest states so far, after every STRIDE steps."""

    def __init__(self, T: float, t: float, peaks: Array) -> None:
        self._T, self._times, self._peaks = T, [t], [peaks]

    def record(self, t: float, peaks: Array) -> None:
        """Raises if the run should be given up."""
        self._times.append(t)
        self._peaks.append(peaks)
        count, window = len(self._times) - 1, _RECORDS
        if count % 8:
            return
        while window <= count:
            self._check(window)
            window *= 2
        if (
            count > 2 * _RECORDS
            and (t - self._times[-2 * _RECORDS]) * _HOPELESS < (self._T - t) * 2 * _RECORDS * STRIDE
        ):
            raise self.stuck(t)

    def _check(self, window: int) -> None:
        """Look at the last `window` records, as three doublings of the steps since the first of them."""
        marks = [-1 - window + window * eighths // 8 for eighths in (1, 2, 4, 6, 8)]
        t1, t2, t4, t6, t8 = (self._times[mark] for mark in marks)
        if not (t1 < t2 < t4 and 0 < t8 - t6 < 0.9 * (t6 - t4)):
            return
        if min(self._growth(marks[1], marks[2]), self._growth(marks[2], -1)) < _GROWTH_A_DOUBLING:
            return
        ratio, doublings = max((t4 - t2) / (t2 - t1), (t8 - t4) / (t4 - t2)), (self._T - t8) / (t8 - t4)
        if ratio <= _EXPONENTIAL and doublings > _MOST_DOUBLINGS:
            raise DivergenceError(
                f"the loop diverges: near t = {t8:.4g} its state runs away, ever larger and ever faster, "
                "so it is unstable"
            )
        if _EXPONENTIAL < ratio <= _POLYNOMIAL and window >= 4 * _RECORDS:
            needed = window * STRIDE * (1 + doublings * (1 - 1 / ratio)) ** (1 / math.log2(ratio))
            if needed > _TOO_LONG:
                raise DesignError(
                    f"the run was given up at t = {t8:.4g}: its state keeps growing and its motion keeps quickening, "
                    f"as in a runaway, and reaching T would take some {needed:.0e} steps; a T of {2 * t8:.2g} shows it"
                )

    def _growth(self, first: int, last: int) -> float:
        before, after = self._peaks[first], self._peaks[last]
        return float(np.max(after[before > 0] / before[before > 0], initial=1.0))

    def stuck(self, t: float) -> DesignError:
        """The error for a run whose steps have shrunk to nothing. That alone is no divergence."""
        if len(self._times) > 4 and min(self._growth(-5, -3), self._growth(-3, -1)) > _GROWTH_A_DOUBLING:
            return escaped(t)
        return DesignError(
            f"the run cannot be integrated past t = {t:.6g}: the steps shrink to nothing, and the state is bounded. "
            "A block switches back and forth there, as a relay or SIGN does in a sliding mode, or its rate is not "
            "finite; smooth it, as tanh(x / 1e-3) does sign(x), or give it hysteresis or a sample time"
        )


def escaped(t: float) -> DivergenceError:
    return DivergenceError(f"the loop diverges: its state escapes near t = {t:.4g}, so it is unstable")

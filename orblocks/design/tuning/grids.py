"""The frequencies and the times at which the tuner looks at a loop. Both follow from the closed loop's poles."""

import numpy as np

from orblocks.hints import Array

_STEP = 0.13  # between two frequencies, relative to their size
_NEAR_A_POLE = 0.25  # the same, relative to the distance from a resonant pole
_RESONANT = 0.6  # the damping ratio under which that is the smaller step
_LEAST_WIDTH = 1e-6  # of a resonance, relative to its frequency
_BELOW_POLES, _ABOVE_POLES, _FAR_ABOVE_POLES = 30.0, 10.0, 2000.0
_FAR_STEP = 0.35  # from _ABOVE_POLES on
_DELAY_STEP, _DELAY_RADIANS = 0.6, 100.0  # the phase of the longest delay: between two frequencies, and at the last
_MOST_FREQUENCIES = 700  # with more, the steps near resonances grow
_TIME_RATIO = 1.1  # of one time to the one before
_LIFETIMES = 40.0  # of the slowest pole, which may become several times slower before the grid is made anew
_WIDEST_SPAN = 1e7  # of the last time to the first
_TIMES_TO_SETTLE = (40, 200)  # the least and the most up to the settling time; twice as many follow at that spacing
_SWING_STEP = 0.35  # between two of those, in radians of an oscillation that outlasts the settling time
_OUTLASTS = 7.0  # such an oscillation has no more time constants than this in the settling time


def tuning_frequencies(poles: Array, nyquist_frequency: float, delay: float) -> Array:
    """Increasing frequencies between which a cubic spline follows any response of the loop, to about 1e-4.

    Args:
        poles: Those of all the closed loops, in 1/s.
        nyquist_frequency: The last frequency of a sampled loop; infinite for a continuous one.
        delay: The longest delay.
    """
    speeds = np.abs(poles[poles != 0])
    speeds = speeds if speeds.size else np.array([nyquist_frequency])
    resonant = poles[(poles.imag > 0) & (np.abs(poles.real) < _RESONANT * np.abs(poles))]
    widths = np.maximum(np.abs(resonant.real), _LEAST_WIDTH * resonant.imag)
    last = nyquist_frequency if np.isfinite(nyquist_frequency) else _FAR_ABOVE_POLES * speeds.max()
    near, far = _NEAR_A_POLE, _ABOVE_POLES * speeds.max()
    while True:
        grid = [min(speeds.min(), last) / _BELOW_POLES]
        while grid[-1] < last:
            here = grid[-1]
            step = here * (_STEP if here < far else _FAR_STEP)
            step = min(step, near * np.hypot(here - resonant.imag, widths).min(initial=np.inf))
            if 0 < here * delay < _DELAY_RADIANS:
                step = min(step, _DELAY_STEP / delay)
            grid.append(here + step if here + 1.5 * step < last else last)
        if len(grid) <= _MOST_FREQUENCIES or near > 3 * _NEAR_A_POLE:
            return np.array(grid)
        near *= 1.5


def tuning_times(poles: Array, dt: float | None, settling_time: float | None, last: float = np.inf) -> Array:
    """Increasing times from 0 until the loop is at rest. They include the settling time, or the sample before it.

    Args:
        poles: Those of all the closed loops, in 1/s.
        dt: The sample time, or None.
        settling_time: The one that is asked for, or None.
        last: No later time is of interest.
    """
    end = min(_LIFETIMES / np.abs(poles.real).min(initial=np.inf), last)
    end = max(end, 3 * (settling_time or 0.0), 10 * (dt or 0.0))
    first = dt or max(0.2 / np.abs(poles).max(), end / _WIDEST_SPAN)
    times = np.append(0.0, first * _TIME_RATIO ** np.arange(np.log(end / first) / np.log(_TIME_RATIO) + 1))
    if settling_time is not None:
        swing = poles.imag[-poles.real * settling_time < _OUTLASTS].max(initial=0)
        count = int(np.clip(swing * settling_time / _SWING_STEP + 0.5, *_TIMES_TO_SETTLE))
        even = settling_time * (np.arange(1, 3 * count + 1) / count)
        times = np.concatenate([times[(times < even[0]) | (times > even[-1])], even])
    return np.unique(times if dt is None else dt * np.floor(times / dt + 1e-9))

"""Readings that no plant can have given, such as a sensor's error code or a dropout.

A reading is an outlier if it lies far from the running median, as in Hampel's filter (Pearson, "Outliers in Process
Modeling and Identification", IEEE TCST 10, 2002). It must be far beside the local steps of the signal, and beside its
whole range. So noise and fast dynamics are kept, and so is the kick with which an output may answer a step.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from orblocks.hints import Array

_MEDIAN_OF = 7  # rows, so up to three outliers may follow each other
_NEIGHBOURS = 25  # rows that count as near one, with itself in the middle
_LOCAL_STEPS = 10.0  # times the median step of the neighbours
_OF_THE_RANGE = 0.25


def outliers(y: Array, u: Array) -> Array:
    """A mask of the outliers among the readings y (rows,), of which some may be NaN. The inputs are u (rows, m)."""
    known = ~np.isnan(y)
    values, found = y[known], np.zeros(len(y), dtype=bool)
    median = median_filter(values, _MEDIAN_OF, mode="nearest")
    steps = np.abs(np.diff(values, prepend=values[0]))
    # A coarse sensor repeats its reading, and then moves by a whole count.
    resolution = steps[steps > 0].min(initial=np.inf)
    local = np.maximum(median_filter(steps, _NEIGHBOURS, mode="mirror"), resolution)
    far = np.abs(values - median) > np.maximum(_LOCAL_STEPS * local, _OF_THE_RANGE * np.ptp(median))
    found[known] = far
    return found & (not _follow_the_inputs(far, u[known]))


def _follow_the_inputs(spikes: Array, u: Array) -> bool:
    """Whether most large steps of an input have a spike near them, and most spikes have such a step."""
    moves = np.abs(np.diff(u, axis=0, prepend=u[:1]))
    for jumps in (moves > _OF_THE_RANGE * np.ptp(u, axis=0)).T:
        if jumps.any() and spikes.any():
            answered = maximum_filter1d(spikes, _NEIGHBOURS)[jumps].mean()
            caused = maximum_filter1d(moves.any(axis=1), _NEIGHBOURS)[spikes].mean()
            if min(answered, caused) > 0.5:
                return True
    return False

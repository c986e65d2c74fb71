"""Settling time and overshoot from samples: quick and rough, to rank candidates by."""

import numpy as np

from orblocks.analysis.response import SETTLING_BAND
from orblocks.hints import Array

_BAND = 0.9 * SETTLING_BAND  # a little inside it, for what the samples miss


def transient(t: Array, e: Array) -> tuple[Array, Array]:
    """(settling time, overshoot) of each response in a stack of (time, output)."""
    size = np.sqrt((e**2).sum(axis=2))
    excess = size - _BAND * size.max(axis=1, keepdims=True)
    last = np.minimum(len(t) - 1 - (excess[:, ::-1] > 0).argmax(axis=1), len(t) - 2)
    before, after = excess[np.arange(len(e)), last], np.minimum(excess[np.arange(len(e)), last + 1], 0.0)
    settling = t[last] + (t[last + 1] - t[last]) * np.divide(before, before - after, where=before > 0, out=0 * before)
    start = np.where(np.abs(e[:, :1]) > 1e-9 * np.abs(e).max(axis=1, keepdims=True), e[:, :1], np.inf)
    return np.where(size.any(axis=1), settling, 0.0), (-e / start).max(axis=(1, 2))

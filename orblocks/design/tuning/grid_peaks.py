"""The peaks of a response that is known on a grid, with their gradients.

A peak lies between the points of the grid. It is taken from the parabola through the largest sample and its two
neighbours. Near a pole of a frequency response, it is 1 / gain² that follows a parabola, and not the gain itself.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orblocks.hints import Array

_BAND = 5  # neighbouring frequencies or times, of which the optimiser is told only the worst
_MOST_RISE = 1.15  # of a peak between two frequencies, over the gain at the nearer one
_NEGLIGIBLE_GAIN = 1e-20  # of the largest one; it stands for a gain of zero

SampleGradient = Callable[[Array, Array], Array]
"""It gives the gradients of some samples, from their rows and their columns."""


@dataclass(frozen=True, eq=False)
class Figure:
    """A figure is the largest of its `values`. `gradient(indices)` has a row for each, by the entries of T."""

    values: Array
    gradient: Callable[[Array], Array]


def peaks(samples: Array, gradient: SampleGradient, smooth: bool | Array = True) -> Figure:
    """The figure whose values are the largest of each `_BAND` neighbours.

    Args:
        samples: A row for each plant, over frequency or over time.
        gradient: It gives the gradients of the samples.
        smooth: Whether a parabola shows what lies between the samples: for all the columns, or for each.
    """
    rows, count = samples.shape
    padded = np.full((rows, -(-count // _BAND) * _BAND), -np.inf)
    padded[:, :count] = samples
    columns = (padded.reshape(rows, -1, _BAND).argmax(axis=2) + np.arange(0, count, _BAND)).ravel()
    plants = np.repeat(np.arange(rows), len(columns) // rows)
    around = np.column_stack([np.maximum(columns - 1, 0), columns, np.minimum(columns + 1, count - 1)])
    three = samples[plants[:, None], around]
    rise, fall = three[:, 1] - three[:, 0], three[:, 1] - three[:, 2]
    top = np.broadcast_to(smooth, count)[columns] & (rise > 0) & (fall > 0)
    x = np.divide(rise - fall, 2 * (rise + fall), out=np.zeros(len(top)), where=top)
    weights = np.column_stack([x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2])

    def gradients(indices: Array) -> Array:
        which, place = np.nonzero(weights[indices])
        at = indices[which]
        parts = weights[at, place, None] * gradient(plants[at], around[at, place])
        return np.add.reduceat(parts, np.searchsorted(which, np.arange(len(indices))))

    return Figure((weights * three).sum(axis=1), gradients)


def peaks_of_gain(gains: Array, gradient: SampleGradient, smooth: Array) -> Figure:
    """`peaks` for gains over frequency. A parabola through the gains would fall 1 % short of a delay's ripple."""
    gains = np.maximum(gains, _NEGLIGIBLE_GAIN * gains.max() + _NEGLIGIBLE_GAIN**3)
    inverse = peaks(-(gains**-2), lambda *at: 2 * gains[at][:, None] ** -3 * gradient(*at), smooth)
    most = _MOST_RISE * _largest_of_each_band(gains)
    values = np.maximum(-inverse.values, most**-2) ** -0.5

    def gradients(indices: Array) -> Array:
        rows = values[indices, None] ** 3 / 2 * inverse.gradient(indices)
        capped = -inverse.values[indices] < most[indices] ** -2
        if capped.any():
            rows[capped] = _MOST_RISE * peaks(gains, gradient, smooth=False).gradient(indices[capped])
        return np.asarray(rows)

    return Figure(values, gradients)


def _largest_of_each_band(samples: Array) -> Array:
    return np.maximum.reduceat(samples, np.arange(0, samples.shape[1], _BAND), axis=1).ravel()


def joined(parts: list[Figure]) -> Figure:
    """The largest of several figures that have equally many values."""
    size = len(parts[0].values)

    def gradient(indices: Array) -> Array:  # the indices are in increasing order
        chosen = [(part, indices[indices // size == i] % size) for i, part in enumerate(parts)]
        return np.vstack([part.gradient(own) for part, own in chosen if own.size])

    return Figure(np.concatenate([part.values for part in parts]), gradient)

"""Gains that vary with time, made cheap to evaluate."""

from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev

from orblocks.hints import Array

_ORDERS = np.arange(17)
_NODES = chebyshev.chebpts1(len(_ORDERS))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDERS[-1]))
_SERIES_TOLERANCE = 1e-11  # the last terms of a series, against the largest gain on the same state
_MOST_SERIES = 400  # gains that need more are rough with rounding, and are then computed at every call


class VaryingGains(Protocol):
    """A function that gives the gains K and L at each time up to a horizon."""

    @property
    def horizon(self) -> float: ...
    def __call__(self, t: float) -> tuple[Array, Array]: ...


class Tabulated:
    """t -> [-K L] up to the horizon, by Chebyshev series on panels that are halved as a run comes to them.

    The gains themselves cost matrix exponentials. A series is a sum of true gains, so it decouples as they do.
    """

    def __init__(self, gains: VaryingGains) -> None:
        self._gains, self._panels = gains, dict[tuple[float, float], Array | None]()
        self.horizon = gains.horizon

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return self._exact(0.0).shape

    def _exact(self, t: float) -> Array:
        K, L = self._gains(t)
        return np.hstack([-K, L])

    def __call__(self, t: float) -> Array:
        half = self.horizon / 2
        t, middle = min(max(t, 0.0), 2 * half), half
        while (middle, half) in self._panels or self._fit(middle, half):
            if (series := self._panels[middle, half]) is not None:
                angle = np.arccos(min(max((t - middle) / half, -1.0), 1.0))
                return np.cos(_ORDERS * angle).dot(series).reshape(self._shape)
            half /= 2
            middle += half if t > middle else -half
        return self._exact(t)

    def _fit(self, middle: float, half: float) -> bool:
        """Note the panel's series, or None if it must be halved. False if there is no room for another."""
        if len(self._panels) >= _MOST_SERIES:
            return False
        values = np.array([self._exact(middle + half * node) for node in _NODES])
        series = np.tensordot(_TO_SERIES, values, axes=1)
        # The gains change fastest at the horizon, in a layer that may lie beyond the last node.
        miss = np.abs(series.sum(axis=0) - self._exact(min(middle + half, self.horizon)))
        error = np.maximum(np.abs(series[-2:]).max(axis=0), miss / len(_ORDERS))
        sizes = np.abs(values).max(axis=(0, 1))
        resolved = (error <= _SERIES_TOLERANCE * sizes + 1e-14 * sizes.max()).all()
        self._panels[middle, half] = series.reshape(len(_ORDERS), -1) if resolved else None
        return True

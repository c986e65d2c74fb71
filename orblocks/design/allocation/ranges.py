"""The measure of an input's peak, for limits that may be unequal, one-sided or absent.

The peak of u is the least alpha such that::

    origin + alpha (lower - origin) <= u <= origin + alpha (upper - origin)

The origin is the point of the range nearest to zero, so that for the limits ±l the peak is |u| / l. Each finite side
of a range is one row of the inequality `sides @ (u - origin) <= alpha`. A side on which the origin itself lies, such as
the zero of a thruster, cannot be scaled by alpha. Its row is a hard constraint, `sides @ (u - origin) <= 0`.
"""

from dataclasses import dataclass

import numpy as np

from orblocks.hints import Array
from orblocks.problem.limits import Limits

# A side that is nearer to zero than this fraction of the other side is hard. Dividing by it would magnify rounding.
_HARD_SIDE = 1e-4
# A hard side may be passed by this fraction of the input's range. The program keeps to it ten times more closely.
_HARD_SIDE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Ranges:
    """The ranges of m inputs, as the rows `sides` (r x m) of an inequality. `hard` marks the hard constraints."""

    origin: Array
    widths: Array
    """The unit of each input: the distance from its origin to its further limit."""
    sides: Array
    hard: Array
    relative: bool
    """Whether the peak is relative to the limits. If no range has a width, each open side counts as 1 away."""

    @classmethod
    def of(cls, limits: Limits | None, authority: Array) -> "Ranges":
        """Turn limits into rows.

        Args:
            limits: The inputs' limits, if any.
            authority: For each input, a size that has the same effect on the plant as the others'. An input without
                a range gets its width from it.
        """
        m = len(authority)
        bounds = np.outer([-1, 1], np.full(m, np.inf)) if limits is None else np.array([limits.lower, limits.upper])
        origin = np.clip(0.0, bounds[0], bounds[1])
        distance = np.abs(bounds - origin)
        # Row 0 holds the lower sides and row 1 the upper ones, so [::-1] is the opposite side.
        near = np.isfinite(distance[::-1]) & (distance < _HARD_SIDE * distance[::-1])
        origin = np.select(list(near), list(bounds), origin)
        distance = np.abs(bounds - origin)
        widths = np.where(np.isfinite(distance), distance, 0.0).max(axis=0)
        known = widths > 0
        relative = bool(known.any())
        if relative:
            typical = np.exp(np.log(widths[known] / authority[known]).mean())
            widths = np.where(known, widths, typical * authority)
        else:
            distance, widths = np.minimum(distance, 1.0), np.ones(m)
        side, row = np.nonzero(np.isfinite(distance))
        distance = distance[side, row]
        signs, units = 2 * side - 1, np.where(distance > 0, distance, widths[row])
        sides = np.eye(m)[row] * (signs / units)[:, None]
        return cls(origin, widths, sides, distance == 0, relative)

    @property
    def offsets(self) -> Array:
        """Each row's value at u = 0."""
        return -self.sides @ self.origin

    def peak(self, maxima: Array) -> float:
        """Return the peak, given each row's maximum. Past a hard side it is at least 1 plus the excess."""
        inside, excess = self._usage(maxima)
        return max(inside, self.relative + excess) if excess else inside

    def within(self, maxima: Array) -> bool:
        """Return whether the inputs keep to their limits, given each row's maximum."""
        inside, excess = self._usage(maxima)
        return not excess and (inside <= 1 or not self.relative)

    def _usage(self, maxima: Array) -> tuple[float, float]:
        """Return the least alpha of the other rows, and how far the hard sides are passed."""
        inside = float(maxima[~self.hard].max(initial=0))
        excess = float(maxima[self.hard].max(initial=0))
        return inside, excess if excess > _HARD_SIDE_TOLERANCE * max(inside, self.relative) else 0.0

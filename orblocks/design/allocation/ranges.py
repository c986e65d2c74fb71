"""How much of its limits an input uses."""

from dataclasses import dataclass

import numpy as np

from orblocks.hints import Array
from orblocks.problem.limits import Limits

_WALL = 1e-4  # a side with less than this share of the other's room has none: dividing by it would magnify rounding
_ON_THE_WALL = 1e-6  # of the input's range; the program keeps its walls ten times closer


@dataclass(frozen=True, eq=False)
class Ranges:
    """The peak of u is the least alpha with  origin + alpha (lower - origin) <= u <= origin + alpha (upper - origin).

    The origin is the point of the range nearest to zero, so that for limits ±l the peak is |u| / l. Each finite side
    is a row of `sides @ (u - origin) <= alpha`. A side on which the origin lies is a wall: its row is `<= 0`.
    """

    origin: Array
    widths: Array
    """The unit of each input: its room on the wider side."""
    sides: Array
    walls: Array
    relative: bool
    """False where no side has finite room. Each open side then counts as 1 away, and the peak is in u's units."""

    @classmethod
    def of(cls, limits: Limits | None, authority: Array) -> "Ranges":
        """`authority` holds inputs of equal effect, from which one without a range gets its unit."""
        m = len(authority)
        bounds = np.outer([-1, 1], np.full(m, np.inf)) if limits is None else np.array([limits.lower, limits.upper])
        origin = np.clip(0.0, bounds[0], bounds[1])
        room = np.abs(bounds - origin)
        near = np.isfinite(room[::-1]) & (room < _WALL * room[::-1])
        origin = np.select(list(near), list(bounds), origin)
        room = np.abs(bounds - origin)
        widths = np.where(np.isfinite(room), room, 0.0).max(axis=0)
        if relative := bool(widths.any()):
            known = widths > 0
            widths = np.where(known, widths, authority * np.exp(np.log(widths[known] / authority[known]).mean()))
        else:
            room, widths = np.minimum(room, 1.0), np.ones(m)
        side, row = np.nonzero(np.isfinite(room))
        room = room[side, row]
        sides = np.eye(m)[row] * ((2 * side - 1) / np.where(room > 0, room, widths[row]))[:, None]
        return cls(origin, widths, sides, room == 0, relative)

    @property
    def offsets(self) -> Array:
        """Each row's value at u = 0."""
        return -self.sides @ self.origin

    def peak(self, tops: Array) -> float:
        """From the largest value of each row. Past a wall it is 1 plus the excess: over 1 always means outside."""
        inside, excess = self._used(tops)
        return max(inside, self.relative + excess) if excess else inside

    def within(self, tops: Array) -> bool:
        """Whether the inputs keep to their limits."""
        inside, excess = self._used(tops)
        return not excess and (inside <= 1 or not self.relative)

    def _used(self, tops: Array) -> tuple[float, float]:
        """(the share of the room, the excess at the walls)."""
        inside, excess = (float(tops[rows].max(initial=0)) for rows in (~self.walls, self.walls))
        return inside, excess * (excess > _ON_THE_WALL * max(inside, self.relative))

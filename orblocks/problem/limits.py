"""The range of each actuator."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from orblocks.arrays import as_array, frozen
from orblocks.errors import ModelError, counted
from orblocks.hints import Array, VectorLike


@dataclass(frozen=True, eq=False, repr=False)
class Limits:
    """lower <= u <= upper. A side without a limit is infinite. In a Problem each has an entry for each input."""

    lower: Array
    upper: Array

    def __post_init__(self) -> None:
        frozen(self.lower)
        frozen(self.upper)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Limits)
            and np.array_equal(self.lower, other.lower)
            and np.array_equal(self.upper, other.upper)
        )

    def __hash__(self) -> int:
        return hash((*self.lower, *self.upper))

    def __reduce__(self) -> tuple[object, ...]:
        return Limits, (self.lower, self.upper)

    def __str__(self) -> str:
        pairs = zip(self.lower, self.upper, strict=True)
        ranges = [f"±{high:.5g}" if low == -high else f"{low:.5g} to {high:.5g}" for low, high in pairs]
        return ranges[0] if len(set(ranges)) == 1 else ", ".join(ranges)

    def __repr__(self) -> str:
        return f"between({self.lower.tolist()}, {self.upper.tolist()})"


LimitsLike: TypeAlias = VectorLike | Limits
"""The largest size of every input, or of each; or `between(lower, upper)`."""


def between(lower: VectorLike | None, upper: VectorLike | None) -> Limits:
    """Limits that differ on the two sides, for `limits=`: lower <= u <= upper.

    Args:
        lower: A number, or one for each input. None or -inf is no limit.
        upper: Likewise; None or inf is no limit.
    """
    low = _side("the lower limit", lower, -np.inf)
    high = _side("the upper limit", upper, np.inf)
    if 1 not in (len(low), len(high)) and len(low) != len(high):
        raise ModelError(f"there are {len(low)} lower limits, but {len(high)} upper ones")
    low, high = (side.copy() for side in np.broadcast_arrays(low, high))
    if (wrong := np.flatnonzero(low >= high)).size:
        raise ModelError(
            f"a lower limit must be below its upper limit, but {low[wrong[0]]:g} is not below {high[wrong[0]]:g}"
        )
    return Limits(low, high)


def as_limits(limits: LimitsLike | None, m: int) -> Limits | None:
    """The limits of m inputs; None where no input has any."""
    if limits is None:
        return None
    two_sided = "for a range, write limits=between(lower, upper)"
    if not isinstance(limits, Limits):
        sizes = _side("limits", limits, np.inf)
        if (sizes <= 0).any():
            raise ModelError(f"limits must be positive, but has {sizes.min():g}; {two_sided}")
        limits = Limits(-sizes, sizes)
    if len(limits.lower) not in (1, m):
        raise ModelError(f"limits has {len(limits.lower)} entries for {counted(m, 'input')}; {two_sided}")
    if np.isinf(limits.lower).all() and np.isinf(limits.upper).all():
        return None
    return between(np.resize(limits.lower, m), np.resize(limits.upper, m))


def as_rate_limits(limits: LimitsLike | None, m: int) -> Limits | None:
    """The limits of the slopes of m inputs; None where no input has any."""
    try:
        found = as_limits(limits, m)
    except ModelError as error:
        raise ModelError(f"in rate_limits, {error}") from None
    if found is not None and ((found.lower >= 0) | (found.upper <= 0)).any():
        raise ModelError(f"rate_limits must let each input rise and fall, but are {found}")
    return found


def _side(name: str, value: object, infinity: float) -> Array:
    if isinstance(value, list | tuple):
        value = [infinity if entry is None else entry for entry in value]
    array = as_array(name, infinity if value is None else value, allow_infinite=True)
    if not array.size or sum(size > 1 for size in array.shape) > 1:
        raise ModelError(
            f"{name} must be a number, or one for each input, but is of shape {array.shape}; "
            "for a range, write limits=between(lower, upper)"
        )
    return array.ravel()

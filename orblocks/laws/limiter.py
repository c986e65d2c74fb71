"""From a controller's command c to an input u that its actuators can follow.

    target = clip(c, lower, upper)
    u      = previous + clip(target - previous, the change that the rate limits allow in one step)

With spare inputs, an allocator takes the place of each clip: the inputs that have room make up for the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.active_set import ActiveSetAllocator
from orblocks.problem.limits import Limits

Clip = Callable[[Array, Limits], Array]
Allocate = Callable[[Array, ActiveSetAllocator], Array]


def _clip(values: Array, limits: Limits) -> Array:
    return np.minimum(np.maximum(values, limits.lower), limits.upper)


def _allocate(values: Array, allocator: ActiveSetAllocator) -> Array:
    return allocator(values)


@dataclass(frozen=True, eq=False)
class Limiter:
    """The limits of m inputs.

    Attributes:
        limits: Those of u.
        increments: Those of its change in one step, or None.
        effect: A matrix with m columns, where the inputs are to keep effect @ u as near to effect @ c as they can.
    """

    limits: Limits
    increments: Limits | None = None
    effect: Array | None = None

    @cached_property
    def _allocators(self) -> list[ActiveSetAllocator]:
        assert self.effect is not None
        return [ActiveSetAllocator(self.effect, box.lower, box.upper) for box in (self.limits, self.increments) if box]

    def __call__(self, c: Array, previous: Array, clip: Clip = _clip, allocate: Allocate = _allocate) -> Array:
        """The input for a command. A block passes its own `clip` and `allocate`, which can be stepped exactly."""
        target = clip(c, self.limits) if self.effect is None else allocate(c, self._allocators[0])
        if self.increments is None:
            return target
        if self.effect is None:
            return previous + clip(target - previous, self.increments)
        return clip(previous + allocate(target - previous, self._allocators[1]), self.limits)

    @property
    def at_rest(self) -> Array:
        """The input before the first command: zero, or the limit nearest to it."""
        return _clip(np.zeros(len(self.limits.lower)), self.limits)

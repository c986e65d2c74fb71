"""Exact samples of z' = A z."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.similarity import balance_square

_BLOCK = 1024  # samples advanced by one matrix product; a power of two
_FEW_STEPS = 4  # steps, over which a state has no time to swell
_MOST_SQUARING_LOSS = 100.0  # two digits may be lost in one squaring
_MOST_CACHED_TRANSITIONS = 64  # durations: the powers of two of a few step sizes


def augment(A: Array, P: Array, S: Array) -> Array:
    """The one matrix of x' = A x + P w and w' = S w, with x first."""
    return np.block([[A, P], [np.zeros((len(S), len(A))), S]])


class StateTransition:
    """The transition matrices of one A, each computed once."""

    def __init__(self, A: Array) -> None:
        self._A, self._scale = balance_square(A)
        self._known: dict[float, Array] = {}

    def transition(self, duration: float) -> Array:
        """exp(A duration)."""
        if duration not in self._known:
            if len(self._known) >= _MOST_CACHED_TRANSITIONS:
                self._known.clear()
            d = self._scale
            self._known[duration] = scipy.linalg.expm(self._A * duration) * d[:, None] / d
        return self._known[duration]

    def blocks(self, z: Array, dt: float, count: int) -> Iterator[Array]:
        """The rows z(0), z(dt), ..., `count` in all, a block at a time."""
        block = np.empty((min(count, _BLOCK), len(z)))
        block[0] = z
        filled = 1
        while filled < len(block):
            more = min(filled, len(block) - filled)
            block[filled : filled + more] = block[:more] @ self._power(dt, filled).T
            filled += more
        yield block
        for done in range(_BLOCK, count, _BLOCK):
            block = block[: count - done] @ self._power(dt, _BLOCK).T
            yield block

    def samples(self, z: Array, dt: float, count: int) -> Array:
        """The same rows in one array."""
        return np.concatenate(list(self.blocks(z, dt, count)))

    def _power(self, dt: float, k: int) -> Array:
        """The transition over k steps, for a power of two.

        Squaring loses digits where its terms cancel, as under high gain. The second half is then taken in
        short steps, over which the state has no time to swell.
        """
        if k > 1 and k * dt not in self._known:
            half = self._power(dt, k // 2)
            whole = half @ half
            if k > 2 * _FEW_STEPS and self._cancels(half, whole):
                whole, short = half, self._power(dt, _FEW_STEPS)
                for _ in range(k // 2 // _FEW_STEPS):
                    whole = short @ whole
            self._known[k * dt] = whole
        return self.transition(k * dt)

    def _cancels(self, half: Array, whole: Array) -> bool:
        units = self._scale / self._scale[:, None]
        return bool(np.abs(half * units).max() ** 2 > _MOST_SQUARING_LOSS * max(np.abs(whole * units).max(), 1.0))

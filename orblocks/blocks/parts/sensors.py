"""The small blocks that `closed_loop` puts around plant and controller."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from bdsim.components import ContinuousBlock, FunctionBlock

from orblocks.arrays import as_nonnegative, as_positive
from orblocks.blocks.parts.equations import Equations, Jumping, Phase, Role
from orblocks.hints import Array

# A run holds between this few draws, or the noise would be an offset, and this many, or it would be all the work.
_FEWEST_DRAWS, _MOST_DRAWS = 100, 20_000


class Reference(Equations, FunctionBlock):
    """r = R w."""

    inlabels = ("w",)
    outlabels = ("r",)
    linear = True
    R: Array

    def __init__(self, R: Array, **blockargs: object) -> None:
        super().__init__(**blockargs)
        self.hold(R=R)

    def widths(self) -> tuple[int, ...]:
        return (self.R.shape[1],)

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [self.R @ inputs[0]]


class NoisySensor(Jumping, ContinuousBlock):
    """reading = true + sigma n, where n is standard normal and drawn anew every `interval`.

    Each entry has the stream of draws of its number in `channels`, so two blocks can read the same sensor.
    An `interval` that is not set is the `natural` one, moved by powers of ten until it suits the run's length.
    """

    inlabels = ("true",)
    outlabels = ("reading",)
    linear = True
    role = Role.NOISE
    phase = Phase.SAMPLE

    def __init__(self, channels: Sequence[int], sigma: float, natural: float, **blockargs: object) -> None:
        super().__init__(x0=np.zeros(len(channels)), feedthrough=True, **blockargs)
        self.channels, self.natural = channels, natural
        self.sigma, self.seed = sigma, 0
        self.interval: float | None = None
        self.add_param("sigma", when="setup", validate=partial(as_nonnegative, "sigma"))
        self.add_param("seed", when="setup")
        self.add_param("interval", when="setup", coerce=False, validate=partial(as_positive, "interval"))
        self.plan(_FEWEST_DRAWS * natural)

    def plan(self, T: float) -> None:
        decades = np.log10(T / self.natural / np.array([_MOST_DRAWS, _FEWEST_DRAWS])).round(9)
        interval = self.interval or self.natural * 10.0 ** np.clip(0, np.ceil(decades[0]), np.floor(decades[1]))
        self.schedule(np.array([interval]), float(interval))
        self._draws = np.zeros((0, self.nstates))

    def _drawn(self, k: Array) -> Array:
        if len(self._draws) <= k.max():
            streams = (np.random.default_rng([abs(int(self.seed)), channel]) for channel in self.channels)
            self._draws = np.column_stack([stream.standard_normal(2 * k.max() + 1) for stream in streams])
        return self._draws[k]

    def getstate0(self) -> Array:
        self._draws = self._draws[:0]  # the seed may have changed
        return self._drawn(np.zeros(1, dtype=int))[0]

    def widths(self) -> tuple[int, ...]:
        return (self.nstates,)

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [inputs[0] + self.sigma * x]

    def jump_map(self, x: Array, inputs: list[Array]) -> Array:
        return np.zeros_like(x)

    def kicks(self, j: Array) -> Array:
        return self._drawn(j + 1)

"""The feedforward of a design for a table."""

from collections.abc import Sequence

import numpy as np
from bdsim.components import ContinuousBlock

from orblocks.blocks.parts.playback import Playback
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array


class PlannedMove(Playback, ContinuousBlock):  # bdsim finds a block by the name of that base
    """What a design's feedforward gives for its problem's table: the readings that it expects, and then the input."""

    nin = 0
    nout = 1
    outlabels = ("plan",)
    linear = True

    def __init__(self, design: Design | None = None, **blockargs: object) -> None:
        """Made from a design of design_regulator, for a reference that holds a table."""
        if not isinstance(design, Design) or design.feedforward is None:
            raise ModelError(f"PlannedMove needs a design with a feedforward for a table, not {design!r:.60}")
        self._feedforward, self._problem = design.feedforward, design.problem
        self._continuous = design.control_law.dt is None
        super().__init__(self._feedforward.width, int(self._continuous), self._feedforward.dt, **blockargs)

    def derivatives(self, count: int) -> Sequence[Array]:
        plan = self._feedforward.plan(self._problem, count + 1)
        if not self._continuous:
            return [plan[:-1]]
        slopes = np.diff(plan, axis=0) / self._feedforward.dt
        slopes[:, -self._problem.m :] = 0.0  # the input is held
        return [plan[:-1], slopes]

"""The feedforward of a design for a table."""

from collections.abc import Sequence

from bdsim.components import ContinuousBlock

from orblocks.blocks.parts.playback import Playback
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.laws.feedforward import FeedforwardLaw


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
        self._law, self._problem = FeedforwardLaw(design.control_law.core, design.feedforward), design.problem
        self._degree = int(self._law.dt is None)
        super().__init__(design.feedforward.width, self._degree, design.feedforward.dt, **blockargs)

    def derivatives(self, count: int) -> Sequence[Array]:
        plan = self._law.feedforward.plan(self._problem, count + 1)
        return [plan[:-1], self._law.slopes(plan)][: self._degree + 1]

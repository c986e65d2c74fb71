"""The outputs of our subsystems, made so that they behave in plain bdsim as those of a single block do."""

from collections.abc import Sequence

from bdsim.blockdiagram import BlockDiagram
from bdsim.blocks.connections import OutPort
from bdsim.blocks.sinks import Null

from orblocks.hints import Block


class Outputs(OutPort):
    """The port block of a subsystem whose outputs are those of `parts`. It wires itself into `inner`."""

    def __init__(self, parts: Sequence[Block], inner: BlockDiagram) -> None:
        super().__init__(len(parts), bd=inner, type="outport")
        self._parts = list(parts)
        # bdsim reports an output that nothing reads by the name of the inner block, which the user cannot wire.
        unread = Null(len(parts), name="unread", bd=inner)
        for port, part in enumerate(parts):
            inner.connect(part[0], self[port], unread[port])

    def outport_value(self, port: int) -> object:
        """bdsim points a plug that was wired to this block, and then takes the block out. The plug may be watched."""
        return self._parts[port].outport_value(0)

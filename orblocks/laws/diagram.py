"""How a design adds blocks to a diagram, without importing bdsim."""

from collections.abc import Callable, Sequence

from orblocks.errors import ModelError
from orblocks.hints import Block, Diagram


def factory(bd: Diagram, block_type: str) -> Callable[..., Block]:
    """The method of the diagram `bd` that makes a block of this type. Going by name keeps bdsim out of the import."""
    if not hasattr(bd, block_type):
        raise ModelError(
            f"this diagram does not know the block {block_type}; make it with orblocks.simulator().blockdiagram()"
        )
    return getattr(bd, block_type)


def scheduled_block(bd: Diagram, name: str, add: Callable[[Diagram], tuple[Block, Block]]) -> Block:
    """A subsystem from x and w to u, of the HybridAllocator and the RegulatorFF that `add` puts into it."""
    inner = bd.runtime.blockdiagram()
    ports = inner.INPORT(2)
    allocator, law = add(inner)
    inner.connect(ports[0], law.x)
    inner.connect(ports[1], law.w, allocator.w)
    inner.connect(allocator.theta, law.theta)
    inner.connect(law.u, inner.OUTPORT(1))
    return subsystem(bd, inner, name, ("x", "w"))


def subsystem(bd: Diagram, inner: Diagram, name: str, inputs: Sequence[str]) -> Block:
    """Add the diagram `inner` to `bd` as one block, with the named inputs and the output u."""
    block = bd.SUBSYSTEM(inner, name=name)
    block.inport_names(inputs)
    block.outport_names(("u",))
    return block

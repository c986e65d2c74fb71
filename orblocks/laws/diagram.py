"""How a design adds blocks to a diagram, without importing bdsim."""

from collections.abc import Callable, Sequence

import numpy as np

from orblocks.errors import ModelError
from orblocks.hints import Block, Diagram
from orblocks.laws.linear import Controller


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


def early_block(
    bd: Diagram, name: str, controller: Controller, add: Callable[[Diagram, str, int], Block] | None = None
) -> Block:
    """A sampled controller whose u[k] is out before it reads, as a discrete plant with feedthrough needs it.

    One sample of its latency is a unit delay, which is a discrete Plant and so steps together with the real one.
    ``add(diagram, name, latency)`` makes the block of the law, where that is more than the linear controller.
    """
    inner, unit = bd.runtime.blockdiagram(), np.eye(len(controller.C))
    if add is None:
        law = factory(inner, "SAMPLEDCONTROLLER")(controller, latency=controller.latency - 1, name="law")
    else:
        law = add(inner, "law", controller.latency - 1)
    inputs = [law.inport_name(port) for port in range(law.nin)]
    ports = inner.INPORT(len(inputs))
    at_rest = None if controller.limited is None else np.clip(0.0, controller.limited.lower, controller.limited.upper)
    delay = inner.PLANT(A=0 * unit, B=unit, C=unit, x0=at_rest, dt=controller.dt, name="latency")
    for port in range(len(inputs)):
        inner.connect(ports[port], law[port])
    inner.connect(law[0], delay.u, delay.w)  # w is ignored
    inner.connect(delay.e, inner.OUTPORT(1))
    return subsystem(bd, inner, name, inputs)


def planned_block(bd: Diagram, name: str, design: object, controller: Controller, early: bool) -> Block:
    """A subsystem in which the design's PlannedMove feeds the controller's last input. `early` is as above."""
    inner, inputs = bd.runtime.blockdiagram(), controller.inputs[:-1]
    ports, plan = inner.INPORT(len(inputs)), factory(inner, "PLANNEDMOVE")(design, name="feedforward")
    if early:
        law = early_block(inner, "feedback", controller)
    else:
        law = factory(inner, "SAMPLEDCONTROLLER" if controller.dt else "LINEARCONTROLLER")(controller, name="feedback")
    for port in range(len(inputs)):
        inner.connect(ports[port], law[port])
    inner.connect(plan[0], law[len(inputs)])
    inner.connect(law[0], inner.OUTPORT(1))
    return subsystem(bd, inner, name, inputs)


def subsystem(bd: Diagram, inner: Diagram, name: str, inputs: Sequence[str]) -> Block:
    """Add the diagram `inner` to `bd` as one block, with the named inputs and the output u."""
    block = bd.SUBSYSTEM(inner, name=name)
    block.inport_names(inputs)
    block.outport_names(("u",))
    return block

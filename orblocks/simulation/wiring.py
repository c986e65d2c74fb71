"""The simulator, and the standard closed loop."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

from bdsim import BDSim
from bdsim.components import Block

from orblocks.blocks._equations import Equations
from orblocks.blocks.exosystem import Exosystem
from orblocks.blocks.plant import Plant
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.problem import Problem
from orblocks.simulation import bdsim_internals


def simulator() -> Any:
    """A quiet, headless BDSim that knows the blocks of orblocks and leaves sys.argv alone."""
    sim = BDSim(banner=False, load=False, sysargs=False, graphics=False, progress=False, quiet=True, hold=False)
    bdsim_internals.register_blocks(sim)
    return sim


@contextlib.contextmanager
def plain_errors(silent: bool = False) -> Iterator[None]:
    """Raise a block's own ModelError in place of bdsim's "Fatal failure"; if `silent`, mute its chatter too."""
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said) if silent else contextlib.nullcontext():
            yield
    except RuntimeError as error:
        if isinstance(error.__cause__, ModelError):
            raise error.__cause__ from None
        if "changed signature" in str(error.__cause__):
            raise ModelError(
                f"a block's {error.__cause__}; bdsim wants one type throughout a run, so write its parameters "
                "as floats, as in CLIP(-2.0, 2.0)"
            ) from None
        if str(error) != "could not compile system":
            raise
        lines = [line.strip() for line in said.getvalue().splitlines() if "INFORMATION" not in line]
        reason = " ".join(filter(None, lines)).replace("ERROR: ", "")
        if "cycle found" in reason:
            reason = f"an algebraic loop, as where plant and controller both have feedthrough; {reason}"
        raise ModelError(f"the diagram does not compile: {reason}") from None


def compile_diagram(bd: Any) -> None:
    """Compile without remarks on loose outputs, and check the width of every wire into our blocks."""
    with plain_errors(silent=True):
        bd.compile()
    for block in bd.blocklist:
        if isinstance(block, Equations):
            block.read(block.inport_values)


def closed_loop(problem: Problem, design: Any, *, sim: Any = None) -> Any:
    """A compiled diagram of the blocks `exosystem`, `plant` and `controller`.

    `design` is a design, or your own block, or a function that adds one to the diagram that it is given
    and returns it. The block's inputs are wired by their names, out of x, w, y and e, and its output is u.
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"closed_loop takes a Problem first and the design second, but got {type(problem).__name__}")
    if sim is None:
        sim = simulator()
    else:
        bdsim_internals.register_blocks(sim)
    bd = sim.blockdiagram()
    exosystem, plant = Exosystem(problem, name="exosystem", bd=bd), Plant(problem, name="plant", bd=bd)
    controller = _add_controller(bd, design)
    outputs = [controller.outport_name(i) for i in range(controller.nout)]
    if "u" not in outputs and len(outputs) != 1:
        raise ModelError(f"the controller needs an output named u, but has {outputs}; set its outlabels")
    u = controller[outputs.index("u") if "u" in outputs else 0]
    bd.connect(u, plant.u)
    bd.connect(exosystem.w, plant.w)
    sources = {"x": plant.x, "w": exosystem.w, "y": plant.y, "e": plant.e, "u": u}
    wired = {(wire.end.block, wire.end.port) for wire in bd.wirelist}
    for block in bd.blocklist:
        for port in range(block.nin):
            if (block, port) not in wired:
                name = block.inport_name(port)
                if name not in sources:
                    raise ModelError(
                        f"block '{block.name}' has the input {name!r}, which closed_loop cannot wire; "
                        "name its inputs x, w, y or e (inlabels, or inames=)"
                    )
                bd.connect(sources[name], block[port])
    compile_diagram(bd)
    return bd


def _add_controller(bd: Any, design: Any) -> Any:
    if isinstance(design, Design):
        return design.block(bd)
    if isinstance(design, Block):
        block = bdsim_internals.loose_copy(design) if bdsim_internals.is_placed(design) else design
    elif isinstance(design, type) and issubclass(design, Block):
        block = design()
    elif callable(design) and not hasattr(design, "dt"):
        block = design(bd)
    else:
        block = None
    if not isinstance(block, Block):
        raise ModelError(
            "the controller must be a design, a bdsim block, or a function of the diagram that returns its block, "
            f"but is {design!r:.60}; LinearController makes a block of a linear system"
        )
    if bdsim_internals.is_placed(block):
        del bd.blocknames[block.name]
        bd.blocklist.remove(block)
    block.name = "controller"
    bd.add_block(block)
    if block.isclocked and (clock := bdsim_internals.clock_of(block)) not in bd.clocklist:
        clock.bd, clock.blocklist = bd, [block]
        bd.clocklist.append(clock)
    return block

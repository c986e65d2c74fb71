"""What surrounds a run: compiling and checking the diagram, bdsim's complaints in plain words, and its windows."""

import contextlib
import re
from collections.abc import Iterator

from orblocks.blocks._equations import Equations, Jumping
from orblocks.errors import ModelError
from orblocks.hints import Block, Diagram
from orblocks.simulation import bdsim_internals
from orblocks.simulation.loops import Tear, tear_a_loop
from orblocks.simulation.stock import refuse_silent_faults

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Mute bdsim, and raise a ModelError that says what went wrong in place of its "Fatal failure"."""
    with bdsim_internals.muted() as said:
        try:
            yield
        except RuntimeError as error:
            cause = error.__cause__
            lines = [line.strip() for line in _COLOURS.sub("", said.getvalue()).splitlines() if line.strip()]
            if isinstance(cause, ModelError):
                raise cause from cause.__cause__
            if str(error) == "Fatal failure":
                where = "".join([line for line in lines if line.startswith("[")][-1:])
                raise ModelError(f"a block failed with {type(cause).__name__}: {cause} {where}") from cause
            if str(error) != "could not compile system":
                raise
            reason = " ".join(line for line in lines if "INFORMATION" not in line).replace("ERROR: ", "")
            raise ModelError(f"the diagram does not compile: {reason}") from None


def compile_diagram(bd: Diagram) -> None:
    """Compile without remarks on loose outputs, solve algebraic loops, and check the widths of our blocks' wires."""
    _adopt_clocks(bd)
    while not _compiles(bd):
        pass
    for block in bd.blocklist:
        if isinstance(block, Equations):
            block.read(block.inport_values)


def _compiles(bd: Diagram) -> bool:
    """False if it did not, for an algebraic loop that has now been torn."""
    try:
        with plain_errors():
            try:
                bd.compile()
            except ValueError as error:  # such as an input of a subsystem that is not connected
                if isinstance(error, ModelError):
                    raise
                raise ModelError(f"the diagram does not compile: {error}") from error
            except RuntimeError as error:
                if str(error).startswith("could not") and tear_a_loop(bd):
                    return False
                if str(error) in ("could not compile system", "Fatal failure"):
                    raise
                raise ModelError(f"the diagram does not compile: {error}") from error
    except ModelError as error:
        if "algebraic loop" in str(error) or not any(isinstance(block, Tear) for block in bd.blocklist):
            raise
        raise ModelError(f"{error}; the diagram also has an algebraic loop, which a lag in it would end") from error
    return True


def _adopt_clocks(bd: Diagram) -> None:
    """bdsim knows only the clocks that this very diagram made, and not those of subsystems or copied blocks."""
    for block in _all_blocks(bd):
        if not block.isclocked:
            continue
        if (clock := bdsim_internals.clock_of(block)) not in bd.clocklist:
            clock.bd, clock.blocklist = bd, []
            bd.clocklist.append(clock)
        if block not in clock.blocklist:
            clock.blocklist.append(block)


def _all_blocks(bd: Diagram) -> Iterator[Block]:
    for block in bd.blocklist:
        yield from _all_blocks(block.subsystem) if block.blockclass == "subsystem" else (block,)


def prepare(bd: Diagram, T: float) -> None:
    """Compile if need be, apply bdsim's --set, and check the blocks for a run of length T."""
    if not bd.compiled:
        compile_diagram(bd)
    elif bd.ndstates:
        _adopt_clocks(bd)
    if bd.runtime.options.setparam:
        try:
            bd.runtime.update_parameters(bd)
        except (ValueError, KeyError) as error:
            raise ModelError(f"bdsim's setparam option cannot be applied: {error}") from None
    for block in bd.blocklist:
        if isinstance(block, Jumping):
            block.plan(T)
    bd.reset()
    for block in bd.blocklist:
        if isinstance(block, Equations):
            block.configure()
    if stock := [block for block in bd.blocklist if not isinstance(block, Equations)]:
        bdsim_internals.evaluate(bd, bd.initial_state_map(), 0.0)  # the types and shapes of ours cannot have changed
    for block in stock:
        refuse_silent_faults(block)


def hold_windows(bd: Diagram) -> None:
    """Keep the windows of the diagram's scopes until the user closes them. Without a screen the figures just stay."""
    options = bd.runtime.options
    if options.graphics and options.hold and any(block.blockclass == "graphics" for block in bd.blocklist):
        import matplotlib.pyplot as plt

        if any(plt.figure(number).canvas.required_interactive_framework for number in plt.get_fignums()):
            plt.show(block=True)  # bdsim has turned matplotlib's interactive mode on, in which it would not wait

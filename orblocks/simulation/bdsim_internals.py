"""Every use of a name that bdsim does not promise to keep. tests/simulation/test_bdsim_internals.py pins them."""

import contextlib
import copy
import io
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from bdsim import BDSim

from orblocks.hints import Array


def register_blocks(sim: Any) -> None:
    """Add our blocks to bdsim's list, which it reads only for the first BDSim of a process."""
    if BDSim._blocklibrary is not None and "REGULATORFF" in BDSim._blocklibrary:
        return
    # bdsim searches sys.path itself, and so misses a package that was imported from the current folder.
    packages, path = sim.packages, sys.path
    sim.packages, sys.path = "orblocks", [*path, str(Path(__file__).parents[2])]
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            found = sim.load_blocks(verbose=False)
    finally:
        sim.packages, sys.path = packages, path
    BDSim._blocklibrary = found | (BDSim._blocklibrary or {})


def is_placed(block: Any) -> bool:
    """Whether the block belongs to a diagram."""
    return block._bd is not None


def loose_copy(block: Any) -> Any:
    """A copy of a block without the diagram that it is in."""
    return copy.deepcopy(block, {id(block._bd): None} if is_placed(block) else {})


def clock_of(block: Any) -> Any:
    """A clocked block's clock."""
    return block._clock


def watched(results: Any) -> list[Array]:
    """The log of each watched port. `results.y` has lost their widths."""
    return list(results[".ywatch"])


@contextlib.contextmanager
def on_start(bd: Any, hook: Callable[[Any], None]) -> Iterator[None]:
    """Call hook(simstate) once the blocks have started."""
    start = bd.start

    def hooked(simstate: Any) -> None:
        start(simstate)
        hook(simstate)

    bd.start = hooked
    try:
        yield
    finally:
        del bd.start


def log_again(bd: Any, simstate: Any, t: float) -> None:
    """Log the diagram once more at the last logged state. bdsim logs only the side before a jump."""
    bd.runtime._record_event_sample(bd, simstate, t, simstate.xlist[-1])

"""The signals that a run will bring to a block, as far as its diagram tells."""

import numpy as np

from orblocks.blocks.exosystem import Exosystem
from orblocks.hints import Array, Block
from orblocks.linalg.transition import StateTransition


def signals_into(block: Block, w: Array) -> dict[float, Array] | Array:
    """From each time on, the block's w is exp(S t) times the value. `w` is what it reads at t = 0.

    Later changes are known where an Exosystem upstream starts from the same w, or where w is an estimate of one.
    Otherwise all that is known is `w` itself.
    """
    upstream = [block]
    for each in upstream:
        upstream += [source for source in dict.fromkeys(each.sources) if source not in upstream]
    for source in upstream:
        if not isinstance(source, Exosystem) or source.nstates != len(w):
            continue
        signals = {0.0: (latest := source.getstate0())}
        if np.array_equal(w, latest) or not w.any():
            flow = StateTransition(source.S)
            for time, kick in zip(source.jump_times, source.kicks(np.arange(len(source.jump_times))), strict=True):
                signals[float(time)] = latest = latest + flow.transition(-time) @ kick
            return signals
    return w

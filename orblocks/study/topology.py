"""The blocks and wires of a diagram, as plain data from which drawing.py draws it."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from bdsim.blocks.connections import SubSystem
from bdsim.blocks.functions import Clip, Gain, Sum

from orblocks.hints import Block, Diagram

Terminal: TypeAlias = tuple[int, int]
"""A block's place in the row, and the number of one of its ports."""


@dataclass(frozen=True)
class Node:
    """One block: its name in the diagram, the lines of its label, and the labels of its ports."""

    name: str
    lines: list[str]
    inputs: list[str]
    outputs: list[str]


@dataclass(frozen=True)
class Topology:
    """The blocks in a row, in the order of the signal's way to the plant, and the wires from outputs to inputs."""

    nodes: list[Node]
    wires: list[tuple[Terminal, Terminal]]


def topology_of(bd: Diagram) -> Topology:
    """Read a compiled diagram. bdsim's plain subsystems are opened, but for the plant. Others stay one block."""
    closed = [each for each in bd.subsystems.values() if type(each) is not SubSystem or each.name == "plant"]
    inside = tuple(f"{block.name}/" for block in closed)
    blocks = [block for block in (*bd.blocklist, *closed) if not block.name.startswith(inside)]
    # Compiling has led each wire to the block within a subsystem. Lead it back to the subsystem's first such output.
    outer: dict[tuple[Block, int], tuple[Block, int]] = {}
    for block in blocks:
        for i, plug in enumerate(block.outports if block in closed else ()):
            if plug is not None and plug.block not in blocks:
                outer.setdefault((plug.block, plug.port), (block, i))
    feeds = {}
    for block in blocks:
        sources = {i: (plug.block, plug.port) for i, plug in enumerate(block.inports) if plug is not None}
        feeds[block] = {i: outer.get(source, source) for i, source in sources.items()}
    row = _in_order(blocks, {block: [source for source, _ in feeds[block].values()] for block in blocks})
    wires = [((row.index(a), k), (row.index(b), i)) for b in row for i, (a, k) in feeds[b].items()]
    return Topology([_node(block) for block in row], wires)


def _in_order(blocks: list[Block], feeders: dict[Block, list[Block]]) -> list[Block]:
    """Put each block after those that feed it, but for feedback, which is what leaves the plant. Sources come first."""
    row: list[Block] = []
    met: set[Block] = set()

    def place(block: Block) -> None:
        if block not in met:
            met.add(block)
            for feeder in sorted(feeders[block], key=lambda each: bool(feeders[each])):
                place(feeder)
            row.append(block)

    for block in sorted(blocks, key=lambda each: (each.name != "plant", each.nout > 0, not each.nstates)):
        place(block)
    return row


def _node(block: Block) -> Node:
    kind, name = type(block).__name__, block.name.rpartition("/")[2]
    unnamed = name.rpartition(".")[2].isdigit() or name.lower() == kind.lower()
    lines = [kind] if unnamed else [name, kind]
    inputs = [_port_label(block.inport_name(i)) for i in range(block.nin)]
    if isinstance(block, Gain) and np.size(block.K) == 1:
        lines.append(f"× {np.ravel(block.K)[0]:.4g}")
    elif isinstance(block, Clip) and np.size(block.min) == np.size(block.max) == 1:
        lines.append(f"{np.ravel(block.min)[0]:.4g} to {np.ravel(block.max)[0]:.4g}")
    elif isinstance(block, Sum):
        inputs = [sign.replace("-", "−") for sign in block.signs]
    return Node(block.name, lines, inputs, [_port_label(block.outport_name(i)) for i in range(block.nout)])


def _port_label(name: str) -> str:
    """A port that has no name, which bdsim calls "[0]", gets no label."""
    return "" if name.startswith("[") else name

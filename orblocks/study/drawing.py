"""A picture of a block diagram, drawn from its wiring.

The blocks stand in one row, in the order of the signal's way to the plant. A wire to the next block runs
straight, one further on passes above the row, and feedback passes under it. Lengths are in inches.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from bdsim.blockdiagram import BlockDiagram
from bdsim.blocks.connections import SubSystem
from bdsim.blocks.functions import Clip, Gain, Sum
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Polygon

from orblocks.errors import ModelError
from orblocks.hints import Block, Diagram
from orblocks.loop.netlist import Netlist
from orblocks.style import Plot, printable

Terminal: TypeAlias = tuple[int, int]
"""A block's place in the row, and the number of one of its ports."""

_PITCH = 0.22  # between ports, and between lanes
_CHANNEL = 0.11  # between upright wires
_ARROW_LENGTH = 0.3  # the room for an arrow or a label
_LETTER = 0.075  # the width of one, at _FONT_SIZE
_FONT_SIZE = 9
_LONGEST_NAME = 28
_MOST_BLOCKS = 60
_FILL = {"plant": "#fde8d7", "controller": "#d9ebf7"}

_Lanes = dict[tuple[Terminal, Terminal], int]
"""The lane of each wire: 0 is straight, 1, 2, ... are above the row, and -1, -2, ... under it."""

_Ends = dict[tuple[bool, Terminal], tuple[float, float, float]]
"""By whether a port is an output and by the port: its x at the box, the x of its upright wire, and its y."""


@dataclass(frozen=True)
class Box:
    """One block: its name in the diagram, the lines of its label, and the labels of its ports."""

    name: str
    lines: list[str]
    inputs: list[str]
    outputs: list[str]


@dataclass(frozen=True)
class Topology:
    """A diagram as plain data: its blocks in the order of the row, and the wires from outputs to inputs."""

    boxes: list[Box]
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
    return Topology([_box(block) for block in row], wires)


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


def _box(block: Block) -> Box:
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
    outputs = [_port_label(block.outport_name(i)) for i in range(block.nout)]
    return Box(block.name, [_short(line) for line in lines], inputs, outputs)


def _port_label(name: str) -> str:
    """A port that has no name, which bdsim calls "[0]", gets no label."""
    return "" if name.startswith("[") else _short(name)


def block_diagram(bd: Diagram) -> Figure:
    """A matplotlib figure of a diagram's blocks and wires. A plant is one block, and other subsystems are opened.

    Args:
        bd: Any bdsim diagram, such as `closed_loop` makes. It is not changed.
    """
    if not isinstance(bd, BlockDiagram):
        raise ModelError(f"block_diagram takes a bdsim diagram, as from closed_loop(problem, design), not {bd!r:.60}")
    return picture(topology_of(Netlist(bd, sinks=True).bd))


def picture(topology: Topology) -> Figure:
    """The figure of a diagram that has been read."""
    if not 0 < len(topology.boxes) <= _MOST_BLOCKS:
        raise ModelError(f"a picture holds 1 to {_MOST_BLOCKS} blocks, but the diagram has {len(topology.boxes)}")
    figure = Plot()
    ax = figure.add_axes((0, 0, 1, 1))
    _draw(ax, topology.boxes, _choose_lanes(topology.wires))
    (left, bottom), (right, top) = ax.dataLim.padded(0.1).get_points()
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_axis_off()
    figure.set_size_inches(right - left, top - bottom)
    return figure


def _short(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def _choose_lanes(wires: list[tuple[Terminal, Terminal]]) -> _Lanes:
    """The wires of one signal share a lane on each side. Short ones lie nearest to the row."""
    straight: dict[int, tuple[Terminal, Terminal]] = {}
    for wire in wires:
        if wire[1][0] == wire[0][0] + 1:
            straight.setdefault(wire[0][0], wire)
    lanes = dict.fromkeys(straight.values(), 0)
    for side in (1, -1):
        own = [(a, b) for a, b in wires if (a, b) not in lanes and (b[0] > a[0]) == (side > 0)]
        spans: dict[Terminal, tuple[int, int]] = {}  # the first and the last place that each signal reaches
        for source, sink in own:
            first, last = spans.get(source, (source[0], source[0]))
            spans[source] = min(first, sink[0]), max(last, sink[0])
        taken: dict[Terminal, int] = {}
        for source, (first, last) in sorted(spans.items(), key=lambda item: item[1][1] - item[1][0]):
            inner = [
                lane for other, lane in taken.items() if spans[other][0] <= last + 1 and first <= spans[other][1] + 1
            ]
            taken[source] = 1 + max(inner, default=0)
        lanes |= {(a, b): side * taken[a] for a, b in own}
    return lanes


def _ports(lanes: dict[int, list[int]]) -> Iterator[tuple[int, int, int]]:
    """Arrange the ports of one side of a box, given the lanes of each one's wires, so that these do not cross.

    Yields each port with its level, and with the distance of its upright wire from the box.
    """
    middle = [port for port, its in lanes.items() if 0 in its]
    upper = sorted((port for port, its in lanes.items() if 0 not in its and max(its) > 0), key=lambda k: max(lanes[k]))
    lower = sorted(lanes.keys() - {*middle, *upper}, key=lambda k: min(lanes[k]))
    shift = 0 if middle else 1 if upper else -1
    yield from ((port, 0, max(len(upper), len(lower))) for port in middle)
    yield from ((port, k + 1 - (shift > 0), len(upper) - 1 - k) for k, port in enumerate(upper))
    yield from ((port, -k - 1 + (shift < 0), len(lower) - 1 - k) for k, port in enumerate(lower))


def _draw(ax: Axes, boxes: list[Box], lanes: _Lanes) -> None:
    # The error leaves the picture at its right.
    error = (len(boxes) - 1, boxes[-1].outputs.index("e")) if "e" in boxes[-1].outputs else None
    ends, clearance = _draw_boxes(ax, boxes, lanes, error)
    for (source, sink), lane in lanes.items():
        (x0, x1, y0), (x3, x2, y1) = ends[True, source], ends[False, sink]
        if not lane:
            _arrow(ax, [x0, x3], [y0, y1])
            continue
        y = np.sign(lane) * clearance + lane * _PITCH * 0.8
        _arrow(ax, [x0, x1, x1, x2, x2, x3], [y0, y0, y, y, y1, y1])
        # A dot marks where the signal branches: as it leaves its box, or as it leaves its lane.
        others = [(b, other) for (a, b), other in lanes.items() if a == source and b != sink]
        if any(other != lane for _, other in others) or (y0 == 0 and source == error):
            ax.plot(x1, y0, "ko", markersize=3.5)
        if any(other == lane and abs(ends[False, b][1] - x1) > abs(x2 - x1) for b, other in others):
            ax.plot(x2, y, "ko", markersize=3.5)


def _draw_boxes(ax: Axes, boxes: list[Box], lanes: _Lanes, error: Terminal | None) -> tuple[_Ends, float]:
    """Place and draw the boxes with their ports, from left to right. Returns the ports, and the tallest box's reach."""
    ends, x, clearance = {}, 0.0, 0.0
    for place, box in enumerate(boxes):
        height = max((len(box.lines) + 1) * 0.4 * _PITCH, 1.3 * _PITCH)
        letters_in, letters_out = (max(map(len, labels), default=0) for labels in (box.inputs, box.outputs))
        for leaving, names in ((False, box.inputs), (True, box.outputs)):
            own: dict[int, list[int]] = {}
            for (source, sink), lane in lanes.items():
                block, port = source if leaving else sink
                if block == place:
                    own.setdefault(port, []).append(lane)
            if leaving and error is not None and error[0] == place:
                own.setdefault(error[1], []).append(0)
            ports = list(_ports(own))
            room = max((_ARROW_LENGTH + _CHANNEL * distance for _, _, distance in ports), default=0.0)
            if not leaving:
                left = x + room
                right = left + _LETTER * (max(map(len, box.lines)) + letters_in + letters_out) + 2 * _PITCH
            edge, outward = (right, 1) if leaving else (left, -1)
            for port, level, distance in ports:
                upright = edge + outward * (_ARROW_LENGTH - _CHANNEL * (1 - distance))
                ends[leaving, (place, port)] = edge, upright, level * _PITCH
                height = max(height, (abs(level) + 0.8) * _PITCH)
                _text(ax, edge - outward * 0.05, level * _PITCH, names[port], "right" if leaving else "left", "italic")
                if leaving and (place, port) == error:
                    _arrow(ax, [edge, edge + room + _ARROW_LENGTH], [0.0, 0.0])
            x = right + room
        _draw_box(ax, box, left, right, height, (left + right + _LETTER * (letters_in - letters_out)) / 2)
        clearance = max(clearance, height)
    return ends, clearance


def _draw_box(ax: Axes, box: Box, left: float, right: float, height: float, middle: float) -> None:
    """Draw a box that reaches `height` above the row and under it, with its label centred at `middle`."""
    fill = _FILL.get(box.name.partition("/")[0], "#f2f2f2")
    shape = "round,pad=0,rounding_size=0.04"
    ax.add_patch(FancyBboxPatch((left, -height), right - left, 2 * height, boxstyle=shape, fc=fill, ec="black"))
    for k, line in enumerate(box.lines):
        _text(ax, middle, ((len(box.lines) - 1) / 2 - k) * 0.8 * _PITCH, line, "center", "normal", "#444" if k else "k")


def _text(ax: Axes, x: float, y: float, text: str, side: str, style: str, colour: str = "k") -> None:
    ax.text(x, y, text, ha=side, va="center", fontsize=_FONT_SIZE, fontstyle=style, color=colour, parse_math=False)


def _arrow(ax: Axes, xs: list[float], ys: list[float]) -> None:
    """Draw a wire that ends pointing to the right."""
    x, y, head = xs[-1], ys[-1], 0.09
    ax.plot([*xs[:-1], x - head], ys, color="black", linewidth=1.0, solid_joinstyle="miter")
    ax.add_patch(Polygon([(x, y), (x - head, y + head / 2.6), (x - head, y - head / 2.6)], color="black", linewidth=0))

"""A picture of a block diagram, drawn from its wiring.

The blocks stand in one row, in the order of the signal's way to the plant. A wire to the next block runs
straight, one further on passes above the row, and feedback passes under it. Lengths are in inches.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from bdsim.blockdiagram import BlockDiagram
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Polygon

from orblocks.errors import ModelError
from orblocks.hints import Block, Diagram
from orblocks.simulation.compiling import compile_diagram

_PITCH, _CHANNEL, _LEAD = 0.22, 0.11, 0.3  # between ports and lanes; between upright wires; for an arrow or a label
_LETTER = 0.075  # the width of one, at _POINTS
_POINTS = 9
_LONGEST_NAME = 28
_MOST_BLOCKS = 60
_FILL = {"plant": "#fde8d7", "controller": "#d9ebf7"}

_Port = tuple[int, int]  # a block's place in the row, and the port's number


@dataclass
class _Box:
    lines: list[str]
    fill: str
    inputs: list[str]
    outputs: list[str]
    left: float = 0.0
    right: float = 0.0
    height: float = 0.0
    """Above the row's middle, and under it."""


@dataclass
class Wiring:
    """The blocks of a diagram, in their order, and its wires."""

    boxes: list[_Box]
    wires: list[tuple[_Port, _Port]]
    lanes: dict[tuple[_Port, _Port], int] = field(default_factory=dict)
    """For each wire: 0 is straight, 1, 2, ... are above the row, and -1, -2, ... under it."""


def block_diagram(bd: Diagram) -> Figure:
    """A matplotlib figure of a diagram's blocks and wires. A plant is one block, and other subsystems are opened.

    Args:
        bd: Any bdsim diagram, such as `closed_loop` makes. It is compiled if need be.
    """
    if not isinstance(bd, BlockDiagram):
        raise ModelError(f"block_diagram takes a bdsim diagram, as from closed_loop(problem, design), not {bd!r:.60}")
    if not bd.compiled:
        compile_diagram(bd)
    return picture(wiring_of(bd))


def picture(layout: Wiring) -> Figure:
    """The figure of a diagram that has been read."""
    if not 0 < len(layout.boxes) <= _MOST_BLOCKS:
        raise ModelError(f"a picture holds 1 to {_MOST_BLOCKS} blocks, but the diagram has {len(layout.boxes)}")
    _choose_lanes(layout)
    figure = Figure()
    ax = figure.add_axes((0, 0, 1, 1))
    _draw(ax, layout)
    (left, bottom), (right, top) = ax.dataLim.padded(0.1).get_points()
    ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_axis_off()
    figure.set_size_inches(right - left, top - bottom)
    return figure


def wiring_of(bd: Diagram) -> Wiring:
    """All that the picture of a compiled diagram needs."""
    closed = [each for each in bd.subsystems.values() if type(each).__name__ != "SubSystem" or each.name == "plant"]
    inside = tuple(f"{block.name}/" for block in closed)
    blocks = [block for block in (*bd.blocklist, *closed) if not block.name.startswith(inside)]
    faces = {
        (plug.block, plug.port): (block, i)
        for block in blocks[::-1]
        if block in closed
        for i, plug in reversed(list(enumerate(block.outports)))
        if plug is not None and plug.block not in blocks
    }
    feeds = {
        block: {
            i: faces.get((plug.block, plug.port), (plug.block, plug.port))
            for i, plug in enumerate(block.inports)
            if plug is not None
        }
        for block in blocks
    }
    row = _in_order(blocks, {block: [source for source, _ in feeds[block].values()] for block in blocks})
    wires = [((row.index(a), k), (row.index(b), i)) for b in row for i, (a, k) in feeds[b].items()]
    return Wiring([_box(block) for block in row], wires)


def _in_order(blocks: list[Block], feeders: dict[Block, list[Block]]) -> list[Block]:
    """Each after what feeds it, but for feedback, which is what leaves the plant. Sources come first."""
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


def _box(block: Block) -> _Box:
    kind, name = type(block).__name__, block.name.rpartition("/")[2]
    lines = [kind] if name.rpartition(".")[2].isdigit() or name.lower() == kind.lower() else [name, kind]
    if kind == "Gain" and np.size(block.K) == 1:
        lines.append(f"× {np.ravel(block.K)[0]:.4g}")
    if kind == "Clip" and np.size(block.min) == np.size(block.max) == 1:
        lines.append(f"{np.ravel(block.min)[0]:.4g} to {np.ravel(block.max)[0]:.4g}")
    inputs = [_port_name(block.inport_name(i)) for i in range(block.nin)]
    if kind == "Sum":
        inputs = [sign.replace("-", "−") for sign in block.signs]
    outputs = [_port_name(block.outport_name(i)) for i in range(block.nout)]
    return _Box([_short(line) for line in lines], _FILL.get(block.name.partition("/")[0], "#f2f2f2"), inputs, outputs)


def _port_name(name: str) -> str:
    return "" if name.startswith("[") else _short(name)


def _short(text: str) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def _choose_lanes(layout: Wiring) -> None:
    """The wires of one signal share a lane on each side. Short ones lie nearest to the row."""
    straight: dict[int, tuple[_Port, _Port]] = {}
    for wire in layout.wires:
        if wire[1][0] == wire[0][0] + 1:
            straight.setdefault(wire[0][0], wire)
    layout.lanes = dict.fromkeys(straight.values(), 0)
    for side in (1, -1):
        own = [(a, b) for a, b in layout.wires if (a, b) not in layout.lanes and (b[0] > a[0]) == (side > 0)]
        spans = {a: (min(a[0], *ends), max(a[0], *ends)) for a, _ in own if (ends := [b[0] for c, b in own if c == a])}
        taken: dict[_Port, int] = {}
        for source, (first, last) in sorted(spans.items(), key=lambda item: item[1][1] - item[1][0]):
            inner = [
                lane for other, lane in taken.items() if spans[other][0] <= last + 1 and first <= spans[other][1] + 1
            ]
            taken[source] = 1 + max(inner, default=0)
        layout.lanes |= {(a, b): side * taken[a] for a, b in own}


def _ports(lanes: dict[int, list[int]]) -> Iterator[tuple[int, int, int]]:
    """(port, its level, its upright wire's distance from the box), such that the box's own wires do not cross."""
    middle = [port for port, its in lanes.items() if 0 in its]
    upper = sorted((port for port, its in lanes.items() if 0 not in its and max(its) > 0), key=lambda k: max(lanes[k]))
    lower = sorted(lanes.keys() - {*middle, *upper}, key=lambda k: min(lanes[k]))
    shift = 0 if middle else 1 if upper else -1
    yield from ((port, 0, max(len(upper), len(lower))) for port in middle)
    yield from ((port, k + 1 - (shift > 0), len(upper) - 1 - k) for k, port in enumerate(upper))
    yield from ((port, -k - 1 + (shift < 0), len(lower) - 1 - k) for k, port in enumerate(lower))


def _draw(ax: Axes, layout: Wiring) -> None:
    ends: dict[tuple[bool, _Port], tuple[float, float, float]] = {}  # (at the box, at the upright wire, height)
    x = 0.0
    for place, box in enumerate(layout.boxes):
        for leaving, names in ((False, box.inputs), (True, box.outputs)):
            lanes: dict[int, list[int]] = {}
            for (source, sink), lane in layout.lanes.items():
                if (end := source if leaving else sink)[0] == place:
                    lanes.setdefault(end[1], []).append(lane)
            if leaving and "e" in names and place == len(layout.boxes) - 1:
                lanes.setdefault(names.index("e"), []).append(0)  # the error leaves the picture
            ports = list(_ports(lanes))
            room = max((_LEAD + _CHANNEL * distance for _, _, distance in ports), default=0.0)
            if not leaving:
                labels = sum(max((len(name) for name in side), default=0) for side in (box.inputs, box.outputs))
                box.left = x + room
                box.right = box.left + _LETTER * (max(map(len, box.lines)) + labels) + 2 * _PITCH
            edge, outward = (box.right, 1) if leaving else (box.left, -1)
            for port, level, distance in ports:
                ends[leaving, (place, port)] = (
                    edge,
                    edge + outward * (_LEAD - _CHANNEL * (1 - distance)),
                    level * _PITCH,
                )
                box.height = max(box.height, (abs(level) + 0.8) * _PITCH)
                _text(ax, edge - outward * 0.05, level * _PITCH, names[port], "right" if leaving else "left", "italic")
                if leaving and place == len(layout.boxes) - 1 and 0 in lanes[port]:
                    _arrow(ax, [edge, edge + room + _LEAD], [0.0, 0.0])
            x = box.right + room
        _draw_box(ax, box)
    clearance = max(box.height for box in layout.boxes)
    for (source, sink), lane in layout.lanes.items():
        (x0, x1, y0), (x3, x2, y1) = ends[True, source], ends[False, sink]
        if not lane:
            _arrow(ax, [x0, x3], [y0, y1])
            continue
        y = np.sign(lane) * clearance + lane * _PITCH * 0.8
        _arrow(ax, [x0, x1, x1, x2, x2, x3], [y0, y0, y, y, y1, y1])
        others = [(b, other) for (a, b), other in layout.lanes.items() if a == source and b != sink]
        if any(other != lane for _, other in others) or (y0 == 0 and _leaves(layout, source)):
            ax.plot(x1, y0, "ko", markersize=3.5)
        if any(other == lane and abs(ends[False, b][1] - x1) > abs(x2 - x1) for b, other in others):
            ax.plot(x2, y, "ko", markersize=3.5)


def _leaves(layout: Wiring, source: _Port) -> bool:
    return source[0] == len(layout.boxes) - 1 and layout.boxes[-1].outputs[source[1]] == "e"


def _draw_box(ax: Axes, box: _Box) -> None:
    box.height = max(box.height, (len(box.lines) + 1) * 0.4 * _PITCH, 1.3 * _PITCH)
    corner, size = (box.left, -box.height), (box.right - box.left, 2 * box.height)
    ax.add_patch(FancyBboxPatch(corner, *size, boxstyle="round,pad=0,rounding_size=0.04", fc=box.fill, ec="black"))
    widest = [max((len(name) for name in side), default=0) for side in (box.inputs, box.outputs)]
    middle = (box.left + box.right + _LETTER * (widest[0] - widest[1])) / 2
    for k, line in enumerate(box.lines):
        _text(ax, middle, ((len(box.lines) - 1) / 2 - k) * 0.8 * _PITCH, line, "center", "normal", "#444" if k else "k")


def _text(ax: Axes, x: float, y: float, text: str, side: str, style: str, colour: str = "k") -> None:
    ax.text(x, y, text, ha=side, va="center", fontsize=_POINTS, fontstyle=style, color=colour, parse_math=False)


def _arrow(ax: Axes, xs: list[float], ys: list[float]) -> None:
    """A wire that ends pointing to the right."""
    x, y, head = xs[-1], ys[-1], 0.09
    ax.plot([*xs[:-1], x - head], ys, color="black", linewidth=1.0, solid_joinstyle="miter")
    ax.add_patch(Polygon([(x, y), (x - head, y + head / 2.6), (x - head, y - head / 2.6)], color="black", linewidth=0))

"""The names of a compiled diagram's signals."""

import difflib
from collections.abc import Collection

import numpy as np

from orblocks.hints import Array, Block, Diagram

Port = tuple[Block, int]


def named_ports(bd: Diagram) -> dict[str, Port]:
    """The source of every numeric signal, by "block.port". Ports without a name go by their number.

    Named inputs are listed too, as other names of the outputs that drive them.
    """
    names: dict[str, Port] = {}
    for block in (*bd.blocklist, *bd.subsystems.values()):
        if getattr(type(block), "hidden", False):
            continue
        inner = block.blockclass == "subsystem"
        for i, plug in enumerate(block.inports):
            if plug is not None and not (label := block.inport_name(i)).startswith("["):
                names[f"{block.name}.{label}"] = plug.block, plug.port
        for i in range(block.nout):
            plug = block.outports[i] if inner else block[i]
            if plug is not None:
                names[f"{block.name}.{block.outport_name(i).strip('[]')}"] = plug.block, plug.port
        if block.name == "controller" and block.nout == 1 and "controller.0" in names:
            names["controller.u"] = names["controller.0"]
    return {name: port for name, port in names.items() if value_of(port).dtype.kind in "biuf"}


def value_of(port: Port) -> Array:
    """The signal's value when the diagram was last evaluated."""
    try:
        return np.asarray(port[0].outport_value(port[1]))
    except ValueError:  # a ragged list
        return np.array(None)


def resolve(name: str, known: Collection[str]) -> str:
    """The full name. A subsystem's path, and the port of a block with one, may be left out."""
    if name in known:
        return name
    for matches in (
        [full for full in known if full.endswith(f"/{name}")],
        [full for full in known if full.rpartition(".")[0] == name],
    ):
        if len(matches) == 1:
            return matches[0]
    close = difflib.get_close_matches(str(name), list(known), n=8, cutoff=0.4) or list(known)[:8]
    raise KeyError(f"there is no signal {name!r}; there are {', '.join(close)}")

"""A design's file. It has three kinds of variable:

- the control law in plain variables, such as A, B, C, D and dt, for a reader without orblocks;
- `orblocks_design`, the outline of the design's records, and the arrays that it names (see `outline`);
- `orblocks_checksums`, by which a file that was edited is refused.
"""

import json
import zlib
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from orblocks.atomic import AnyPath
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.files.designs.format_1 import controller_from
from orblocks.files.designs.outline import Reader, Writer
from orblocks.files.formats.nodes import Stored
from orblocks.files.variables import ForeignFile, opened, read_variables
from orblocks.laws.gain_table import GainTable
from orblocks.laws.law import Controller

Saved: TypeAlias = Design | Controller | GainTable

_OUTLINE, _CHECKSUMS = "orblocks_design", "orblocks_checksums"
_MOST_EDITS_NAMED = 5
_RESTORE = (
    "A design's poles, margins and anti-windup hold only for what was saved, so restore the file or design again; "
    "matrices of your own go into a LinearController or a SampledController"
)


def load_design(path: AnyPath) -> Saved:
    """Read the design that `save` wrote. Nothing in the file is executed, and a file that was changed is refused.

    A file of format 1 holds no problem. It gives the bare controller, for `closed_loop`, `compare` and `margins`.

    Args:
        path: A .mat, .npz, .json or .toml file.
    """
    try:
        kind, variables = read_variables(path)
    except ForeignFile as error:
        raise ModelError(f"{error}. load_design reads what save(design, path) wrote; load reads a model") from None
    with opened(path):
        if kind != "controller":
            raise ModelError(f"it holds a {kind:.40}, not a design; read it with load, and design for that")
        if not variables.keys() & {_OUTLINE, _CHECKSUMS, "dt", "latency"}:
            return controller_from(variables)  # Format 1 has none of those.
        _require_unchanged(variables)
        found = Reader(variables).build(json.loads(str(variables[_OUTLINE])))
        if not isinstance(found, Saved):
            raise ModelError(f"{_OUTLINE} describes no design. {_RESTORE}")
        return found


def design_variables(design: Saved) -> dict[str, Stored]:
    """All the variables of the design's file."""
    writer = Writer(plain_variables(design))
    outline = json.dumps(writer.outline(design), separators=(",", ":"))
    return with_checksums({**writer.variables, _OUTLINE: outline})


def with_checksums(variables: Mapping[str, Stored]) -> dict[str, Stored]:
    """The variables, and one more that tells which of them have changed since."""
    return {**variables, _CHECKSUMS: ", ".join(f"{name} {_checksum(value)}" for name, value in variables.items())}


def plain_variables(design: Saved) -> dict[str, Stored]:
    """What a reader without orblocks needs. As in MATLAB, dt = 0 means continuous time."""
    if isinstance(design, GainTable):
        return {**vars(design), "dt": 0.0, "latency": 0}
    if isinstance(design, Controller):
        return dict(design.variables())
    law, limits = design.control_law, design.problem.limits
    # The law has the last word on A, B, C and D, which could hold one piece of a schedule at most.
    linear_form = law.frozen().matrices()
    own = design.stored() if law.horizon is None else Design.stored(design)
    variables = {name: value for name, value in own.items() if name not in linear_form} | law.variables()
    if limits is not None:
        variables |= {"lower_limits": limits.lower, "upper_limits": limits.upper}
    return dict(variables)


def _checksum(value: Stored) -> str:
    """The CRC of a value and its shape. It does not depend on how a format or a machine spells the numbers."""
    if isinstance(value, str | tuple):
        content = json.dumps(value).encode()
    else:
        content = repr(np.shape(value)).encode() + (np.asarray(value) + 0j).astype("<c16").tobytes()
    return f"{zlib.crc32(content):08x}"


def _require_unchanged(variables: Mapping[str, Stored]) -> None:
    if _CHECKSUMS not in variables:
        raise ModelError(f"{_CHECKSUMS} is missing, or this is a file of format 1 to which dt was added. {_RESTORE}")
    saved = dict(entry.strip().partition(" ")[::2] for entry in str(variables[_CHECKSUMS]).split(","))
    found = {name: _checksum(value) for name, value in variables.items() if name != _CHECKSUMS}
    faults = []
    for name in saved | found:
        if saved.get(name) != found.get(name):
            fate = "added" if name not in saved else "removed" if name not in found else "changed"
            faults.append(f"{name:.63} was {fate}")
    if len(faults) > _MOST_EDITS_NAMED:
        faults[_MOST_EDITS_NAMED:] = ["and more"]
    if faults:
        raise ModelError(f"since it was saved, {', '.join(faults)}. {_RESTORE}")

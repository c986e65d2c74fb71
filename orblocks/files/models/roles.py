"""The models in a workspace, and the part that each variable or property plays in one.

A "part" is a key of keys.py, such as A, num or limits. A model is held by loose variables of those names, by a struct
with such fields, or by a system: an ss, tf or zpk object of MATLAB or Octave.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.formats.checks import TooLarge
from orblocks.files.formats.nodes import SYSTEMS, Node, Workspace, listing
from orblocks.files.variables import CONDITIONS, EXOSYSTEM, KEYS, MATRICES, NAMES, POLYNOMIALS, SIGNAL_KEYS

Choice: TypeAlias = str | Sequence[str] | Mapping[str, str | None]
"""A model's name; "A=Abare" or {"A": "Abare"} to give a variable a part; "E=" or {"E": None} to pass one over."""

CHOOSE = "choose with variable= (on the command line, --variable)"
_OTHER_SYSTEMS = ("idss", "idtf", "idpoly", "idproc", "genss", "uss", "sparss", "mechss")
DELAYS = ("InputDelay", "OutputDelay", "ioDelay", "InternalDelay")

# The parts of MATLAB's and Octave's systems, old and new, by their properties in lower case.
_PARTS = {
    **{name.lower(): name for name in ("A", "B", "C", "D", "E", "Ts", "num", "den", "z", "p", "k", *DELAYS)},
    "timeunit": "TimeUnit",
    **{"numerator": "num", "denominator": "den", "tsam": "Ts", "iodelaymatrix": "ioDelay", "td": "InputDelay"},
    **{"statename": "state_names", "inputname": "input_names", "outputname": "output_names"},
    **{"stname": "state_names", "inname": "input_names", "outname": "output_names"},
}
_DELAY_FIELDS = {"Input": "InputDelay", "Output": "OutputDelay", "IO": "ioDelay", "Internal": "InternalDelay"}
# These count as loose variables too, unlike a, k or td.
_UNMISTAKABLE = {name: part for name, part in _PARTS.items() if len(name) > 3 and part not in POLYNOMIALS}
_OF_STATES = ("A", "B", "C", "D", "E", "x0", "Bd", "Cm", "Dm", "state_names")
_SEARCH_DEPTH = 5  # levels of structs and cells
_MOST_SEARCHED = 20_000  # nodes


@dataclass
class Selection:
    """The nodes of one model, by the parts that they play."""

    name: str
    """The name of the struct or system. It is empty for loose variables."""
    parts: dict[str, Node]
    certain: set[str] = field(default_factory=set)
    """The parts that cannot mean something else: an object's own, and those that the user chose."""
    name_of_e: str = "E"
    """The name under which the file holds the part E."""


def parse_choice(choice: Choice | None) -> tuple[str | None, dict[str, str | None]]:
    """Return the name of the chosen model, if any, and the variable for each chosen part; None passes a part over."""
    if isinstance(choice, Mapping):
        words = [f"{part}={name or ''}" for part, name in choice.items()]
    else:
        given = [] if choice is None else [choice] if isinstance(choice, str) else choice
        if not isinstance(given, Sequence) or not all(isinstance(each, str) for each in given):
            raise ModelError(f'variable must be a name, or parts such as "A=Abare, E=", but is {choice!r:.60}')
        words = [word.strip() for each in given for word in each.split(",") if word.strip()]
    names = [word for word in words if "=" not in word]
    if len(names) > 1:
        raise ModelError(f"variable names the models {', '.join(names)}; name one, and give parts as A=name")
    parts = {
        part.strip(): name.strip() or None for part, _, name in (word.partition("=") for word in words if "=" in word)
    }
    for part in parts.keys() - {*KEYS, *DELAYS}:
        raise ModelError(
            f"a model has no part {part!r}; it has {', '.join((*MATRICES, *POLYNOMIALS, *CONDITIONS))}, E, Ts"
        )
    return names[0] if names else None, parts


def walk(nodes: Mapping[str, Node]) -> Iterator[tuple[str, Node]]:
    """Every variable, field and element under its name in MATLAB, the shallow ones first."""
    level, visited = list(nodes.items()), 0
    for _ in range(_SEARCH_DEPTH):
        yield from level
        deeper: list[tuple[str, Node]] = []
        for name, node in level:
            if visited + len(deeper) < _MOST_SEARCHED:
                deeper += [(name + suffix, child) for suffix, child in _children(node)]
        level, visited = deeper, visited + len(deeper)


def _children(node: Node) -> list[tuple[str, Node]]:
    try:
        return list(node.children())
    except TooLarge:  # it is data; a damaged variable, though, might have been the plant
        return []


def find(workspace: Workspace, name: str) -> Node:
    """The variable of that name, which may be a field."""
    top = _top(name)
    if top in workspace.nodes:
        for each, node in walk({top: workspace.nodes[top]}):
            if each == name:
                return node
    raise ModelError(f"it has no variable {name!r}; it holds {listing(workspace.nodes)}")


def _top(name: str) -> str:
    """The variable in which a field or an element lies: `data` for ``data.plants{2}``."""
    return name.replace("{", ".").replace("(", ".").partition(".")[0]


def forms(nodes: Mapping[str, Node]) -> list[str]:
    """The forms in which these variables hold a plant, each by its first variable: A, a or num."""
    names = {name for name, node in nodes.items() if node.is_data}
    found = [form[0] for form in (("A", "B"), ("a", "b", "c"), POLYNOMIALS) if names >= set(form)]
    return [form for form in found if form != "a" or "A" not in names]


def models(workspace: Workspace) -> dict[str, Node]:
    """The systems, and the structs that hold a plant."""
    found: dict[str, Node] = {}
    for name, node in walk(workspace.nodes):
        is_system = node.kind in (*SYSTEMS, *_OTHER_SYSTEMS)
        if is_system or (node.kind == "struct" and forms({key[1:]: each for key, each in _children(node)})):
            found[name] = node
    return found


def of_variables(nodes: Mapping[str, Node], style: str, form: str = "A") -> Selection:
    """Give loose variables, or the fields of a struct, the parts that their names say.

    Args:
        nodes: The variables by name.
        style: That of the workspace, which decides how many names are taken for parts.
        form: Which of the `forms` holds the plant.
    """
    known = KEYS if style == "typed" else (*MATRICES, *NAMES, "Ts", "E")  # a workspace's dt is a step for simulation
    if style == "script":
        known = (*known, *CONDITIONS, *SIGNAL_KEYS)
    data = {name: node for name, node in nodes.items() if node.is_data}
    parts = {name: node for name, node in data.items() if name in known}
    if form == "a":
        parts |= {name.upper(): data[name] for name in "abcde" if name in data}
    if form == "num":  # beside it, the letters are a capacitance, a damping and the like
        parts = {name: node for name, node in parts.items() if name not in _OF_STATES}
        parts |= {name: data[name] for name in POLYNOMIALS if name in data}
    for key, short in NAMES.items():
        if short in parts:
            parts.setdefault(key, parts.pop(short))
    properties = {} if style == "typed" else _properties(nodes, _UNMISTAKABLE)
    return Selection("", properties | parts, name_of_e="e" if form == "a" and "e" in data else "E")


def _properties(nodes: Mapping[str, Node], names: Mapping[str, str], depth: int = 0) -> dict[str, Node]:
    """Collect a system's parts, where `names` gives the part for each property in lower case.

    A system keeps some of its properties in its parent class, or in an object for its data, so those are searched too.
    """
    parts: dict[str, Node] = {}
    for name, node in nodes.items():
        if name in ("lti", "dynamicsys", "Data_") and depth < _SEARCH_DEPTH:
            parts = _properties(node.fields(), _PARTS if names is _PARTS else {**names, "ts": "Ts"}, depth + 1) | parts
        elif name == "Delay":
            parts |= {_DELAY_FIELDS[key]: each for key, each in node.fields().items() if key in _DELAY_FIELDS}
        elif (key := name.lower().rstrip("_")) in names and node.is_data:
            parts[names[key]] = node
    return parts


def of_model(workspace: Workspace, name: str, node: Node) -> Selection:
    """Return the parts of `node`, the struct or system called `name`.

    Of the variables around it in the workspace, only signals and conditions join it.
    """
    around = of_variables(workspace.nodes, workspace.style).parts
    joining = [*CONDITIONS, *SIGNAL_KEYS, *(EXOSYSTEM if node.kind == "struct" or workspace.style == "script" else ())]
    if node.kind == "struct" and node.fields():
        own = of_variables(node.fields(), workspace.style, [*forms(node.fields()), "A"][0])
        joining = [part for part in (*joining, "Ts", "E") if not ("S" in own.parts and part in EXOSYSTEM)]
        parts = {part: around[part] for part in joining if part in around} | own.parts
        return Selection(name, parts, name_of_e=f"{name}.{own.name_of_e}" if "E" in own.parts else "E")
    if node.kind == "unknown":
        node.read()
    if node.is_data or node.kind == "struct":
        raise ModelError(
            f"{name} ({node}) is not one system or struct; to take it for a matrix, write A={name} or the like"
        )
    parts = _system_parts(workspace, name, node)
    if workspace.style == "script" and any(np.asarray(parts[part].value).any() for part in DELAYS if part in parts):
        joining.remove("delay")  # it may be the very number that the system was given
    return Selection(name, {part: around[part] for part in joining if part in around} | parts, set(parts))


def _system_parts(workspace: Workspace, name: str, node: Node) -> dict[str, Node]:
    """Read the properties of a system, or say how to export one that cannot be read."""
    kind, reason = node.kind, "orblocks cannot read this one"
    try:
        if node.opaque and workspace.reopen and kind in SYSTEMS:
            reopened = workspace.reopen()
            reopened[_top(name)].read()  # raises if mat-io could not follow it
            node = find(Workspace(reopened, "saved"), name)
        parts = _properties(node.fields(), _PARTS) if kind in SYSTEMS else {}
        if any(parts.keys() >= set(needed) for needed in ("ABC", POLYNOMIALS, "zpk")):
            return parts
        if (data := node.fields().get("Data_")) and max(data.shape, default=1) > 1:
            reason = f"it is an array of systems, so take one, as in {name}(:, :, 1)"
    except (ImportError, ModelError) as error:
        reason = str(error)
    raise ModelError(
        f"{name} is a MATLAB {kind} object, and {reason}; or export it in MATLAB with: [A, B, C, D, Ts] = "
        f"ssdata({name}); ioDelay = totaldelay({name}); save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', 'ioDelay')"
    )

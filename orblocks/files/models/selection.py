"""The one model of a workspace, or the user's choice among several. Nothing is guessed."""

import itertools

import numpy as np

from orblocks.arrays import as_square, as_vector
from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Node, Workspace, listing
from orblocks.files.models.parts import arrays, plant_variables
from orblocks.files.models.roles import (
    CHOOSE,
    DELAYS,
    Choice,
    Selection,
    find,
    forms,
    models,
    of_model,
    of_variables,
    parse_choice,
)
from orblocks.files.mscript.values import NotUnderstood
from orblocks.files.variables import POLYNOMIALS
from orblocks.lti.conversion import as_state_space
from orblocks.lti.pencil import same_response
from orblocks.problem.arguments import Arguments

_PLANT = ("A", "B", "C", "D", "E", "Ts", *POLYNOMIALS)
_DYNAMICS = ("A", "B", *POLYNOMIALS, "z", "p", "k")
_MISTAKEN = {
    "B": "input matrix",
    "C": "output matrix",
    "D": "feedthrough",
    "Cm": "measurement",
    "Dm": "measurement's feedthrough",
    "x0": "initial state",
    "delay": "further delay",
    "limits": "limit",
}
_NAMES_OF_PLANTS = ("g", "p", "sys")  # how they usually begin; it decides only which name a message offers
_MOST_COMPARED = 20  # systems; more than that are never all one plant


def choose(workspace: Workspace, choice: Choice | None) -> Selection:
    """The parts of the model, with the user's choice applied."""
    name, parts = parse_choice(choice)
    if name is not None:
        chosen = _named(workspace, name, find(workspace, name))
    elif workspace.style == "typed" or parts.get("A") or (parts.get("B") and "A" in workspace.nodes):
        chosen = _loose(workspace, "a" if parts.get("A") == "a" else "A")
    elif parts.get("num") or parts.get("den"):
        chosen = _loose(workspace, "num")
    else:
        chosen = _only(workspace)
    for part, variable in parts.items():
        chosen.parts.pop(part, None)
        if variable:
            chosen.parts[part] = find(workspace, variable)
        chosen.certain.add(part)
    _require_no_parameter(chosen)
    if workspace.style == "typed" or _holds_nothing_else(workspace, chosen):
        chosen.certain |= {"Ts", "dt"}
    return chosen


def _holds_nothing_else(workspace: Workspace, chosen: Selection) -> bool:
    """Whether Ts can only be the model's own, since nothing else is there. Elsewhere it may be a controller's."""
    nodes = find(workspace, chosen.name).fields() if chosen.name else workspace.nodes
    parts = list(chosen.parts.values())
    if workspace.style == "script" or not all(node in parts for node in nodes.values()):
        return False
    try:  # the matrices of a continuous plant would mostly be far from stable as those of a discrete one
        found = arrays(chosen.parts, ("A", "den"))
        den = as_vector("den", found.get("den", []))
        poles = np.linalg.eigvals(as_square("A", found["A"])) if "A" in found else np.roots(den)
    except (ModelError, np.linalg.LinAlgError):
        return False
    return chosen.parts.get("Ts") in nodes.values() and bool((np.abs(poles) < 1.2).all() and (poles.real > 0).any())


def _require_no_parameter(chosen: Selection) -> None:
    """Do not take a parameter for the part of the same name.

    A variable from which a script computes the dynamics may be a damping D, a capacitance C or a wing's area S.
    """
    parts = chosen.parts
    used = {name for part in _DYNAMICS if part in parts for name in parts[part].made_of}
    for part in [part for part, node in parts.items() if node.name in used and part not in chosen.certain]:
        node = parts[part]
        if not isinstance(node.value, np.ndarray) or not node.value.any():
            continue
        if part == "S" and node.value.size == 1:
            del parts[part]
        elif part in _MISTAKEN and (node.value.size == 1 or part in ("x0", "delay", "limits")):
            raise ModelError(
                f"the plant is computed from {node.name}, so that may be a parameter, and not its {_MISTAKEN[part]}; "
                f'{CHOOSE}: "{part}=" if it is a parameter alone, or "{part}={node.name}" if it is both'
            )


def _loose(workspace: Workspace, form: str) -> Selection:
    """The model that the workspace's own variables hold, outside any struct or system."""
    return of_variables(workspace.nodes, workspace.style, form)


def _only(workspace: Workspace) -> Selection:
    """Find the model where the user names none.

    In a saved workspace, A and B themselves come first. Elsewhere, all the models that there are must be one plant.
    """
    nodes, script = workspace.nodes, workspace.style == "script"
    own = forms(nodes)
    if not script and "A" in own and not ("num" in own and nodes["A"].shape == (1, 1)):
        _require_no_other_reading(workspace, _loose(workspace, "A"))
        return _loose(workspace, "A")
    found = {name: node for name, node in models(workspace).items() if name not in workspace.minor}
    for doubt in (doubt for doubt, remade in workspace.doubts if remade or not found):
        offer = _offer(workspace, found, own)
        raise NotUnderstood(f"{doubt}; if the plant is another variable, {offer}" if offer else str(doubt))
    if "a" in own and nodes["a"].shape in ((), (1, 1)) and (script or found or len(own) > 1):
        own.remove("a")  # three numbers
    if "num" in own and not script and [node.kind for node in found.values()] == ["struct"]:
        own.remove("num")
    if not found and not own:
        if nodes.keys() & {"A", "B"}:
            return _loose(workspace, "A")
        for node in (node for node in nodes.values() if script and node.kind == "unknown"):
            node.read()
        raise ModelError(
            f"it holds no system, and neither A and B nor num and den, but {listing(nodes)}; if the matrices have "
            f'other names, {CHOOSE}, as in "A=Abare, B=B2, C=C2"'
        )
    if len(found) + len(own) == 1:
        return _loose(workspace, own[0]) if own else _named(workspace, *found.popitem())
    if len(found) <= _MOST_COMPARED and (one := _one_plant(workspace, found, own)):
        return one
    names = [*sorted(found)[:_MOST_COMPARED], *own]
    others = " and others" if len(found) > _MOST_COMPARED else ""
    remedy = _offer(workspace, found, own) or "none of them can be read; choose one to learn why"
    raise ModelError(f"{', '.join(names)}{others} each hold a model; {remedy}")


def _offer(workspace: Workspace, found: dict[str, Node], own: list[str]) -> str:
    """Advise the first system and the loose variables that can be read. The advice is empty if none can."""

    def works(choice: str) -> bool:
        try:
            plant_variables(choose(workspace, choice))
        except ModelError:
            return False
        return True

    likeliest_first = sorted(found, key=lambda name: (not name.lower().startswith(_NAMES_OF_PLANTS), name))
    system = itertools.islice(filter(works, likeliest_first[:_MOST_COMPARED]), 1)
    choices = [*system, *filter(works, (f"{form.replace('a', 'A')}={form}" for form in own))]
    return f"{CHOOSE}, as in " + " or ".join(f'"{choice}"' for choice in choices) if choices else ""


def _named(workspace: Workspace, name: str, node: Node) -> Selection:
    """Return the parts of the struct or system called `name`.

    A script's x0, Bd and Cm concern the states of its A, so they join a system that was made of that A.
    """
    chosen, loose = of_model(workspace, name, node), _loose(workspace, "A")
    if workspace.style == "script" and node.kind != "struct" and _made_of(chosen, loose):
        own = {part: each for part, each in loose.parts.items() if part not in (*_PLANT, *DELAYS, "delay")}
        chosen.parts = own | chosen.parts
    return chosen


def _made_of(system: Selection, loose: Selection) -> bool:
    """Whether the system has the very A and B, or num and den, that lie loose in the workspace."""
    try:
        own, given = (arrays(each.parts, ("A", "B") if "A" in loose.parts else POLYNOMIALS) for each in (system, loose))
    except ModelError:
        return False
    return len(given) == 2 and all(name in own and np.array_equal(own[name], given[name]) for name in given)


def _require_no_other_reading(workspace: Workspace, loose: Selection) -> None:
    """Refuse loose matrices that are those of a system, where the two would give different plants.

    A and B that came out of a system have left behind its sample time, its E and its delays.
    And a D beside them that the system lacks is something else, such as a damping.
    """
    for name, node in workspace.nodes.items():
        if node.kind != "ss":
            continue
        try:
            system = of_model(workspace, name, node)
            marks = arrays(system.parts, ("Ts", "E", *DELAYS))
            own, beside = (np.any(arrays(each.parts, ["D"]).get("D", 0)) for each in (system, loose))
        except ModelError:
            continue
        lost = [part for part, value in marks.items() if value.any() and part not in loose.parts]
        if (lost or (beside and not own)) and _made_of(system, loose):
            differs = f"has {' and '.join(lost)} too" if lost else "has no feedthrough, though there is a D"
            raise ModelError(
                f'A and B are those of the system {name}, which {differs}; {CHOOSE}: "{name}" for the system, or '
                '"A=A" for the matrices alone'
            )


def _one_plant(workspace: Workspace, found: dict[str, Node], own: list[str]) -> Selection | None:
    """Return one of several models that are all the same plant, or None if they differ.

    `found` has the systems, and `own` the `forms` of the loose variables. A state-space model is preferred.
    """
    if any(node.kind == "struct" for node in found.values()):
        return None
    loose = [_loose(workspace, form) for form in own]
    for each in loose if workspace.style == "script" else ():
        arrays(each.parts, ("A", "B"))  # a line that was not understood is the better message
    try:
        systems = [_named(workspace, name, node) for name, node in found.items()]
        systems += [each for each in loose if not any(_made_of(system, each) for system in systems)]
        first, *others = sorted(systems, key=lambda system: "A" not in system.parts)
        return first if all(_same(plant_variables(first), plant_variables(other)) for other in others) else None
    except ModelError:
        return None


def _same(first: Arguments, second: Arguments) -> bool:
    """Whether two plants have the same transfer function and the same delay."""
    one, other = (as_state_space(*map(each.get, "ABCD")) for each in (first, second))
    return (
        one.D.shape == other.D.shape
        and np.array_equal(first.get("delay", 0.0), second.get("delay", 0.0))
        and np.allclose(one.D, other.D, 1e-9, 0)
        and same_response(one, other)
    )

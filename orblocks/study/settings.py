"""What the cases of a study share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from orblocks.errors import ModelError
from orblocks.hints import Diagram, MatrixLike
from orblocks.problem import Problem

Wire: TypeAlias = Callable[[Any, Any], Diagram]
"""Makes the diagram of a plant and a design. What those are is between the user's function and the user."""

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Setup:
    """What all cases of a study share."""

    T: float
    dt: float
    Qx: MatrixLike
    Ru: MatrixLike
    wire: Wire
    method: str
    weights: str
    """Where Qx and Ru came from, for the table's footnote."""
    signals: Problem | None = None
    """The first design's problem, or plant that is one: the signals for a user's controller on a nonlinear plant."""
    progress: bool = True
    """Whether a long run says how far it is."""
    guessed: bool = False
    """Whether T is a default, which a nonlinear loop may outlast."""


def named(what: str, items: Mapping[str, _Item]) -> dict[str, _Item]:
    """A mapping with text for keys."""
    if not isinstance(items, Mapping) or not items:
        raise ModelError(
            f'{what} must be a dict with at least one entry, such as {{"name": ...}}, but is {items!r:.60}'
        )
    by_name = {str(name): item for name, item in items.items()}
    if len(by_name) < len(items):
        raise ModelError(f"two names in {what} read the same as text; rename one")
    return by_name

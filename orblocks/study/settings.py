"""What the cases of a study have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from orblocks.errors import ModelError
from orblocks.hints import Diagram, MatrixLike
from orblocks.problem import Problem
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.problem.nonlinear_problem import NonlinearProblem
from orblocks.simulation.wiring import ControllerLike, closed_loop

TIME_CONSTANTS_A_RUN = 8
"""A run that is to show a transient lasts this many time constants of the slowest pole, which leave 3e-4 of it."""

SAMPLES_A_CYCLE = 40
"""A run has at least this many samples in a cycle of its fastest signal."""

StudyDesign: TypeAlias = ControllerLike
StudyPlant: TypeAlias = Problem | NonlinearPlant | NonlinearProblem
"""These are what `closed_loop` takes. A user's own `wire` may take anything else, which a study only hands on."""

Wire: TypeAlias = Callable[[Any, Any], Diagram]
"""Makes the diagram of a plant and a design. What those are is between the user's function and the user."""

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Setup:
    """The settings of a study: the arguments of `compare`, with their defaults filled in."""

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

    @property
    def standard_wiring(self) -> bool:
        """Whether the diagrams are those of `closed_loop`, and not the user's own."""
        return self.wire is closed_loop


def named(what: str, items: Mapping[str, _Item]) -> dict[str, _Item]:
    """The items with their names as text. `what` is the argument's name, for the message of a refusal."""
    if not isinstance(items, Mapping) or not items:
        raise ModelError(
            f'{what} must be a dict with at least one entry, such as {{"name": ...}}, but is {items!r:.60}'
        )
    by_name = {str(name): item for name, item in items.items()}
    if len(by_name) < len(items):
        raise ModelError(f"two names in {what} read the same as text; rename one")
    return by_name

"""What every design method needs of its first argument."""

from orblocks.errors import DesignError, ModelError
from orblocks.problem.problem import Problem


def require_signals(problem: Problem) -> None:
    """Refuse anything but a Problem with an exosystem."""
    if not isinstance(problem, Problem):
        raise ModelError(
            f"expected a Problem, but got {problem!r:.60}; state one with Problem(...) or Problem.tracking(plant, ...)"
        )
    if not problem.q:
        raise DesignError("the problem has no signals to track or reject; give a reference, a disturbance or S")

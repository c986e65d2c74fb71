"""The states from which a loop's response starts anew, for the approximate simulations that rank candidates."""

import numpy as np

from orblocks.hints import Array
from orblocks.problem import Problem
from orblocks.timeresp.changes import stepper, through_changes


def stretch_starts(problem: Problem, joint: Array, dt: float | None) -> list[Array]:
    """The state (x, the rest of the loop, w) at t = 0, and just after each change of the signals.

    Args:
        problem: The initial states of the plant and the exosystem, and the changes. The rest starts at zero.
        joint: The square state matrix of the loop with its exosystem.
        dt: The sample time of that matrix, or None. The time between two changes is rounded to whole samples.
    """
    z = np.concatenate([problem.x0, np.zeros(len(joint) - problem.n - problem.q), problem.w0])
    return through_changes(z, problem.changes, stepper(joint, dt))

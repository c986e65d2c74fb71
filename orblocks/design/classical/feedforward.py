"""The full-information regulator (Lunze, Theorem 1)."""

from dataclasses import dataclass
from typing import Any

from orblocks.analysis.controller import Controller
from orblocks.analysis.verification import verify
from orblocks.design.gains import plant_gain
from orblocks.design.regulator import solve_regulator
from orblocks.design.result import Design, require_signals
from orblocks.hints import Array
from orblocks.problem import Problem, assumptions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeedforwardDesign(Design):
    """u = -K x + L w, with L = Gamma + K Pi."""

    controller: Controller
    K: Array
    L: Array
    Pi: Array
    Gamma: Array

    title = "Feedforward regulator: exact for the model, not robust to changes of the plant"
    _block_type = "REGULATORFF"
    _shown = ("K", "L")


def design_feedforward(
    problem: Problem, *, K: Any = None, poles: Any = None, Qx: Any = None, Ru: Any = None
) -> FeedforwardDesign:
    """Regulate with x and w measured.

    The feedback is `K` itself, or places `poles`, or is the LQR gain for `Qx` and `Ru`.
    """
    require_signals(problem)
    assumptions.stabilisable(problem.balanced).require()
    solution = solve_regulator(problem)
    K = plant_gain(problem, K, poles, Qx, Ru)
    L = solution.Gamma + K @ solution.Pi
    controller = Controller.static(K, L)
    return FeedforwardDesign(
        problem=problem,
        poles=verify(problem, controller),
        controller=controller,
        K=K,
        L=L,
        Pi=solution.Pi,
        Gamma=solution.Gamma,
    )

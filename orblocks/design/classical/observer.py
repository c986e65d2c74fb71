"""The observer-based regulator (Lunze, Theorem 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orblocks.analysis.controller import Controller
from orblocks.analysis.verification import verify
from orblocks.design.gains import default_noise, joint_dual, observer_gain, plant_gain
from orblocks.design.regulator import solve_regulator
from orblocks.design.result import Design, require_signals
from orblocks.hints import Array
from orblocks.problem import Problem, assumptions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ObserverDesign(Design):
    """u = -K x_hat + L w_hat, with (x_hat, w_hat) from an observer of gain G."""

    controller: Controller
    K: Array
    L: Array
    Pi: Array
    Gamma: Array
    G: Array

    title = "Observer-based regulator: one copy of the exosystem, not robust in general"
    _block_type = "LINEARCONTROLLER"
    _shown = ("K", "L", "G")


def design_observer_regulator(
    problem: Problem,
    *,
    K: Any = None,
    poles: Any = None,
    Qx: Any = None,
    Ru: Any = None,
    G: Any = None,
    observer_poles: Any = None,
) -> ObserverDesign:
    """Regulate from the measurement y, by estimating x and w.

    The feedback is tuned as in `design_feedforward`. The observer's gain is `G` itself (rows of x
    first, then of w), or places the n + q `observer_poles`, or is a Kalman gain.
    """
    require_signals(problem)
    assumptions.stabilisable(problem.balanced).require()
    solution = solve_regulator(problem)
    assumptions.detectable_with_exosystem(problem).require()
    K = plant_gain(problem, K, poles, Qx, Ru, estimated=True)
    L = solution.Gamma + K @ solution.Pi
    dual = joint_dual(problem)
    G = observer_gain(dual, G, observer_poles, lambda: default_noise(problem, dual))
    controller = Controller.observed(*problem.with_exosystem(), problem.Dm, np.hstack([K, -L]), G)
    return ObserverDesign(
        problem=problem,
        poles=verify(problem, controller),
        controller=controller,
        K=K,
        L=L,
        Pi=solution.Pi,
        Gamma=solution.Gamma,
        G=G,
    )

"""Anti-windup by model recovery (Teel and Kapoor, 1997; Zaccarian and Teel, "Modern Anti-windup Synthesis", 2011).

A model of the plant, with the state xi, is driven by what the limits take away from the linear law's input. The
law reads its sensors less the model's, so it sees the loop that it was designed for, and has nothing to wind up on.
A feedback -K xi then leads the plant back to that loop. Within the limits, xi stays at zero.
"""

import dataclasses

import numpy as np

from orblocks.analysis.closed_loop import seen_by
from orblocks.analysis.recovery import Recovery
from orblocks.hints import Array
from orblocks.laws.linear import Controller, Limited
from orblocks.problem import Problem
from orblocks.problem.model_reduction import reduced_problem

_MODEL_ERROR, _MOST_STATES = 1e-4, 40  # of a large plant's model: far below the error of the large one itself


def with_limits(problem: Problem, controller: Controller) -> Controller:
    """The controller, with the form in which it runs within the problem's limits."""
    if problem.limits is None:
        return controller
    A, B, C, D = controller.A, controller.B, controller.C, controller.D
    W = np.zeros((0, problem.m))
    if len(A):
        model = _model(problem, controller)
        K, plant = Recovery(model, controller).best_gain(), seen_by(model, controller)
        (Ap, Bp), (Vx, Vu) = plant.split(plant.rates)[:2], plant.split(plant.reads)[:2]
        hidden = Vx - Vu @ K  # what xi puts into the sensors
        A = np.block([[A, -B @ hidden], [np.zeros((len(Ap), len(A))), Ap - Bp @ K]])
        B, C, W = np.pad(B, ((0, len(Ap)), (0, 0))), np.hstack([C, -K - D @ hidden]), np.vstack([-B @ Vu, Bp])
    return dataclasses.replace(controller, limited=Limited(A, B, C, D, W, problem.limits.lower, problem.limits.upper))


def _model(problem: Problem, controller: Controller) -> Problem:
    return problem if "x" in controller.inputs else reduced_problem(problem, _MODEL_ERROR, _MOST_STATES)


def within_limits(problem: Problem, controller: Controller, observed: Array | None) -> tuple[float, float] | None:
    """(settling time, overshoot) of the problem's own signals, to a few percent; None where no limit is reached.

    A law of x needs no anti-windup: its own gain leads the plant back, as does the gain `observed` of a law that runs
    on an observer which is told the input. Where that gain is too fast for the rough run, the result is None too.
    """
    limited, order = controller.limited, len(controller.A)
    if limited is None:
        return None
    if len(limited.A) == order:
        K = -controller.D[:, : problem.n] if controller.inputs[0] == "x" else observed
        return None if K is None else Recovery(problem, controller).transient_under_law(K)
    model = _model(problem, controller)
    plant = seen_by(model, controller)
    Vx, Vu = plant.split(plant.reads)[:2]
    K = np.linalg.solve(np.eye(problem.m) - controller.D @ Vu, -limited.C[:, order:] - controller.D @ Vx)
    return Recovery(model, controller).transient(K)

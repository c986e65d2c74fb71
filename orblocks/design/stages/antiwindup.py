"""Anti-windup by model recovery (Teel and Kapoor, 1997; Zaccarian and Teel, "Modern Anti-windup Synthesis", 2011).

A model of the plant, with the state xi, is driven by what the limits take away from the linear law's input. The
law reads its sensors less the model's, so it sees the loop that it was designed for, and has nothing to wind up on.
A feedback -K xi then leads the plant back to that loop. Within the limits, xi stays at zero.
"""

import dataclasses

import numpy as np

from orblocks.analysis.interconnection import connect, open_loop_for
from orblocks.design.stages.recovery_gain import Recovery
from orblocks.hints import Array
from orblocks.laws.linear import Controller, Limited
from orblocks.problem import Problem
from orblocks.problem.model_reduction import reduced_problem

_MODEL_ERROR, _MOST_MODEL_STATES = 1e-4, 40  # of a large plant's model: far below the error of the large one itself
_FASTEST_TRACKING = 20.0  # times the rate of the loop


def with_limits(problem: Problem, controller: Controller) -> Controller:
    """The controller, with the form in which it runs within the problem's limits."""
    if problem.limits is None:
        return controller
    A, B, C, D = controller
    W = np.zeros((0, problem.m))
    if len(A):
        model = _model(problem, controller)
        K = Recovery(model, controller).best_gain()
        Ap, Bp, Vx, Vu = open_loop_for(model, controller).between("u", "v")
        hidden = Vx - Vu @ K  # what xi puts into the sensors
        A = np.block([[A, -B @ hidden], [np.zeros((len(Ap), len(A))), Ap - Bp @ K]])
        B, C, W = np.pad(B, ((0, len(Ap)), (0, 0))), np.hstack([C, -K - D @ hidden]), np.vstack([-B @ Vu, Bp])
    return dataclasses.replace(controller, limited=Limited(A, B, C, D, W, problem.limits.lower, problem.limits.upper))


def with_back_calculation(problem: Problem, controller: Controller, model: int, kp: Array | float) -> Controller:
    """The same for a PID, with no further state: what the limits take away is fed back to its integrators.

    The gain is that of the conditioning technique (Hanus, Kinnaert and Henrotte, Automatica 23, 1987): the integrators
    follow the error that would have given the applied input. For one loop the tracking time is then Ti = kp / ki.
    Where that would not settle, or not within a sample, it is a Kalman gain on the integrators.

    Args:
        problem: It supplies the limits.
        controller: The PID. It reads e first.
        model: The number of its first states that are integrators and resonant terms.
        kp: Its proportional gain, m x p.
    """
    if problem.limits is None:
        return controller
    A, B, C, D = controller
    Phi, Psi, to_u, time_base = A[:model, :model], B[:model, : problem.p], C[:, :model], controller.time_base
    b = problem.balanced
    W = -Psi @ (b.y[:, None] * np.linalg.pinv(np.atleast_2d(kp) * b.y / b.u[:, None]) / b.u)
    values = np.linalg.eigvals(Phi - W @ to_u)
    # The loop's poles say how fast it is; a kp near zero would make the tracking far faster.
    rate = float(np.median(np.abs(connect(problem, controller).poles())))
    too_fast = values.real.min() < 0 if controller.dt else np.abs(values).max() > _FASTEST_TRACKING * rate
    if too_fast or not time_base.is_stable(values):
        to_u = to_u / b.u[:, None]
        noise = np.diag(1 / (to_u**2).sum(axis=0).clip(np.finfo(float).tiny)) * (rate * (controller.dt or 1.0)) ** 2
        W = time_base.solve_riccati(Phi.T, to_u.T, noise, np.eye(problem.m))[0].T / b.u
    W = np.pad(W, ((0, len(A) - model), (0, 0)))
    return dataclasses.replace(controller, limited=Limited(A, B, C, D, W, problem.limits.lower, problem.limits.upper))


def _model(problem: Problem, controller: Controller) -> Problem:
    """The plant's model for the anti-windup: a reduced one, unless the controller reads the whole state."""
    return problem if "x" in controller.inputs else reduced_problem(problem, _MODEL_ERROR, _MOST_MODEL_STATES)

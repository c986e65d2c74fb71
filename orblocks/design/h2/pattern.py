"""A plant that settles into a chosen oscillation by itself (Ludeke and Iwasaki, sections II-C and V)."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orblocks.arrays import as_each, as_matrix, as_positive, as_square
from orblocks.design.gains import default_state_weight
from orblocks.design.h2 import zero_dynamics
from orblocks.design.h2.regulator import generalise, persistent_motion, target
from orblocks.design.h2.zero_dynamics import ZeroDynamicsDesign
from orblocks.errors import DesignError, ModelError
from orblocks.hints import Array
from orblocks.linalg.subspaces import complement
from orblocks.linalg.sylvester import solve_regulator_equations
from orblocks.problem import Problem, assumptions


def design_pattern(
    plant: Any,
    *,
    frequency: Any = None,
    amplitudes: Any = None,
    phases: Any = None,
    H: Any = None,
    Lam: Any = None,
    weight: Any = None,
    process_noise: Any = None,
    exosystem_noise: Any = None,
    sensor_noise: Any = None,
    Pi: Any = None,
    Gamma: Any = None,
    state_feedback: bool = False,
) -> ZeroDynamicsDesign:
    """Make the outputs settle to H exp(Lam t) eta, with no reference signal.

    Or give a `frequency`: output i then settles to c amplitudes[i] sin(frequency t + phases[i] + phi).
    The initial state decides eta, and so the common size c and phase phi.

    `plant` is a system whose outputs are measured, or a Problem, whose exosystem is a persistent
    disturbance and whose e carries the pattern. `weight` is the paper's beta: how much the state's
    distance from the pattern costs, against the input's. The other arguments are `design_h2_regulator`'s.
    """
    problem = plant if isinstance(plant, Problem) else Problem.tracking(plant)
    H, Lam = _as_pattern(problem.p, frequency, amplitudes, phases, H, Lam)
    found = solve_regulator_equations(problem.balanced, np.zeros((problem.n, len(Lam))), -H, Lam)
    verdict = assumptions.solvable(problem.balanced, found)
    if not verdict.holds:
        cause = verdict.fault.replace("the exosystem", "the pattern")
        raise DesignError(f"Assumption 1 fails, for the plant cannot hold this pattern: {cause}")
    X, U = np.vstack([found.Pi, np.zeros((problem.q, len(Lam)))]), found.Gamma
    if problem.q:  # no input moves the disturbance's modes, so the target has to take them in
        Xd, Ud, Lam_d = persistent_motion(problem, *target(problem, Pi, Gamma))
        X, U, Lam = np.hstack([X, Xd]), np.hstack([U, Ud]), block_diag(Lam, Lam_d)
    elif Pi is not None or Gamma is not None:
        raise ModelError("Pi and Gamma belong to a disturbance, but the plant has no exosystem")
    C1, D1 = _cost(problem, X, U, weight)
    noise = process_noise, exosystem_noise, sensor_noise
    return zero_dynamics.solve(problem, generalise(problem, C1, D1, X, U, Lam, noise, state_feedback))


def _as_pattern(p: int, frequency: Any, amplitudes: Any, phases: Any, H: Any, Lam: Any) -> tuple[Array, Array]:
    by_matrices = H is not None or Lam is not None
    if by_matrices == (frequency is not None) or (by_matrices and not (amplitudes is None and phases is None)):
        raise ModelError("state the pattern either by H and Lam, or by a frequency with amplitudes and phases")
    if by_matrices:
        Lam = as_square("Lam", Lam)
        return as_matrix("H", H, p, len(Lam)), Lam
    omega = as_positive("frequency", frequency)
    sizes = as_each("amplitudes", 1.0 if amplitudes is None else amplitudes, p)
    angles = as_each("phases", 0.0 if phases is None else phases, p)
    return np.column_stack([sizes * np.cos(angles), sizes * np.sin(angles)]), np.array([[0, omega], [-omega, 0]])


def _cost(problem: Problem, X: Array, U: Array, weight: Any) -> tuple[Array, Array]:
    """(17). With a weight, distances are in the user's units, as in the paper; without, in the default's."""
    if weight is None:
        reach = np.sqrt(np.diag(default_state_weight(problem))) / problem.balanced.x
        of_w = np.linalg.norm(reach[:, None] * X[: problem.n], axis=0).max(initial=0)
        states, inputs = np.concatenate([reach, np.full(problem.q, of_w or 1.0)]), 1 / problem.balanced.u
    else:
        states, inputs = np.full(len(X), as_positive("weight", weight)), np.ones(problem.m)
    X = states[:, None] * X
    C1 = np.vstack([complement(X).T, -inputs[:, None] * U @ np.linalg.pinv(X, rcond=1e-14)]) * states
    return C1, np.eye(len(C1), problem.m, k=problem.m - len(C1)) * inputs

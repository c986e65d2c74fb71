"""A plant that settles into a chosen oscillation by itself (Ludeke and Iwasaki, sections II-C and V)."""

import numpy as np
from scipy.linalg import block_diag

from orblocks.arrays import as_each, as_matrix, as_positive, as_square
from orblocks.design.bandwidth import SETTLING_TIME_CONSTANTS, TargetBandwidth, tuned
from orblocks.design.estimation import estimable
from orblocks.design.finalise import finalised
from orblocks.design.gains import given, one_of
from orblocks.design.h2 import zero_dynamics
from orblocks.design.h2.generalised import full_column_rank
from orblocks.design.h2.regulator import generalise, persistent_motion, target
from orblocks.design.h2.zero_dynamics import ZeroDynamicsDesign
from orblocks.errors import DesignError, ModelError, spell_modes
from orblocks.guard import guarded
from orblocks.hints import Array, MatrixLike, PlantLike, VectorLike
from orblocks.linalg.spectrum import modes
from orblocks.linalg.subspaces import complement
from orblocks.linalg.tolerances import RANK
from orblocks.lti.constrained_sylvester import solve_regulator_equations
from orblocks.lti.scaling import prescale_at
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem, assumptions
from orblocks.problem.joint_scaling import joint_units


@guarded
@finalised
def design_pattern(
    plant: PlantLike | Problem,
    *,
    frequency: float | None = None,
    amplitudes: VectorLike | None = None,
    phases: VectorLike | None = None,
    H: MatrixLike | None = None,
    Lam: MatrixLike | None = None,
    weight: float | None = None,
    process_noise: MatrixLike | None = None,
    exosystem_noise: MatrixLike | None = None,
    sensor_noise: MatrixLike | None = None,
    Pi: MatrixLike | None = None,
    Gamma: MatrixLike | None = None,
    state_feedback: bool = False,
    settling_time: float | None = None,
) -> ZeroDynamicsDesign:
    """Make the outputs settle to H exp(Lam t) eta, with no reference signal.

    Or give a `frequency`: output i then settles to c amplitudes[i] sin(frequency t + phases[i] + phi).
    The initial state decides eta, and so the common size c and phase phi.

    Args:
        plant: A system whose outputs are measured; or a Problem, whose exosystem is a persistent disturbance
            and whose e carries the pattern.
        frequency: That of the oscillation, in rad/s.
        amplitudes: One for each output; 1 by default.
        phases: One for each output, in rad; 0 by default.
        H: With `Lam`, the pattern as matrices.
        Lam: Its modes, none of which may decay.
        weight: The paper's beta: how much the state's distance from the pattern costs, against the input's.
        process_noise: The noise on x': a standard deviation for all entries, a list with one for each, or a matrix
            that unit noise enters through. Levels left out are 1 if any is given, and suit the plant if none is.
        exosystem_noise: The same on w'.
        sensor_noise: The same on y.
        Pi: With `Gamma`, the solution of the regulator equations to aim at; by default that of least norm.
        Gamma: See `Pi`.
        state_feedback: Feed back x and w themselves, and not their estimates.
        settling_time: About when the pattern is to have formed. It sets the time scale of the default weight and noise.
    """
    problem = plant if isinstance(plant, Problem) else Problem.tracking(plant)
    noise = process_noise, exosystem_noise, sensor_noise
    both = given(weight) and (state_feedback or given(*noise))
    one_of(**{"weight with noise levels": both, "settling_time": given(settling_time)})
    shape, kept = _as_pattern(problem.p, frequency, amplitudes, phases, H, Lam)
    found = solve_regulator_equations(problem.balanced, np.zeros((problem.n, len(kept))), -shape, kept)
    verdict = assumptions.solvable(problem.balanced, found)
    if not verdict.holds:
        raise DesignError(
            f"the plant cannot hold this pattern: {verdict.fault.replace('the exosystem', 'the pattern')}"
        )
    _require_held(problem, found.Pi, kept)
    seen = None if state_feedback else estimable(problem)
    X, U = np.vstack([found.Pi, np.zeros((problem.q, len(kept)))]), found.Gamma
    if problem.q:  # no input moves the disturbance's modes, so the target has to take them in
        Xd, Ud, Lam_d = persistent_motion(problem, *target(problem, seen, Pi, Gamma))
        X, U, kept = np.hstack([X, Xd]), np.hstack([U, Ud]), block_diag(kept, Lam_d)
    elif given(Pi, Gamma):
        raise ModelError("Pi and Gamma belong to a disturbance, but the plant has no exosystem")

    def make(pace: TargetBandwidth) -> ZeroDynamicsDesign:
        C1, D1 = _cost(problem, pace, X, U, weight)
        plant = generalise(problem, seen, pace, C1, D1, X, U, kept, noise)
        return zero_dynamics.solve(problem, plant, pace.system, seen)

    return tuned(problem, settling_time, make, _forming_time)


def _forming_time(design: ZeroDynamicsDesign) -> float:
    """That of the slowest pole that decays: e does not settle, and there may be no initial state to run from."""
    decaying = np.setdiff1d(design.poles, unstable_poles(design.poles))
    return float(SETTLING_TIME_CONSTANTS / -decaying.real.max(initial=-np.inf))


def _require_held(problem: Problem, X: Array, Lam: Array) -> None:
    """The state has to remember where in the pattern it is."""
    if stable := [mode.value for mode in modes(Lam) if mode.value.real < 0]:
        raise DesignError(f"Lam has the stable mode {spell_modes(stable)}, which dies out; remove it from Lam and H")
    rate = np.abs(np.linalg.eigvals(Lam)).max() or problem.balanced.size
    if not full_column_rank(X / prescale_at(problem.balanced, rate).x[:, None], tol=10 * RANK):
        raise DesignError(
            f"the plant's state cannot hold every mode of this pattern ({spell_modes(np.linalg.eigvals(Lam))}): the "
            "motion X that makes it lacks full column rank; drop the modes that H omits, or give the plant more states"
        )


def _as_pattern(
    p: int,
    frequency: float | None,
    amplitudes: VectorLike | None,
    phases: VectorLike | None,
    H: MatrixLike | None,
    Lam: MatrixLike | None,
) -> tuple[Array, Array]:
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


def _cost(problem: Problem, pace: TargetBandwidth, X: Array, U: Array, weight: float | None) -> tuple[Array, Array]:
    """(17). With a weight, distances are in the user's units, as in the paper; without, in the default's."""
    n = problem.n
    if weight is not None:
        states, inputs = np.full(len(X), as_positive("weight", weight)), np.ones(problem.m)
    else:
        reach = np.sqrt(np.diag(pace.state_weight())) / pace.system.x
        units = joint_units(pace.system, problem.with_exosystem()[0], np.hstack([problem.C, problem.Q]))[n:]
        # A signal weighs as much as the states that it moves, in units of its own where the pace allows.
        own = (reach * pace.system.x).max() / units
        shared = np.full(problem.q, np.linalg.norm(reach[:, None] * X[:n], axis=0).max(initial=0) or 1.0)
        states, inputs = np.concatenate([reach, own if pace.rescaled else shared]), 1 / pace.system.u
    X = states[:, None] * X
    lengths = np.linalg.norm(X, axis=0)
    C1 = np.vstack([complement(X).T, -inputs[:, None] * U / lengths @ np.linalg.pinv(X / lengths, rcond=0)]) * states
    return C1, np.eye(len(C1), problem.m, k=problem.m - len(C1)) * inputs

"""Least-peak input allocation for over-actuated plants (Galeani, Serrani, Varano and Zaccarian, 2015)."""

from typing import Any

import numpy as np

from orblocks.analysis.verification import verify
from orblocks.arrays import as_count, as_each, as_vector
from orblocks.design.allocation.least_peak import PeakProgram
from orblocks.design.allocation.periodic import Waves, periodic_waves
from orblocks.design.allocation.schedule import AllocationDesign, schedule_fields
from orblocks.design.gains import plant_gain
from orblocks.design.geometry import friend_gain, is_friend, structure
from orblocks.design.regulator import solve_regulator
from orblocks.design.result import require_signals
from orblocks.errors import DesignError, ModelError, counted
from orblocks.hints import Array
from orblocks.linalg.subspaces import Nulling
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.problem import Problem, assumptions

_DEFAULT_PENALTY = 2e-5
# Without continuity the feedback answers every jump, so large thetas that flatter u_ss make u itself worse.
_DEFAULT_PENALTY_WITH_JUMPS = 3e-2


def design_allocation(
    problem: Problem,
    pieces: int = 1,
    bound: Any = None,
    continuous: bool = True,
    *,
    limits: Any = None,
    times: Any = None,
    jump_bound: Any = None,
    regularization: Any = None,
    K: Any = None,
    poles: Any = None,
    Qx: Any = None,
    Ru: Any = None,
) -> AllocationDesign:
    """Choose, among all steady states with e = 0, the one whose largest input is least.

    theta is constant on each of `pieces` equal parts of the period, or between the given jump `times`.
    `bound` and `jump_bound` limit each entry of theta and of its jumps; `regularization` is the pair
    (eps1, eps2) of (24). With neither `bound` nor `regularization`, a slight penalty keeps theta tame;
    ``bound=inf`` is the pure program. `continuous` imposes (14). `limits` gives each actuator's range,
    and the peak is then relative to it. The stabiliser is a friend of R*, unless it is tuned as in
    `design_feedforward`.
    """
    require_signals(problem)
    plant = problem.balanced
    waves = periodic_waves(problem.S, problem.w0)
    times = _as_times(pieces, times, waves.period)
    limits = _as_limits("limits", 1.0 if limits is None else limits, problem.m)
    if not np.isfinite(limits).all():
        raise ModelError("limits must be finite; give an actuator that never saturates a large limit")
    assumptions.stabilisable(plant).require()
    assumptions.well_posed(plant, assumptions.zero_margins(plant, problem.S)).require()
    solution = solve_regulator(problem)
    if not solution.dof:
        raise DesignError(
            f"the plant is not over-actuated: with {counted(problem.m, 'input')} for as many outputs the steady "
            "state is unique, and there is nothing to allocate; use design_feedforward"
        )
    if not problem.w0.any():
        raise DesignError("w0 is zero, so there is no signal whose peak could be lowered; give the problem its w0")
    jumps = not continuous and len(times) > 1
    nulling = structure(plant)
    K = _stabiliser(problem, nulling, K, poles, Qx, Ru, needs_friend=not continuous)

    least_norm = schedule_fields(solution, K, waves, np.zeros(1), np.zeros((1, solution.dof)), limits)
    unit = least_norm["peak"] or 1.0
    # Inputs in units of the least-norm peak, and states in balanced units of about the same size.
    per_input = 1 / (unit * limits[:, None])
    per_state = 1 / (unit * np.exp(np.log(limits / plant.u).mean()) * plant.x[:, None])
    Pis, Gammas = _excited(solution.basis[0] * per_state, solution.basis[1] * per_input, waves, problem.m - problem.p)
    Pi, Gamma = solution.Pi * per_state, solution.Gamma * per_input
    penalty, jump_penalty = _penalties(regularization, solution.dof, unit)
    if bound is None and regularization is None:
        weight = (_DEFAULT_PENALTY_WITH_JUMPS if jumps else _DEFAULT_PENALTY) / len(times)
        penalty = np.sqrt(weight) * _default_penalty(
            np.concatenate([Pis, [Pi]]), np.concatenate([Gammas, [Gamma]]), waves
        )
    program = PeakProgram(
        waves=waves,
        edges=np.append(times, waves.period),
        Gamma=Gamma,
        Gammas=Gammas,
        Pis=nulling.R.T @ Pis if continuous else None,
        bound=_as_limits("bound", np.inf if bound is None else bound, solution.dof),
        jump_bound=_as_limits("jump_bound", np.inf if jump_bound is None else jump_bound, solution.dof),
        penalty=penalty,
        jump_penalty=jump_penalty,
    )
    thetas, alpha = program.solve(aim=5e-6 / unit)
    schedule = schedule_fields(solution, K, waves, times, np.clip(thetas, -program.bound, program.bound), limits)
    if continuous:
        _require_continuous(schedule["Pis"] * per_state, waves(times))
    return AllocationDesign(
        problem=problem,
        poles=verify(problem, least_norm["controller"]),
        K=K,
        period=waves.period,
        limits=limits,
        lower_bound=min(alpha * unit, schedule["peak"]),
        continuous=bool(continuous),
        solution=solution,
        **schedule,
    )


def _stabiliser(problem: Problem, nulling: Nulling, K: Any, poles: Any, Qx: Any, Ru: Any, needs_friend: bool) -> Array:
    plant = problem.balanced
    if all(tuning is None for tuning in (K, poles, Qx, Ru)):
        return friend_gain(plant, nulling, problem.S)
    gain = plant_gain(problem, K, poles, Qx, Ru)
    if needs_friend and not is_friend(plant, nulling, gain):
        raise DesignError(
            "with continuous=False the stabiliser must be a friend of R*, or every jump would show in e; "
            "leave out K, poles, Qx and Ru, or keep continuous=True"
        )
    return gain


def _as_times(pieces: Any, times: Any, period: float) -> Array:
    pieces = as_count("pieces", pieces)
    if times is None:
        return period * np.arange(pieces) / pieces
    times = as_vector("times", times)
    if (np.diff(times) <= 0).any() or (times < 0).any() or (times >= period * (1 - 1e-12)).any():
        raise ModelError(f"times must increase within one period, from 0 up to but not including {period:.6g}")
    times = np.union1d(0.0, times)
    if pieces not in (1, len(times)):
        raise ModelError(f"times makes {counted(len(times), 'piece')}, but pieces is {pieces}; give only one of them")
    return times


def _as_limits(name: str, value: Any, length: int) -> Array:
    """Positive numbers, of which any may be infinite."""
    try:
        unlimited = np.isposinf(value)
    except (TypeError, ValueError):
        unlimited = np.False_
    limits = as_each(name, np.where(unlimited, 1.0, value) if unlimited.any() else value, length)
    if (limits <= 0).any():
        raise ModelError(f"{name} must be positive, but holds {limits.min():g}")
    return np.where(np.ravel(unlimited), np.inf, limits)


def _penalties(regularization: Any, s: int, unit: float) -> tuple[Array, float]:
    eps = as_vector("regularization", regularization, 2)
    if (eps < 0).any():
        raise ModelError(f"regularization is (eps1, eps2), neither negative, but is {tuple(eps.tolist())}")
    return np.sqrt(eps[0]) / unit * np.eye(s if eps[0] else 0, s + 1), float(np.sqrt(eps[1]) / unit)


def _excited(Pis: Array, Gammas: Array, waves: Waves, spare: int) -> tuple[Array, Array]:
    """The basis, blind to the directions of theta that w0 does not excite.

    Those show in u only as rounding, which the solver would exploit. How many are excited is known:
    one for each spare input and each dimension that w moves in.
    """
    motions = np.concatenate([Pis, Gammas], axis=1) @ waves.root_mean_square()
    V = np.linalg.svd(motions.reshape(len(motions), -1), full_matrices=False)[0][:, : spare * waves.dimension]
    return np.tensordot(V @ V.T, Pis, axes=1), np.tensordot(V @ V.T, Gammas, axes=1)


def _default_penalty(Pis: Array, Gammas: Array, waves: Waves) -> Array:
    """(24) in a norm that no change of units alters: the mean square that a piece's u and x would have
    if it lasted the whole period. The last of `Pis` and `Gammas` is the solution at theta = 0."""
    states, inputs = ((M @ waves.root_mean_square()).reshape(len(M), -1).T for M in (Pis, Gammas))
    stacked = np.vstack([inputs, 1e-3 * states])
    return np.asarray(np.linalg.qr(stacked, mode="r"))[: len(Pis) - 1]


def _require_continuous(Pis: Array, w: Array) -> None:
    after, before = np.einsum("knq,kq->kn", Pis, w), np.einsum("knq,kq->kn", np.roll(Pis, 1, axis=0), w)
    miss = np.abs(after - before).max() / max(np.abs(after).max(), 1.0)
    if miss > STEADY_STATE:
        raise DesignError(
            f"the solver failed to keep the steady state continuous (relative jump {miss:.1e}); "
            "give a smaller bound, or leave bound out"
        )

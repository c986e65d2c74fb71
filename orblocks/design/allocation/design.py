"""Least-peak input allocation for over-actuated plants.

With more inputs than outputs, the regulator equations have a family of solutions Pi(theta), Gamma(theta). The law is::

    u = -K (x - Pi(theta) w) + Gamma(theta) w                               (4), (5), (11)

where theta is constant on each piece of the signals' period (20). `planning` chooses the thetas for the least peak of
the steady-state input, and `stabiliser` chooses K. The error vanishes if the steady state Pi(theta) w never jumps (14),
or if K is a friend of R* (Theorem 1).

Source: Galeani, Serrani, Varano and Zaccarian, "On input allocation-based regulation for linear over-actuated
systems" (Automatica, 2015). Their F is -K.
"""

from dataclasses import replace

import numpy as np

from orblocks.analysis.verification import verify
from orblocks.arrays import as_array, as_count, as_vector
from orblocks.design.allocation.fourier_series import successive_signals
from orblocks.design.allocation.planning import Planner, Ranges
from orblocks.design.allocation.result import AllocationDesign, steady_peak
from orblocks.design.allocation.stabiliser import Stabiliser
from orblocks.design.allocation.transient import ModalLoop
from orblocks.design.bandwidth import TargetBandwidth, tuned
from orblocks.design.finalise import finalised
from orblocks.design.gains import given, one_of
from orblocks.design.geometry import structure
from orblocks.design.regulator_equations import solve_regulator
from orblocks.errors import DesignError, ModelError, counted
from orblocks.guard import guarded
from orblocks.hints import Array, MatrixLike, PolesLike, VectorLike
from orblocks.problem import Problem, assumptions
from orblocks.problem.limits import Limits, LimitsLike, as_limits
from orblocks.problem.requirements import require_continuous, require_signals
from orblocks.remedies import method

MOST_PIECES = 2000
"""The most pieces in all the plans of one design: twenty times as many as the paper tries."""


@guarded
@finalised
def design_allocation(
    problem: Problem,
    pieces: int = 1,
    bound: LimitsLike | None = None,
    continuous: bool = True,
    *,
    limits: LimitsLike | None = None,
    times: VectorLike | None = None,
    jump_bound: LimitsLike | None = None,
    regularization: VectorLike | None = None,
    K: MatrixLike | None = None,
    poles: PolesLike | None = None,
    Qx: MatrixLike | None = None,
    Ru: MatrixLike | None = None,
    settling_time: float | None = None,
) -> AllocationDesign:
    """Choose, among all steady states with e = 0, the one that uses least of the inputs' limits.

    The steady states are x = Pi(theta) w, u = Gamma(theta) w, and theta is constant on each piece of the signals'
    period. With neither `bound` nor `regularization`, a slight penalty keeps theta tame. Untuned, the stabiliser is
    chosen for a low peak of u from x0 and from rest.

    Args:
        problem: Its signals must be constants and harmonics of one frequency.
        pieces: The number of equal pieces. One piece is a time-invariant law.
        bound: On each entry of theta: a number, one for each, or `between(lower, upper)`. inf is the pure program.
        continuous: Whether the steady state must not jump, as in (14). If it may, K must be a friend of R*.
        limits: Each input's range, where that is to differ from the problem's. Only the problem's are clipped to.
        times: The start of each piece within the period, in place of `pieces`.
        jump_bound: On each entry of theta's jumps, given like `bound`.
        regularization: The pair (eps1, eps2) of (24): peak² + eps1 Σ theta² + eps2 Σ jumps².
        K: The stabiliser itself, as in u = -K x.
        poles: Those of A - B K, to be placed.
        Qx: The LQR weight on the states.
        Ru: The LQR weight on the inputs.
        settling_time: About when e is to have settled. It sets the time scale of the default weights.
    """
    require_continuous(problem, "input allocation", "design_feedforward")
    require_signals(problem)
    one_of(**{"K, poles, Qx or Ru": given(K, poles, Qx, Ru), "settling_time": given(settling_time)})
    signals = successive_signals(problem)
    period = signals[0.0].period
    times = _as_times(pieces, times, period, len(signals))
    edges = np.append(times, period)
    ranges = Ranges.of(problem.limits if limits is None else as_limits(limits, problem.m), problem.balanced.u)
    assumptions.stabilisable(problem).require()
    assumptions.well_posed(problem, assumptions.distances_to_zeros(problem, problem.S)).require()
    solution = solve_regulator(problem)
    if not solution.dof:
        raise DesignError(
            f"the plant is not over-actuated: with {counted(problem.m, 'input')} for as many outputs the steady "
            f"state is unique, and there is nothing to allocate; use {method('design_feedforward')}"
        )
    if not any(waves.amplitudes.any() for waves in signals.values()):
        raise DesignError("w0 is zero, so there is no signal whose peak could be lowered; give the problem its w0")

    jumps = not continuous and len(times) > 1
    bounds = _as_bounds("bound", bound, solution.dof)
    jump_bounds = _as_bounds("jump_bound", jump_bound, solution.dof)
    if (jump_bounds[0] > 0).any() or (jump_bounds[1] < 0).any():
        raise ModelError("jump_bound must allow a jump of zero, since the jumps of a period add up to nothing")
    penalties = None if bound is None and regularization is None else _as_penalties(regularization)
    rstar = None if jumps else structure(problem.balanced).R
    planner = Planner(problem, solution, ranges, edges, rstar, bounds, jump_bounds, penalties)
    plans, lower_bound = planner.plans(signals)
    peak = steady_peak(plans, edges, ranges)

    def peak_of(gain: Array) -> float:
        loop = ModalLoop(problem, gain, edges, ranges)
        return max(loop.peak_from(x0, plans) for x0 in np.unique([problem.x0, np.zeros(problem.n)], axis=0))

    def make(bandwidth: TargetBandwidth) -> AllocationDesign:
        """Design with the first piece's law as the controller, under which e decays as under the schedule."""
        stabiliser = Stabiliser(problem, ranges.widths if ranges.relative else None, K, poles, Qx, Ru, bandwidth)
        gain = stabiliser.gain(peak_of, jumps=jumps, fixed_speed=given(settling_time), steady_state_fits=peak < 1)
        controller = plans[0].controller(gain)
        return AllocationDesign(
            problem=problem,
            poles=verify(problem, controller),
            controller=controller,
            K=gain,
            period=period,
            times=times,
            thetas=plans[0].thetas,
            Pis=plans[0].Pis,
            Gammas=plans[0].Gammas,
            limits=ranges.widths,
            lower_bound=min(lower_bound, peak),
            continuous=bool(continuous),
            solution=solution,
            plans=plans,
            _ranges=ranges,
            _stabiliser=stabiliser,
        )

    design = tuned(problem, settling_time, make)
    return design if len(times) == 1 else replace(design, controller=None)


def _as_times(pieces: int, times: VectorLike | None, period: float, plans: int) -> Array:
    """Return the start of each piece, from the arguments `pieces` and `times`, for a design with so many `plans`."""
    count = as_count("pieces", pieces)
    if times is not None:
        starts = as_vector("times", times)
        if (np.diff(starts) <= 0).any() or (starts < 0).any() or (starts >= period * (1 - 1e-12)).any():
            raise ModelError(f"times must increase within one period, from 0 up to but not including {period:.6g}")
        starts = np.union1d(0.0, starts)
        if count not in (1, len(starts)):
            raise ModelError(f"times makes {counted(len(starts), 'piece')}, but pieces is {count}; give only one")
        count = len(starts)
    if count > 1 and count * plans > MOST_PIECES:
        each = f" for each of {plans} set points" if plans > 1 else ""
        raise ModelError(
            f"{count} pieces{each} are more than the limit of {MOST_PIECES} in all; "
            f"use at most {max(MOST_PIECES // plans, 1)}"
        )
    return period * np.arange(count) / count if times is None else starts


def _as_bounds(name: str, value: LimitsLike | None, length: int) -> Array:
    """Return the argument `name` as a lower and an upper row of this length. Any entry may be infinite."""
    if isinstance(value, Limits):
        lower, upper = value.lower, value.upper
    else:
        upper = as_array(name, np.inf if value is None else value, allow_infinite=True).squeeze()
        if (upper <= 0).any():
            raise ModelError(
                f"{name} must be positive, but holds {upper.min():g}; for a range, write {name}=between(lower, upper)"
            )
        lower = -upper
    if upper.shape not in ((), (1,), (length,)):
        raise ModelError(f"{name} needs one number, or one for each of theta's {length}, but has shape {upper.shape}")
    return np.array([np.resize(lower, length), np.resize(upper, length)])


def _as_penalties(regularization: VectorLike | None) -> Array:
    eps = as_vector("regularization", regularization, 2)
    if (eps < 0).any():
        raise ModelError(f"regularization is (eps1, eps2), neither negative, but is {tuple(eps.tolist())}")
    return eps

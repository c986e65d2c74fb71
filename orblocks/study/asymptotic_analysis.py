"""The verdict on a loop that ends as a linear one: from its poles, and from its motion past the end of the run."""

from dataclasses import replace

import numpy as np

from orblocks.analysis.closed_loop import close
from orblocks.errors import spell_modes
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.transition import StateTransition, augment
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem
from orblocks.simulation.motion import Leg
from orblocks.study.trace import Trace, matrix
from orblocks.study.verdict import OUTSIDE, TAIL, UNDER_NOISE, Verdict
from orblocks.timeresp.impulsive_response import ImpulsiveResponse, Outputs, Segment
from orblocks.timeresp.peaks import peak
from orblocks.timeresp.step_info import FiniteTrajectory, InfiniteTrajectory, StepInfo, step_info
from orblocks.timeresp.trajectory import SAME

_GUARDED = 1e-7  # of a guard's terms: a limit that is passed by less is touched
_SWAMPED = 1.001  # a run that is this far above the true peak has lost its digits
_OCTAVES, _LOOKS = 12, 64  # the next switch is sought up to 4,096 runs ahead, at so many times in each doubling


def by_poles(poles: Array) -> Verdict | None:
    """Unstable, if the poles say so."""
    if not (lasting := unstable_poles(poles)).size:
        return None
    return Verdict("unstable", (f"the pole at {spell_modes(lasting)} does not decay",))


def by_motion(trace: Trace) -> Verdict | None:
    """The verdict on a piecewise-linear loop, if it stays for ever in the piece in which its run ends."""
    motion = trace.motion
    if motion is None or motion.outlook is None:
        return None
    ahead, legs = motion.outlook, motion.outlook.legs
    start = max(ahead.since, trace.change)
    if ahead.period is not None:  # the legs begin at T
        start = motion.T - np.floor((motion.T - start) / ahead.period + SAME) * ahead.period
    z = ahead.start if start >= (1 - SAME) * motion.T else trace.state_at(start)
    if trace.run.noisy:
        z = np.where(_standing(legs), ahead.start, z)
    phases = _without_counters(legs, motion.sources) if ahead.period else [Segment(legs[0].piece.A)]
    regime = ImpulsiveResponse(phases, z, motion.loop, _cancelled(trace, legs[0]))
    if regime.feeds_sources:
        return None
    if regime.unstable_poles.size:
        note = f"the pole at {spell_modes(regime.unstable_poles)} does not decay"
        return None if motion.limits else Verdict("unstable", (note,))
    if motion.limits and not _keeps_its_piece(regime, legs):
        return None
    error = [trace.error_matrix(leg.piece) * (leg.duration > 0) for leg in legs]
    gain = regime.steady_gain(error, motion.w) if len(motion.w) and _one_law(legs, motion.loop) else np.nan
    start = max(start - trace.change, 0.0)
    past = [part.before(start) for part in trace.error] if start else []
    found = step_info(InfiniteTrajectory(past, start, regime, error), *trace.first_error)
    if trace.run.noisy and found.steady_error < np.inf:
        return _under_noise(trace, regime, start, found, gain)
    return _verdict(trace, found, gain)


def next_switch(trace: Trace) -> float:
    """A time by which a loop that has long been in one piece reaches or leaves a limit; or infinity.

    Its error may look steady until then, while a controller unwinds or an input follows a ramp.
    """
    motion = trace.motion
    if motion is None or not motion.limits or (ahead := motion.outlook) is None:
        return np.inf
    if ahead.since > motion.T - TAIL * trace.span:
        return np.inf
    guards, entry = [], np.eye(len(ahead.start))
    for leg in ahead.legs:
        guards += [leg.piece.guards @ entry] * bool(leg.duration)
        entry = StateTransition(leg.piece.A).transition(leg.duration if ahead.period else motion.T / _LOOKS) @ entry
        guards.append(leg.jump_guards @ entry)
        entry = leg.jump @ entry
    G, z, time, step = np.vstack(guards), ahead.start, motion.T, ahead.period or motion.T / _LOOKS
    while time < 2**_OCTAVES * motion.T:
        if 2 * step * _LOOKS <= time:
            entry, step = entry @ entry, 2 * step
            continue
        z, time = entry @ z, time + step
        if (G @ z > _GUARDED * np.abs(G) @ np.abs(z)).any():
            return time
    return np.inf


def by_final_law(trace: Trace, problem: Problem, law: Controller) -> Verdict:
    """The verdict on a law of x and w that varied with time, and is `law` from the end of the run on."""
    loop, run = close(problem, law), trace.run
    z = np.concatenate([run["plant.x"][-1], run["plant.w"][-1]])
    cancelled = augment(0 * loop.A, np.abs(problem.P), 0 * problem.S)
    regime = ImpulsiveResponse([Segment(augment(loop.A, loop.B, problem.S))], z, np.arange(problem.n), cancelled)
    error = [np.hstack([loop.C, loop.D])[: problem.p]]
    found = step_info(InfiniteTrajectory(trace.error, trace.span, regime, error), *trace.first_error)
    if found.peak_error <= trace.accuracy:
        found = StepInfo(0.0, 0.0, 0.0, np.nan)
    return _verdict(trace, found, regime.steady_gain(error, problem.n + np.arange(problem.q)))


def _verdict(trace: Trace, found: StepInfo, gain: float) -> Verdict:
    values = {"steady_error": found.steady_error, "error_gain": gain, "overshoot": found.overshoot}
    if found.steady_error == np.inf:
        return Verdict("ok", ("the loop is stable, but its error grows with the signals, without bound",), values)
    notes = []
    if found.settling_time < np.inf:
        values["settling_time"] = found.settling_time
    else:
        notes.append(OUTSIDE)
    if not found.peak_error:
        values |= {"peak_error": 0.0, "rms_error": 0.0}
    elif trace.peak_error > _SWAMPED * found.peak_error:
        values |= {"peak_error": found.peak_error, "rms_error": np.nan}
        notes.append("the signals grow until their rounding swamps the error; shorten T")
    return Verdict("ok", tuple(notes), values)


def _under_noise(trace: Trace, regime: ImpulsiveResponse, start: float, quiet: StepInfo, gain: float) -> Verdict | None:
    """Noise has no supremum. The steady error is the largest in the run's tail, less what is left of the transient."""
    tail = (1 - TAIL) * trace.span
    if start > (1 - 2 * TAIL) * trace.span:
        return None
    parts = [part.after(tail) for part in trace.error]
    steady = [
        replace(part, states=part.states - regime.transient_at(part.starts + tail - start) @ part.flow.W.T)
        for part in parts
        if len(part.starts)
    ]
    size, top = peak(steady, least=quiet.steady_error), max(trace.peak_error, quiet.peak_error)
    found = step_info(FiniteTrajectory(trace.error, top, size), *trace.first_error)
    late = quiet.settling_time > trace.span
    overshoot = quiet.overshoot if late and quiet.overshoot > found.overshoot else found.overshoot
    values = {"steady_error": found.steady_error, "error_gain": gain, "overshoot": overshoot}
    if found.settling_time == np.inf:
        without = f"; without noise it settles in {quiet.settling_time:.4g}" * (0 < quiet.settling_time < np.inf)
        return Verdict("ok", (UNDER_NOISE, OUTSIDE + without), values)
    values["settling_time"] = quiet.settling_time if late else found.settling_time
    return Verdict("ok", (UNDER_NOISE,), values)


def _one_law(legs: tuple[Leg, ...], loop: Array) -> bool:
    """Whether the loop is unsaturated and time-invariant: one flow, and at most one kind of tick."""
    still = np.eye(len(legs[0].jump))[loop]
    ticks = [leg.jump[loop] for leg in legs if not np.array_equal(leg.jump[loop], still)]
    one_flow = all(np.array_equal(leg.piece.A, legs[0].piece.A) and not leg.piece.saturated for leg in legs)
    return one_flow and all(np.array_equal(tick, ticks[0]) for tick in ticks)


def _without_counters(legs: tuple[Leg, ...], sources: Array) -> list[Segment]:
    """Stop the sources that nothing reads, such as a schedule's timer. Their rounding would pass for a ramp in e."""
    identity = np.eye(len(legs[0].jump))
    readers = [
        (leg.piece.A, leg.jump - identity, leg.piece.guards, leg.jump_guards, matrix(leg.piece, "plant.e"))
        for leg in legs
    ]
    idle = np.isin(np.arange(len(identity)), sources)
    for each in readers:
        idle &= ~np.vstack(each).any(axis=0)
    return [
        Segment(leg.piece.A * ~idle[:, None], leg.duration, np.where(idle[:, None], identity, leg.jump)) for leg in legs
    ]


def _standing(legs: tuple[Leg, ...]) -> Array:
    """Which states the regime never moves. Among them are the draws of noise, which it holds at zero."""
    identity = np.eye(len(legs[0].jump))
    return np.abs([(leg.piece.A, leg.jump - identity) for leg in legs]).sum(axis=(0, 1, 3)) == 0


def _cancelled(trace: Trace, leg: Leg) -> Array | None:
    """The disturbances' part in the plant's rates, which a feedforward cancels."""
    if trace.problem is None or "plant.x" not in trace.run or "plant.w" not in trace.run:
        return None
    x, w = matrix(leg.piece, "plant.x"), matrix(leg.piece, "plant.w")
    return np.abs(x.T) @ np.abs(trace.problem.P) @ np.abs(w) if trace.problem.P.shape == (len(x), len(w)) else None


def _keeps_its_piece(regime: ImpulsiveResponse, legs: tuple[Leg, ...]) -> bool:
    """Whether no limit is ever reached or left."""
    checks = [(regime, _alike([leg.piece.guards * (leg.duration > 0) for leg in legs], regime.z))]
    if regime.period is not None:
        checks.append(regime.at_jumps(_alike([leg.jump_guards for leg in legs], regime.z)))
    return all(each.never_positive(guards, _GUARDED) for each, guards in checks if np.any(guards))


def _alike(guards: list[Array], z: Array) -> Outputs:
    """Each in the units of its own terms, and as many for every leg."""
    count = max(map(len, guards))
    scaled = [G / np.where((terms := np.abs(G) @ np.abs(z)) > 0, terms, 1.0)[:, None] for G in guards]
    return [np.pad(G, [(0, count - len(G)), (0, 0)]) for G in scaled]

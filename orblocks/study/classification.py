"""Reach a verdict by the surest means that a case allows, and run on past T where that helps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from orblocks.blocks._equations import Jumping
from orblocks.blocks.exosystem import Exosystem
from orblocks.errors import DesignError, DivergenceError, ModelError
from orblocks.hints import Array, Diagram
from orblocks.laws.linear import Controller
from orblocks.laws.state_feedback import StateLaw
from orblocks.linalg.spectrum import modes
from orblocks.problem import Problem
from orblocks.simulation.run import run_diagram
from orblocks.study.asymptotic_analysis import by_final_law, by_motion, by_poles, next_switch
from orblocks.study.settings import Setup
from orblocks.study.steady_state_detection import Rhythm, by_sight
from orblocks.study.trace import Trace
from orblocks.study.verdict import Verdict
from orblocks.timeresp.trajectory import SAME

_LONGER, _TRIES, _GUESSES = 4.0, 3, 2  # a longer run's factor; how many are stepped, and how many integrated
_TIME_CONSTANTS = 8  # of the unsaturated loop: the first longer run has at least this many
_MOST_TICKS, _MOST_SWITCHES = 2e5, 2e3  # in a longer run; either takes about a second
_MOST_TURNS = 100  # of an input: four times as many take about a second to integrate
_WORTHWHILE = 1.5  # times the length
_SAMPLES, _SAMPLES_A_CYCLE = 2000, 40


def judge(
    bd: Diagram, trace: Trace, law: StateLaw | None, quiet: Callable[[], Verdict | None], setup: Setup
) -> tuple[Verdict, Array | None]:
    """(the verdict, the poles of the loop without its limits).

    `law` is given where it alone closes the loop, and `quiet` judges the same loop without its noise, if it can.
    """
    motion, problem = trace.motion, trace.problem
    poles = None if motion is None else motion.poles
    varying = law.varying if law is not None and problem is not None else None
    if law is not None and problem is not None and varying is not None:
        poles = np.linalg.eigvals(problem.A - problem.B @ law.K).astype(complex)
    if poles is not None and (verdict := by_poles(poles)):
        return verdict, poles
    if law and problem and varying and problem.limits is None and not problem.noise:
        if trace.run.t[-1] < varying.horizon < next_change(trace):
            trace = Trace(run_diagram(bd, varying.horizon, trace.run.t[1]), problem)
        if trace.run.t[-1] >= varying.horizon:
            return by_final_law(trace, problem, Controller.static(law.K, law.L)), poles

    verdict = by_motion(trace) or _seen(bd, trace, quiet() if trace.run.noisy else None)
    if motion is None and not trace.run.noisy:
        return _integrated_on(bd, trace, verdict, setup), poles
    cause = verdict.notes if verdict.until else ()
    for _ in range(_TRIES):
        if verdict.final or (T := _longer(trace, poles, verdict.until, _rhythm(bd, problem))) is None:
            break
        try:
            trace = Trace(run_diagram(bd, T, T / _SAMPLES, method="exact", progress=setup.progress), problem)
        except DivergenceError as error:
            return Verdict("unstable", (str(error),)), poles
        verdict = by_motion(trace) or _seen(bd, trace)
    return verdict if verdict.until else replace(verdict, notes=cause + verdict.notes), poles


def _seen(bd: Diagram, trace: Trace, quiet: Verdict | None = None) -> Verdict:
    """By sight, unless the matrices say that what looks steady will not last."""
    verdict = by_sight(trace, _rhythm(bd, trace.problem), quiet)
    if verdict.status != "ok" or trace.run.noisy or (switch := next_switch(trace)) == np.inf:
        return verdict
    held = trace.motion and trace.motion.outlook and any(leg.piece.saturated for leg in trace.motion.outlook.legs)
    note = f"the error looks steady, but a limit is {'left' if held else 'reached'} by t = {switch:.3g}"
    return Verdict("unsettled", (note,), final=False, until=switch)


def _integrated_on(bd: Diagram, trace: Trace, verdict: Verdict, setup: Setup) -> Verdict:
    """Integration is dear, so an unsettled run goes on only past a default T, and while that is cheap.

    Where it has settled, but ends on what is left of its transient, one longer run shows what stays.
    """
    try:
        for _ in range(_GUESSES * setup.guessed):
            if verdict.status != "unsettled" or _dear(bd, trace) or not (longer := _integrated(bd, trace, setup)):
                break
            trace, verdict = longer, by_sight(longer, _rhythm(bd, trace.problem))
        if verdict.status != "ok" or verdict.final or (longer := _integrated(bd, trace, setup)) is None:
            return verdict
    except DivergenceError as error:
        return Verdict("unstable", (str(error),))
    later = by_sight(longer, _rhythm(bd, trace.problem))
    if later.status != "ok" or later.values.get("settling_time", np.inf) > trace.span:
        return later
    return Verdict("ok", later.notes, verdict.values | {"steady_error": later.values["steady_error"]})


def _dear(bd: Diagram, trace: Trace) -> bool:
    """Whether a run holds so many swings or ticks that a longer one would keep the user waiting."""
    steps = np.diff(trace.run[trace.input], axis=0).T
    turns = max(np.count_nonzero(np.diff(each[each != 0] > 0)) for each in steps)
    ticks = trace.run.t[-1] / min(_rhythm(bd, trace.problem).ticks, default=np.inf)
    return bool(turns > _MOST_TURNS or ticks > _MOST_SWITCHES)


def _integrated(bd: Diagram, trace: Trace, setup: Setup) -> Trace | None:
    """A longer run, if it would meet the same signals."""
    T, rhythm = min(trace.change + _LONGER * trace.span, _before(next_change(trace))), _rhythm(bd, trace.problem)
    if T - trace.change < _WORTHWHILE * trace.span:
        return None
    dt = float(np.diff(trace.run.t).max())
    dt = max(dt, min(T / _SAMPLES, 2 * np.pi / max(rhythm.waves, default=np.finfo(float).tiny) / _SAMPLES_A_CYCLE))
    try:
        return Trace(run_diagram(bd, T, dt, progress=setup.progress), trace.problem)
    except DivergenceError:
        raise
    except (DesignError, ModelError):  # a user's block need not be defined past T
        return None


def _before(time: float) -> float:
    return (1 - 1e3 * SAME) * time


def next_change(trace: Trace) -> float:
    """The time of the first one-off event that the run has not seen."""
    return float(np.min(trace.run.changes, where=trace.run.changes >= (1 - SAME) * trace.run.t[-1], initial=np.inf))


def _longer(trace: Trace, poles: Array | None, until: float, rhythm: Rhythm) -> float | None:
    """The end of a longer run that passes `until`, if one is cheap, and would meet the same signals."""
    motion = trace.motion
    if motion is None or trace.run.noisy:
        return None
    span = max(_LONGER * trace.span, _WORTHWHILE * (until - trace.change))
    if poles is not None and poles.size:
        span = max(span, _TIME_CONSTANTS / -poles.real.max())
    stretches = sum(len(group.starts) for group in motion.groups)
    kinds = sum(len(np.unique(group.durations)) for group in motion.groups)
    late = sum(np.count_nonzero(group.starts > motion.T / 2) for group in motion.groups)
    cheap = motion.T * min(_MOST_TICKS / stretches, _MOST_SWITCHES / max(min(kinds, 2 * late), SAME))
    if until and rhythm.waves:  # from then on a wave may switch four times in a cycle
        cheap = min(cheap, _MOST_SWITCHES / 4 * 2 * np.pi / max(rhythm.waves))
    T = min(trace.change + span, cheap, _before(next_change(trace)))
    return T if T - trace.change > _WORTHWHILE * trace.span and until < T else None


def _rhythm(bd: Diagram, problem: Problem | None) -> Rhythm:
    """A diagram with no source of waves may make the problem's within a block."""
    matrices = [block.S for block in bd.blocklist if isinstance(block, Exosystem)]
    waves = [each.freq * (2 * np.pi if each.unit == "Hz" else 1) for each in bd.blocklist if each.type == "waveform"]
    if problem is not None and not matrices and not waves:
        matrices = [problem.S]
    waves += [mode.value.imag for S in matrices for mode in modes(S) if mode.value.imag > 0 and mode.value.real >= 0]
    ticks = [block.period for block in bd.blocklist if isinstance(block, Jumping) and block.period]
    return Rhythm(waves, [*ticks, *(clock.T for clock in bd.clocklist)])

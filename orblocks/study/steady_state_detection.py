"""The verdict on a loop without poles to go by, from what its run shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orblocks.study.trace import Trace
from orblocks.study.verdict import OUTSIDE, TAIL, UNDER_NOISE, Verdict
from orblocks.timeresp.peaks import peak
from orblocks.timeresp.step_info import SETTLING_BAND, FiniteTrajectory, step_info
from orblocks.timeresp.trajectory import PiecewiseExponential, values_at

_RUNAWAY = 10.0  # from the first half to the tail: more than a stable loop's error rises, short of t^4
_SWELLING = 2.0  # from one fifth to the next: more than an input or a state that follows a cubic
_INTEGRATED = 1e-6  # of the peak: what an integrated run leaves of an error that vanishes
_STEPPED = 1e-8  # the same for a long exact one
_POINTS = 400  # in a fifth of the run
_LEFT_OF_EXACT, _LEFT_OF_SAMPLES = 1e-3, 1e-2  # the share of the steady error that may still be transient
_STRAIGHTENED = 5e-3  # of a wave, by straight lines between 40 samples a cycle
_WANDERING = 1.5  # by how much noise makes two fifths of a steady run differ
_TREND = 1.05  # between two fifths: less may be samples that miss the tops of a ripple
_MOST_MISMATCH = 0.02  # radians, of a wave after an almost-period
_SHARPNESS = 20  # how much faster than its wave a clipped error may change with the phase
_MOST_SHIFTS = 100_000


@dataclass(frozen=True)
class Rhythm:
    """The frequencies of a diagram's lasting signals, and the periods of its clocks and schedules."""

    waves: Sequence[float]
    ticks: Sequence[float]

    def almost_period(self, longest: float) -> tuple[float, float]:
        """(a long time after which they all most nearly repeat, the largest phase by which one misses)."""
        if not self.waves:
            return longest, 0.0
        cycle = 2 * np.pi / min(self.waves)
        count = int(longest / cycle)
        shifts = cycle * np.arange(count, max(count // 3, count - _MOST_SHIFTS), -1)
        if self.ticks:
            shifts = np.round(shifts / max(self.ticks)) * max(self.ticks)
        if not shifts.any():
            return longest, np.inf
        frequencies = [*self.waves, *(2 * np.pi / tick for tick in self.ticks)]
        misses = np.abs(np.angle(np.exp(1j * np.outer(shifts, frequencies)))).max(axis=1).round(9)
        return float(shifts[misses.argmin()]), float(misses.min())


def by_sight(trace: Trace, rhythm: Rhythm, quiet: Verdict | None = None) -> Verdict:
    """Stable only if the error has died away, or has come to repeat with the signals.

    A wave that does not follow their rhythm is the loop's own.
    Under noise that cannot be seen, so the verdict on the same loop without it counts, where `quiet` gives it.
    """
    top, span, noisy = trace.peak_error, trace.span, trace.run.noisy
    tail, before = _last_fifths(trace.error, span)
    floor = max(trace.accuracy, (_INTEGRATED if trace.motion is None else _STEPPED) * top)
    if tail > max(_RUNAWAY * peak([part.before(span / 2) for part in trace.error]), before, floor):
        return Verdict("unstable", ("the error grows along the run",), final=False)
    until = f"by t = {trace.run.t[-1]:.4g}"
    if swelling := _swelling(trace):
        return Verdict("unsettled", (f"{swelling} is still growing {until}",), final=False)
    if trace.motion is None and not noisy and _unwinding(trace):
        return Verdict("unsettled", (f"the controller is still unwinding {until}",), final=False)
    if quiet is not None and quiet.status != "ok":
        return Verdict(quiet.status, tuple(f"even without noise, {note}" for note in quiet.notes))
    if quiet is not None and quiet.values.get("settling_time", 0.0) > (1 - TAIL) * span:
        note = "settling time and overshoot are those without noise; the steady error needs a longer T"
        return Verdict("ok", (note,), quiet.values | {"steady_error": np.nan, "error_gain": np.nan})
    steady = _stationary(trace) if noisy else tail <= floor or _repeats(trace, rhythm, tail, before)
    rise = _WANDERING if noisy else _TREND if trace.motion is None else 1.0
    dying = tail <= SETTLING_BAND * top and tail <= rise * before
    if not steady and not dying and quiet is None:
        trend = "grows" if tail > _TREND * before else "falls" if _TREND * tail < before else "swings or drifts"
        return Verdict("unsettled", (f"no steady state {until}: the error still {trend}",), final=False)

    read = "steady error read from the end of the run" + (
        "" if steady or _TREND * tail > before else ", where it is still falling"
    )
    notes = [UNDER_NOISE if noisy else read]
    error = FiniteTrajectory(trace.error, top, tail if tail > floor else 0.0, trace.accuracy)
    found = step_info(error, *trace.first_error)
    values = {"steady_error": found.steady_error, "overshoot": found.overshoot}
    if found.settling_time < np.inf:
        values["settling_time"] = found.settling_time
    else:
        notes.append(OUTSIDE)
    return Verdict("ok", tuple(notes), values, final=steady or not found.peak_error)


def _last_fifths(signal: Sequence[PiecewiseExponential], span: float) -> tuple[float, float]:
    """The peaks of the last fifth, and of the one before."""
    late = [part.after((1 - 2 * TAIL) * span) for part in signal]
    return peak([part.after(TAIL * span) for part in late]), peak([part.before(TAIL * span) for part in late])


def _swelling(trace: Trace) -> str:
    """What grows behind the error, faster than the signals and past all that it has been; or nothing."""
    run, t = trace.run, (trace.run.t - trace.change) / trace.span

    def growth(name: str) -> float:
        size = np.abs(run[name]).max(axis=1, initial=0)
        earlier = size[t < 1 - TAIL].max()
        return float(size[t >= 1 - TAIL].max() / earlier) if earlier else 1.0

    allowed = _SWELLING * max(growth("plant.w") if "plant.w" in run else 1.0, 1.0)
    watched = {trace.input: "the input", "plant.x": "the state"}
    return next((what for name, what in watched.items() if name in run and growth(name) > allowed), "")


def _unwinding(trace: Trace) -> bool:
    """Whether an input stands still through the tail, while what the controller asks for draws nearer to it."""
    run = trace.run
    if "controller.u" not in run or run["controller.u"].shape != run[trace.input].shape:
        return False
    tail = run.t >= run.t[-1] - TAIL * trace.span
    u = run[trace.input][tail]
    halves = np.array_split(np.abs(run["controller.u"][tail] - u), 2)
    earlier, later = (half.max(axis=0, initial=0) for half in halves)
    return bool(((np.ptp(u, axis=0) == 0) & (later < (1 - _LEFT_OF_EXACT) * earlier)).any())


def _repeats(trace: Trace, rhythm: Rhythm, size: float, before: float) -> bool:
    """Whether the error changes from one period to a later one by so little, and by ever less, that it has arrived.

    `size` and `before` are the peaks of the last fifth and of the one before.
    """
    exact = trace.motion is not None
    shift, mismatch = rhythm.almost_period(TAIL * trace.span)
    if mismatch > _MOST_MISMATCH:
        return False
    times = trace.span - shift * ((np.arange(_POINTS) * (np.sqrt(5) - 1) / 2) % 1)  # spread over any wave's phases
    last, middle, first = (values_at(trace.error, times - k * shift) for k in range(3))
    if rhythm.waves:
        now, then = np.abs(last - middle).max(), np.abs(middle - first).max()
    else:
        now, then = np.ptp(last, axis=0).max(), np.ptp(middle, axis=0).max()
    left = _LEFT_OF_EXACT if exact else _LEFT_OF_SAMPLES
    if now <= (_STRAIGHTENED if rhythm.waves and not exact else _INTEGRATED) * size:
        return True
    if now <= _SHARPNESS * mismatch * size and abs(size - before) <= max(left, mismatch) * size:
        return True
    return bool(now < then and now / (1 - now / then) <= left * size)


def _stationary(trace: Trace) -> bool:
    """Whether the error goes to and fro, or stays, with the same strength in each of the last three fifths."""
    times = trace.span * (1 - TAIL * np.linspace(3, 0, 9 * _POINTS))
    fifths = values_at(trace.error, times).reshape(3, 3 * _POINTS, -1)
    strengths = np.sqrt((fifths**2).sum(axis=2).mean(axis=1))
    drift, swing = np.abs(fifths[2].mean(axis=0) - fifths[0].mean(axis=0)).max(), np.ptp(fifths[2], axis=0).max()
    return bool(strengths.max() <= _WANDERING * strengths.min() and drift <= max(swing, _INTEGRATED * strengths.max()))

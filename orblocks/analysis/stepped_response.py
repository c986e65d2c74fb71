"""The response of a loop that has delays or reaches its limits, from runs in fixed steps.

The step is halved until the error no longer changes. The run is made longer until the error has settled.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from orblocks.analysis.time_stepping import SteppedLoop, SteppedRun
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.problem import Problem
from orblocks.timeresp.step_info import SETTLING_BAND, FiniteTrajectory, StepInfo, step_info
from orblocks.timeresp.trajectory import PiecewiseExponential

_FIRST_STEPS, _MOST_STEPS = 400, 50_000  # of a run
_STEP_AT_BANDWIDTH = 0.2  # radians
_ACCURATE, _USABLE = 5e-4, 0.01  # by how much halving the step may move the error, as a fraction of its peak
# A table takes the metrics of a loop with delays from these runs, so they must be accurate. A summary needs less.
_SPANS = (2, 8, 32, 128)  # of a run, in settling times of the linear loop; the first that suffices
_RUNAWAY = 1e4  # times that loop's peak error
_NO_DECAY = 0.9  # of a swing, from the second quarter of a run to its second half
_GROWTH = 1.5  # from the first half of a run to the second


@dataclass(frozen=True, eq=False)
class SteppedResponse:
    """The stepped runs of one loop.

    Args:
        problem, controller: The loop.
        linear: Its response without limits, and on the Padé approximants.
        bandwidth: Its bandwidth, in rad/s.
        limited: Whether the problem's limits act.
        changes: The number of the problem's changes that take place.
        coarse: Whether the first step will do, as in a search.
    """

    problem: Problem
    controller: Controller
    linear: StepInfo
    bandwidth: float
    limited: bool
    changes: int
    coarse: bool = False

    def run(self, span: float) -> SteppedRun | None:
        """The run over this time from the last change, or None if no step that can be afforded resolves it.

        A long wait between two changes is shortened, but only so far that the error at the last one stays the same.
        An earlier transient may be far larger or slower than the last.
        """
        longest_wait, expected = 2 * max(span, self._time_scale), np.zeros(self.problem.p)
        while (run := self._run_with(span, longest_wait)) is not None:
            if run.before is None or longest_wait >= self._waits.max() or self._runs_away(run):
                break
            if np.abs(run.before - expected).max() <= _ACCURATE * np.abs(run.e).max():
                break
            longest_wait, expected = 2 * longest_wait, run.before
        return run

    @property
    def _waits(self) -> Array:
        """The time before each change, since the start or the change before it."""
        return np.diff([0.0, *(time for time, _ in self.problem.changes[: self.changes])])

    def _run_with(self, span: float, gap: float) -> SteppedRun | None:
        """`run`, with no wait longer than `gap`."""
        total = span + np.minimum(self._waits, gap).sum()
        step = max(min(span / _FIRST_STEPS, _STEP_AT_BANDWIDTH / self.bandwidth), 4 * total / _MOST_STEPS)
        delays = [delay.time for delay in self.problem.lags if delay.time > 4 * total / _MOST_STEPS]
        unit = self.controller.dt or min(delays, default=step)
        step = self.problem.dt or unit / np.ceil(unit / min([step, *delays]))
        if 2 * total > _MOST_STEPS * step * (1 + 2 * (self.controller.dt is not None)):
            return None
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            run = SteppedLoop(self.problem, self.controller, step, self.limited).run(span, self.changes, gap)
            while not self.coarse and (self.problem.lags or (run.saturates and self.controller.dt is None)):
                step /= 2
                rough = run
                run = SteppedLoop(self.problem, self.controller, step, self.limited).run(span, self.changes, gap)
                if self._runs_away(rough) and self._runs_away(run):
                    break
                # The middle of each longer step is compared, since that shows a kink within it too.
                middles = rough.e.reshape(-1, 2, self.problem.p).mean(axis=1)[: len(run.e) // 4]
                change = np.abs(middles - run.e[1::4][: len(middles)]).max() / np.abs(run.e).max()
                if not change > (_ACCURATE if self.problem.lags else _USABLE):
                    break
                if 2 * total > _MOST_STEPS * step:
                    return run if change < _USABLE or self._jumps else None
            return run
        return None

    def step_info(self) -> StepInfo | None:
        """The figures of the response, or None if the runs cannot tell. They are infinite where it runs away.

        The settling time is infinite too where the longest run ends outside the band. If the error then swings with
        no sign of decay, the size of that swing is the steady error.
        """
        found = None
        for span in self._time_scale * np.array(_SPANS):
            run = self.run(span)
            if run is None and found is not None:  # half of it may still be afforded, and suffice
                span /= 2
                run = self.run(span)
            if run is None:
                break
            if self._runs_away(run):
                return StepInfo(np.inf, np.inf, np.inf, np.inf)
            sizes, steady = np.linalg.norm(run.e, axis=1), self.linear.steady_error
            peak, last = sizes.max(), sizes[run.t > 0.7 * span].max()
            error = FiniteTrajectory([PiecewiseExponential.interpolating(run.t, run.e)], max(peak, steady), steady)
            found = step_info(error, run.e[0], run.before)
            if self.linear.settling_time == np.inf or last < (steady + SETTLING_BAND * peak) / 2:
                # An overshoot so small that it may come after the run is a slow one, which the approximants do show.
                late = self.linear.overshoot if self.linear.overshoot * peak <= last else 0.0
                return replace(found, overshoot=max(found.overshoot, late))
            if last > SETTLING_BAND * peak:
                found = replace(found, settling_time=np.inf, steady_error=last if _keeps_swinging(run) else steady)
        return found

    @property
    def _time_scale(self) -> float:
        settling_time = self.linear.settling_time if self.linear.settling_time < np.inf else 0.0
        longest = max((delay.time for delay in self.problem.lags), default=0.0)
        return max(settling_time, 3 * longest, 0.0 if settling_time else 20 / self.bandwidth)

    @property
    def _jumps(self) -> bool:
        """Whether the error may jump within a step, which no halving of the step hides."""
        return bool(self.problem.lags) and bool(
            self.problem.exact_plant.system.D[: self.problem.p, -len(self.problem.lags) :].any()
        )

    def _runs_away(self, run: SteppedRun) -> bool:
        """Whether the error is huge and still grows. Its size is no sign where the linear loop has next to none."""
        earlier, later = (np.abs(half).max() for half in np.array_split(run.e, 2))
        return not (later < _RUNAWAY * self.linear.peak_error or later < _GROWTH * earlier)


def _keeps_swinging(run: SteppedRun) -> bool:
    """Whether the largest error passes zero both ways after the first quarter of the run, and does not decay."""
    start, middle = len(run.e) // 4, len(run.e) // 2
    error = run.e[:, np.abs(run.e[middle:]).max(axis=0).argmax()]
    crossings = np.count_nonzero(np.diff(error[start:] > 0))
    return bool(crossings >= 2 and np.abs(error[middle:]).max() > _NO_DECAY * np.abs(error[start:middle]).max())

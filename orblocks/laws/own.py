"""Stages for a law of the user's own: one that shapes the set point, and one that keeps to a problem's limits."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.laws.law import Advance, Law, Stage, Stored, Track
from orblocks.laws.limiter import Limiter
from orblocks.laws.tracking import error_sensors
from orblocks.problem import Problem


def set_point_shift(problem: Problem, readings: Mapping[str, int]) -> Array:
    """What a unit rise of each set point adds to these readings, with a column for each output."""
    sensors = error_sensors(problem)
    if "e" in readings:  # an output with no reference is then read as it is
        sensors = sensors & problem.R.any(axis=1)
    added = {"e": -np.eye(problem.p), "r": np.eye(problem.p), "y": -1.0 * sensors, "w": np.linalg.pinv(problem.R)}
    return np.vstack([added.get(name, np.zeros((width, problem.p))) for name, width in readings.items()])


class ReferenceStage(Stage):
    """Any law behind a filter or a governor of its set point. Subclass it, and define `shape` and `resting_at`.

    It reads r, and the inner law reads all its signals as they would be at the shaped set point. The feedback and the
    margins stay those of the inner law.

    Args:
        inner: The law, such as a design's `control_law`.
        problem: It tells which of the readings hold the set point.
    """

    traceable = False
    time_invariant = False
    feedthrough = True

    def __init__(self, inner: Law, problem: Problem) -> None:
        if not isinstance(inner, Law) or not isinstance(problem, Problem):
            raise ModelError(f"{type(self).__name__} takes a law, such as design.control_law, and then a Problem")
        self.inner, self._outputs = inner, problem.p
        self.readings = inner.readings | {"r": problem.p}
        self._order, self._shift = len(inner.initial_state()), set_point_shift(problem, inner.readings)

    def shape(self, state: Array, r: Array) -> tuple[Array, Array]:
        """Return the set point to apply, and the stage's next state or, in continuous time, the rate of its state.

        Args:
            state: The stage's own state.
            r: The set point that is asked for, of shape (p,).
        """
        raise ModelError(f"{type(self).__name__} needs a method shape(self, state, r)")

    def resting_at(self, r: Array) -> Array:
        """The stage's own state once it has settled at a set point. By default it is that set point.

        Args:
            r: The set point, of shape (p,).
        """
        return r

    def initial_state(self) -> Array:
        return np.append(self.inner.initial_state(), self.resting_at(np.zeros(self._outputs)))

    def step(self, state: Array, v: Array) -> tuple[Array, Advance]:
        r = v[self.columns("r")]
        shaped, own = self.shape(state[self._order :], r)
        command, advance = self.inner.step(state[: self._order], v[: self.inner.width] + self._shift @ (shaped - r))
        return command, lambda u: np.append(advance(u), own)

    def tracking(self, problem: Problem | None) -> Track:
        track_inner = super().tracking(problem)

        def track(state: Array, v: Array, applied: Array) -> Array:
            output = v[self.columns("r")] + (v[self.columns("e")] if "e" in self.readings else 0.0)
            return np.append(track_inner(state[: self._order], v, applied), self.resting_at(output))

        return track

    def variables(self) -> dict[str, Stored]:
        return Law.variables(self)


@dataclass(frozen=True, eq=False)
class _WithinLimits(Stage):
    inner: Law
    limiter: Limiter | None = None


def within_limits(law: Law, problem: Problem, rate_step: float) -> Law:
    """The law with the problem's limits, unless it has its own. It is then told what the plant receives.

    Args:
        law: The law.
        problem: It supplies the limits.
        rate_step: The time over which a continuous law keeps to the rate limits.
    """
    if law.limiter is not None or problem.bounds is None:
        return law
    return _WithinLimits(law, Limiter(problem.bounds, problem.rate_limits, law.dt or rate_step))

"""State feedback with feedforward, u = -K x + L w, whose gains are constant, scheduled or varying with time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from orblocks.errors import ModelError, counted
from orblocks.hints import Array
from orblocks.laws.gain_table import GainTable
from orblocks.laws.law import Law
from orblocks.laws.linear import Controller, Stored

SAME_TIME = 1e-12  # relative: thousands of roundings, and far less than any piece
_SAME_SIGNAL = 1e-9  # relative: the steady state then jumps by no more than the solver leaves anyway


class VaryingGains(Protocol):
    """A function that gives the gains K and L at each time up to a horizon."""

    @property
    def horizon(self) -> float: ...
    def __call__(self, t: float) -> tuple[Array, Array]: ...


@dataclass(frozen=True, eq=False)
class Replan:
    """A schedule's values of theta from the time `start` on, for the signal exp(S t) w0 that holds from then."""

    start: float
    w0: Array
    thetas: Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """A periodic, piecewise-constant choice of theta, the free parameters of an over-actuated plant's steady state.

    Attributes:
        times: The k times in each period at which a piece starts.
        thetas: The k x d values of theta on the pieces.
        period: The period, or None where there is one piece, and so no jump.
        w0: The schedule holds along any multiple of the signal that starts here.
        Pis: For each of the d entries of theta, the n x q matrix by which it moves the steady state x = Pi w.
        Gammas: For each entry, the m x q matrix by which it moves the steady input u = Gamma w.
        later: The values of theta after each change of the signals.
    """

    times: Array
    thetas: Array
    period: float | None
    w0: Array
    Pis: Array
    Gammas: Array
    later: tuple[Replan, ...] = ()

    @property
    def plans(self) -> tuple[Replan, ...]:
        """The values of theta from t = 0 on, and after each change."""
        return (Replan(0.0, self.w0, self.thetas), *self.later)

    def thetas_after(self, t: Array) -> Array:
        """The value of theta just after each time. A time within rounding of a jump counts as that of the jump."""
        t = t * (1 + SAME_TIME) + SAME_TIME * (self.period or 0.0)
        plan = np.searchsorted([plan.start for plan in self.later], t, side="right")
        piece = np.searchsorted(self.times, t % (self.period or np.inf), side="right") - 1
        return np.array([plan.thetas for plan in self.plans])[plan, piece]

    def require_signal(self, block: str, known: Mapping[float, Array] | Array) -> None:
        """Refuse a run along another signal than the schedule was made for.

        Args:
            block: The name of the block that runs the schedule, for the message.
            known: From each time in this mapping on, the run's w is exp(S t) times the value. A plain vector is the
                run's w0, where its later changes are not known.
        """
        signals, later = (known, self.later) if isinstance(known, Mapping) else ({0.0: known}, ())
        for time in sorted({*signals, *(plan.start for plan in later)}):
            reached = time * (1 + SAME_TIME)
            w = signals[max(start for start in signals if start <= reached)]
            plan = [plan for plan in self.plans if plan.start <= reached][-1]
            if not np.ptp(plan.thetas, axis=0).any():
                continue  # a constant theta is a steady state of every signal
            multiple = np.linalg.lstsq(plan.w0[:, None], w)[0] * plan.w0
            if np.abs(w - multiple).max() > _SAME_SIGNAL * max(np.abs(each).max() for each in signals.values()):
                found = f"starts from w0 = {w.tolist()}" if time == 0 else f"has another signal from t = {time:g} on"
                raise ModelError(
                    f"block '{block}': the schedule was made for w0 = {self.w0.tolist()} and "
                    f"{counted(len(self.later), 'change')} of it, but this run {found}. A schedule is continuous "
                    "only along multiples of its own signal; call design_allocation on the problem that you run, "
                    "which plans again at each of its changes, or use one piece, which suits any signal"
                )


@dataclass(frozen=True, eq=False)
class StateLaw:
    """u = -K x + L w. A `schedule` adds theta_i (Gammas[i] + K Pis[i]) to L, and `varying(t)` replaces both gains."""

    K: Array
    L: Array
    schedule: Schedule | None = None
    varying: VaryingGains | None = None


@dataclass(frozen=True, eq=False)
class ScheduledLaw(Law):
    """State feedback whose gain on w follows the schedule of `gains`. `linear` is the law at theta = 0."""

    gains: StateLaw
    linear: Controller

    def frozen(self) -> Controller:
        return self.linear

    def gain_table(self) -> GainTable | None:
        K, schedule = self.gains.K, self.gains.schedule
        if schedule is None or schedule.period is None:
            return None
        Ls = self.gains.L + np.tensordot(schedule.thetas, schedule.Gammas + K @ schedule.Pis, axes=1)
        return GainTable(K, Ls, schedule.times, schedule.period, schedule.w0)

    def equations(self) -> tuple[str, dict[str, Array]]:
        gains, schedule = self.gains, self.gains.schedule
        assert schedule is not None
        matrices = {"K": gains.K, "L": gains.L, "times": schedule.times[None], "thetas": schedule.thetas}
        return "u = −K x + L w, and a schedule adds to L", matrices

    def variables(self) -> dict[str, Stored]:
        table = self.gain_table()
        return self.linear.variables() if table is None else {**vars(table), **self.linear.timing()}


@dataclass(frozen=True, eq=False)
class TimeVaryingLaw(Law):
    """State feedback whose gains are `gains.varying(t)` up to its horizon, and `gains.K` and `gains.L` after it."""

    gains: StateLaw

    def frozen(self) -> Controller:
        return Controller.static(self.gains.K, self.gains.L)

    @property
    def horizon(self) -> float:
        assert self.gains.varying is not None
        return self.gains.varying.horizon

    def equations(self) -> tuple[str, dict[str, Array]]:
        return "u = −K x + L w; they vary up to the horizon, and end as these", {"K": self.gains.K, "L": self.gains.L}

    def variables(self) -> dict[str, Stored]:
        return {"K": self.gains.K, "L": self.gains.L, "horizon": self.horizon, **self.frozen().timing()}


def varying_law(gains: StateLaw) -> Law:
    """The continuous law of gains that follow a schedule, or that vary up to a horizon."""
    if gains.varying is not None:
        return TimeVaryingLaw(gains)
    return ScheduledLaw(gains, Controller.static(gains.K, gains.L))

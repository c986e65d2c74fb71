"""A law on x and w, as a design hands it to a block."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from orblocks.errors import ModelError, counted
from orblocks.hints import Array

SAME_TIME = 1e-12  # relative: thousands of roundings, and far less than any piece
_SAME_SIGNAL = 1e-9  # relative: the steady state then jumps by no more than the solver leaves anyway


class VaryingGains(Protocol):
    """(K, L) at each time up to a horizon."""

    @property
    def horizon(self) -> float: ...
    def __call__(self, t: float) -> tuple[Array, Array]: ...


@dataclass(frozen=True, eq=False)
class Replan:
    """The thetas from `start` on, for the signal exp(S t) w0 that a change of set point leaves."""

    start: float
    w0: Array
    thetas: Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """theta is `thetas[k]` from `times[k]` of each period on, along any multiple of the signal that starts at `w0`."""

    times: Array
    thetas: Array
    period: float | None
    """None where there is one piece, and so no jump."""
    w0: Array
    Pis: Array
    Gammas: Array
    """With `Pis`, how each entry of theta moves the steady state."""
    later: tuple[Replan, ...] = ()

    @property
    def plans(self) -> tuple[Replan, ...]:
        return (Replan(0.0, self.w0, self.thetas), *self.later)

    def thetas_after(self, t: Array) -> Array:
        """theta just after each time. A time within rounding of a jump counts as that of the jump."""
        t = t * (1 + SAME_TIME) + SAME_TIME * (self.period or 0.0)
        plan = np.searchsorted([plan.start for plan in self.later], t, side="right")
        piece = np.searchsorted(self.times, t % (self.period or np.inf), side="right") - 1
        return np.array([plan.thetas for plan in self.plans])[plan, piece]

    def require_signal(self, block: str, known: Mapping[float, Array] | Array) -> None:
        """Refuse a run along another signal.

        From each time in `known` on, the run's w is exp(S t) times the value. A vector is w0, with the rest unknown.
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

"""What every design has in common."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import numpy as np

from orblocks.analysis.antiwindup import within_limits
from orblocks.analysis.margins import LoopMargins
from orblocks.analysis.response import response
from orblocks.analysis.sampling import tick_error
from orblocks.analysis.steady_state import beyond_limits, input_range, signal_starts, steady
from orblocks.arrays import frozen
from orblocks.design.reallocation import Stuck
from orblocks.errors import DesignError, ModelError, counted, spell_modes
from orblocks.formatting import in_words, show, summary
from orblocks.guard import guarded
from orblocks.hints import Array, Block, Diagram, MatrixLike, PolesLike
from orblocks.laws.diagram import factory
from orblocks.laws.linear import Controller
from orblocks.laws.state_feedback import StateLaw
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem

Stored = Array | float | tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design:
    """A verified regulator. `controller` is None where the law varies with time."""

    problem: Problem
    poles: Array
    """The poles of the closed loop, without the exosystem's."""
    controller: Controller | None

    title: ClassVar[str]
    _block_type: ClassVar[str]
    _shown: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for value in self.arrays().values():
            frozen(value)

    def arrays(self) -> dict[str, Array]:
        """The design's matrices, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def block(self, bd: Diagram, name: str = "controller") -> Block:
        """Add this regulator to a bdsim diagram, as one block with the output u."""
        clocked = self.controller is not None and self.controller.dt is not None
        return factory(bd, "SAMPLEDCONTROLLER" if clocked else self._block_type)(self, name=name)

    @guarded
    def sampled(self, dt: float, latency: int = 0) -> "Design":
        """This regulator on a clock, verified on the exactly sampled plant. An unstable loop is refused.

        Args:
            dt: The time between ticks.
            latency: The number of ticks that pass before an input acts.
        """
        from orblocks.design.sampled import sampled  # builds on this class

        return sampled(self, dt, latency)

    def observed(self, *, G: MatrixLike | None = None, observer_poles: PolesLike | None = None) -> "Design":
        """This law of x and w, run on the estimates that a KalmanObserver makes from y.

        Args:
            G: The observer's gain, with the rows of x first. By default a Kalman gain.
            observer_poles: The observer's poles, in place of G.
        """
        from orblocks.design.observed import observed  # builds on this class

        return observed(self, G, observer_poles)

    @guarded
    def reallocated(self, B: MatrixLike | None = None, stuck: Stuck | None = None) -> "Design":
        """This regulator, followed by an OnlineAllocator that keeps the effect of its command within the limits.

        Args:
            B: The effects to keep, with a column for each input. By default the problem's B, and any feedthrough.
            stuck: {input: (time, value)}. An input is its number, counted from 0, or its name.
        """
        from orblocks.design.reallocated import reallocated  # builds on this class

        return reallocated(self, B, stuck)

    def state_law(self) -> StateLaw | None:
        """The law on x and w, or on their estimates; None where the design has no such part."""
        arrays = self.arrays()
        return StateLaw(arrays["K"], arrays["L"]) if {"K", "L"} <= arrays.keys() else None

    def cost_weights(self) -> tuple[Array, Array] | None:
        """(Qx, Ru), where the design is meant to be judged by the cost 1/2 ∫ x'Qx x + u'Ru u dt."""
        return None

    def stored(self) -> dict[str, Stored]:
        """What a file holds of the design, by name."""
        variables: dict[str, Stored] = {name: array for name, array in self.arrays().items() if array.dtype.kind == "f"}
        if (c := self.controller) is None:
            return variables
        return {"A": c.A, "B": c.B, "C": c.C, "D": c.D, "inputs": c.inputs, "widths": np.array(c.widths), **variables}

    def _feedback(self) -> Controller:
        """The controller; of a law that varies with time, the feedback that it ends with."""
        if self.controller is not None:
            return self.controller
        law = self.state_law()
        assert law is not None
        return Controller.static(law.K, law.L)

    @cached_property
    def _margins(self) -> LoopMargins:
        return LoopMargins(self.problem, self._feedback())

    @cached_property
    def _within_limits(self) -> tuple[float, float] | None:
        """(settling time, overshoot) of the problem's own signals; None unless a limit is known to be reached."""
        if self.controller is None or unstable_poles(self.poles).size:  # a pattern is not meant to settle
            return None
        with np.errstate(all="ignore"):
            law = self.state_law()
            return within_limits(self.problem, self.controller, None if law is None else law.K)

    def _proviso(self) -> str:
        """What the margin presumes, to follow its words."""
        return ""

    def _least_margin(self) -> float:
        """A margin below this draws a warning: at 0.1, a gain that is 10 % off may already be too much."""
        return 0.1

    def _beyond_limits(self) -> dict[float, str]:
        """From the start and from each change on, the inputs whose steady state passes their limits."""
        problem, law = self.problem, self.state_law()
        scheduled = law is not None and law.schedule is not None and len(law.schedule.times) > 1
        if problem.limits is None or scheduled or (motion := steady(problem, self._feedback())) is None:
            return {0.0: ""}
        return {time: beyond_limits(problem, *input_range(motion, w)) for time, w in signal_starts(problem).items()}

    def _out_of_reach(self) -> str:
        """The same for the last steady state, which lasts."""
        return max(self._beyond_limits().items())[1]

    def _cure(self) -> str:
        """What to do about a small margin."""
        return "design_regulator(problem) designs for a margin, and says what stands in its way"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_margins"}

    def _facts(self) -> dict[str, str]:
        facts, problem, c = {}, self.problem, self.controller
        if c is not None:
            kind = f"of order {len(c.A)}" if len(c.A) else "static"
            facts["controller"] = f"{kind}, from {' and '.join(c.inputs)} to u"
        if c is not None and c.dt is not None:
            facts["clock"] = f"dt = {c.dt:g} ({1 / c.dt:g} Hz), with a latency of {counted(c.latency, 'tick')}"
            if self.state_law() is None and (at_ticks := tick_error(problem, c)) < np.inf:
                ticks = "none" if at_ticks <= STEADY_STATE else f"{at_ticks:.2g} of the signals"
                facts["steady error"] = f"{ticks} at the ticks; {response(problem, c).steady_error:.3g} between them"
        if problem.lags:
            order = max(lag.order for lag in problem.lags)
            facts["delays"] = f"Padé approximants of order {order} in the poles; exact in the margin"
        if problem.limits is not None:
            added = len(c.limited.A) - len(c.A) if c is not None and c.limited is not None else 0
            facts["limits"] = str(problem.limits) + f", with anti-windup of {counted(added, 'state')}" * bool(added)
            if excess := [f"from t = {t:g}, {text}" for t, text in self._beyond_limits().items() if text]:
                facts["out of reach"] = "\n".join(excess)
            if self._within_limits is not None:
                facts["within the limits"] = in_words(*self._within_limits) + ", by a rough run" * bool(
                    np.isfinite(self._within_limits[0])
                )
        return {
            **facts,
            "closed-loop poles": spell_modes(self.poles),
            "margin": self._margins.in_words() + self._proviso(),
        }

    def __repr__(self) -> str:
        facts = self._facts() | {name: show(getattr(self, name)) for name in self._shown}
        return summary(self.title, facts)


def require_signals(problem: Problem) -> None:
    """Refuse anything but a Problem with an exosystem."""
    if not isinstance(problem, Problem):
        raise ModelError(
            f"expected a Problem, but got {problem!r:.60}; state one with Problem(...) or Problem.tracking(plant, ...)"
        )
    if not problem.q:
        raise DesignError("the problem has no signals to track or reject; give a reference, a disturbance or S")

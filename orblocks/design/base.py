"""What every design holds, and what it says of itself. `result.Design` adds the stages that can wrap it."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import numpy as np

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.analysis.interconnection import reads_own_input
from orblocks.analysis.margins import FRAGILE_MARGIN
from orblocks.analysis.steady_state import beyond_limits, signal_starts
from orblocks.arrays import frozen
from orblocks.design.stages.allocator import effect_is_met
from orblocks.errors import counted, spell_modes
from orblocks.formatting import in_words, show, spell_sampling, summary
from orblocks.hints import Array, Block, Diagram
from orblocks.laws.allocated import Reallocation
from orblocks.laws.diagram import early_block, factory, planned_block
from orblocks.laws.feedforward import Feedforward, FeedforwardLaw
from orblocks.laws.law import Law
from orblocks.laws.linear import Controller, Stored
from orblocks.laws.state_feedback import StateLaw, varying_law
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.problem import Problem
from orblocks.problem.plant_set import NOMINAL
from orblocks.remedies import call
from orblocks.timeresp.step_info import SETTLING_BAND


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseDesign:
    """A verified regulator.

    Attributes:
        problem: The plant and the signals that it was designed for.
        poles: The poles of the closed loop, without the exosystem's.
        controller: Its matrices. It is None where the law varies with time; `control_law` is there for every design.
        feedforward: What adds to the controller's output for a table in the reference, if anything does.
    """

    problem: Problem
    poles: Array
    controller: Controller | None
    feedforward: Feedforward | None = None

    title: ClassVar[str] = "Regulator"
    _block_type: ClassVar[str | None] = None  # the bdsim block of a continuous design, where it has one of its own
    _shown: ClassVar[tuple[str, ...]] = ()  # the matrices that the summary ends with

    def __post_init__(self) -> None:
        for value in self.arrays().values():
            frozen(value)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("loop", "loops")}

    @property
    def control_law(self) -> Law:
        """The rule that gives u, whether it is linear, scheduled or varies with time."""
        if self.controller is not None:
            return FeedforwardLaw(self.controller, self.feedforward) if self.feedforward else self.controller
        gains = self.state_law()
        assert gains is not None
        return varying_law(gains)

    @cached_property
    def loop(self) -> ClosedLoop:
        """The closed loop on the design's own problem, with its margins, steady state and response."""
        return ClosedLoop(self.problem, self.control_law.frozen(), self.poles)

    def plants(self) -> dict[str, Problem]:
        """The plants that it was designed for, by name: `problem`, and for a set also its corners and worst cases."""
        return {NOMINAL: self.problem}

    @cached_property
    def loops(self) -> dict[str, ClosedLoop]:
        """The closed loop on each of `plants`."""
        nominal, *others = self.plants().items()
        return {nominal[0]: self.loop} | {name: ClosedLoop(problem, self.loop.controller) for name, problem in others}

    def state_law(self) -> StateLaw | None:
        """The gains on x and w, or on their estimates. It is None where the design has no such part."""
        return None

    def cost_weights(self) -> tuple[Array, Array] | None:
        """(Qx, Ru), where the design is meant to be judged by the cost 1/2 ∫ x'Qx x + u'Ru u dt."""
        return None

    def block(self, bd: Diagram, name: str = "controller") -> Block:
        """Add this regulator to a bdsim diagram, as one block with the output u."""
        c = self.controller
        if isinstance(law := self.control_law, FeedforwardLaw):
            early = reads_own_input(self.problem, law.inputs)
            return planned_block(bd, name, self, law.with_plan_input(), early)
        if c is not None and reads_own_input(self.problem, c.inputs):
            return early_block(bd, name, c)
        if c is not None and c.dt is not None:
            return factory(bd, "SAMPLEDCONTROLLER")(self, name=name)
        if self._block_type is not None or c is None:
            return factory(bd, self._block_type or "REGULATORFF")(self, name=name)
        if not len(c.A) and c.inputs == ("x", "w"):
            return factory(bd, "REGULATORFF")(K=-c.D[:, c.columns("x")], L=c.D[:, c.columns("w")], name=name)
        return factory(bd, "LINEARCONTROLLER")(c, name=name)

    def arrays(self) -> dict[str, Array]:
        """The design's matrices, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def stored(self) -> dict[str, Stored]:
        """What a file holds of the design, by name."""
        variables: dict[str, Stored] = {name: array for name, array in self.arrays().items() if array.dtype.kind == "f"}
        return variables if self.controller is None else self.controller.matrices() | variables

    @cached_property
    def response_within_limits(self) -> tuple[float, float] | None:
        """The settling time and the overshoot within the limits, from a simulation.

        Each is the worst over `plants`. It is None unless the problem's own signals are known to reach a limit.
        """
        if self.controller is None or self.loop.unstable_poles.size:  # a pattern is not meant to settle
            return None
        if all(loop.response_within_limits is None for loop in self.loops.values()):
            return None
        found = [loop.response_within_limits or loop.response for loop in self.loops.values()]
        return max(each.settling_time for each in found), float(np.fmax.reduce([each.overshoot for each in found]))

    @property
    def swings_within_limits(self) -> bool:
        """Whether the limits keep a loop swinging that settles without them, on one of `plants`."""
        if self.response_within_limits is None:
            return False
        responses = (loop.response_within_limits for loop in self.loops.values())
        return any(each and each.steady_error > SETTLING_BAND * each.peak_error for each in responses)

    def within_limits_in_words(self) -> str:
        """`response_within_limits`, which must be known, and the plant that is slowest."""
        assert self.response_within_limits is not None
        settling_time, overshoot = self.response_within_limits
        words = in_words(settling_time, overshoot)
        if settling_time == np.inf and overshoot != np.inf:
            words = "keeps swinging" if self.swings_within_limits else "has not settled when the simulation ends"
        return words + self.slowest_plant()

    def weakest_plant(self) -> tuple[str, float]:
        """The name of the one of `plants` that leaves the least disk margin, and that margin."""
        margins = {name: loop.margins.disk for name, loop in self.loops.items()}
        return min(margins.items(), key=lambda pair: pair[1])

    def slowest_plant(self, words: str = "; slowest at") -> str:
        """The words, and the name of the one of `plants` that settles last within the limits. Empty for one plant."""
        if len(self.loops) == 1:
            return ""
        responses = {name: loop.response_within_limits or loop.response for name, loop in self.loops.items()}
        return f"{words} {max(responses, key=lambda name: responses[name].settling_time)}"

    def limit_violations(self) -> dict[float, str]:
        """From the start and from each change on, the inputs whose steady state passes their limits, in words.

        Of several `plants`, the first that passes them is named, and the others are counted.
        """
        by_plant = {name: self._limit_violations(loop) for name, loop in self.loops.items()}
        if len(by_plant) == 1:
            return next(iter(by_plant.values()))
        violations = {}
        for time in sorted(set().union(*by_plant.values())):
            texts = {name: own[max(start for start in own if start <= time)] for name, own in by_plant.items()}
            failing = [name for name, text in texts.items() if text]
            others = f" (and at {len(failing) - 1} more of the plants)" if len(failing) > 1 else ""
            violations[time] = f"at {failing[0]}, {texts[failing[0]]}{others}" if failing else ""
        return violations

    def _limit_violations(self, loop: ClosedLoop) -> dict[float, str]:
        problem = loop.problem
        if problem.bounds is None or self.control_law.gain_table() is not None or loop.steady_state is None:
            return {0.0: ""}
        limited, motion, spare = self.controller.limited if self.controller else None, loop.steady_state, None
        if limited is not None and limited.effect is not None:
            spare = Reallocation(limited.effect, problem.bounds, {})
        violations = {}
        for time, w in signal_starts(problem).items():
            shared = spare and motion.S.size and effect_is_met(spare, motion, w, time)
            violations[time] = "" if shared else beyond_limits(problem, motion, w)
        return violations

    def lasting_violation(self) -> str:
        """The last of `limit_violations`, which holds for ever. It is empty where that steady state is in reach."""
        return max(self.limit_violations().items())[1]

    def margin_warning(self) -> str | None:
        """What the user must be told of the loop's margin, if it is too small."""
        if self.loop.margins.disk >= FRAGILE_MARGIN:
            return None
        law = self.control_law.frozen()
        remedy = f"{call('design_regulator')} designs for a margin, and says what stands in its way"
        if law.dt is not None:
            remedy = f"{call('design_regulator', dt=law.dt, latency=law.latency)} designs for the sampled loop's margin"
        return f"the loop's margin is only {self.loop.margins.in_words()}. {remedy}"

    def facts(self) -> dict[str, str]:
        """The lines of the design's summary, by their headings."""
        facts = self._controller_facts()
        if self.problem.lags:
            order = max(delay.order for delay in self.problem.lags)
            facts["delays"] = f"Padé approximants of order {order} in the poles; exact in all other figures"
        if self.problem.bounds is not None:
            facts |= self._limit_facts()
        margin, caveat = self.loop.margins.in_words(), self.control_law.caveat
        return facts | {
            "closed-loop poles": spell_modes(self.poles),
            "margin": f"{margin}; {caveat}" if caveat else margin,
        }

    def _controller_facts(self) -> dict[str, str]:
        c = self.controller
        if c is None:
            return {}
        kind = f"of order {len(c.A)}" if len(c.A) else "static"
        facts = {"controller": f"{kind}, from {' and '.join(c.inputs)} to u"}
        if self.feedforward is not None:
            ahead = self.feedforward.preview * self.feedforward.dt
            facts["feedforward"] = (
                f"from a model of order {len(self.feedforward.A)}; it reads the table {ahead:.3g} ahead"
            )
        if c.dt is None:
            return facts
        facts["sample time"] = spell_sampling(c.dt, c.latency, self.problem.time_unit)
        error = self.loop.relative_steady_error if self.state_law() is None else np.inf
        if error < np.inf:
            at_samples = "none" if error <= STEADY_STATE else f"{error:.2g} of the signals"
            between = "" if self.problem.dt else f"; {self.loop.response.steady_error:.3g} between them"
            facts["steady error"] = f"{at_samples} at the samples{between}"
        return facts

    def _limit_facts(self) -> dict[str, str]:
        c, facts = self.controller, {"limits": str(self.problem.limits or "none")}
        if self.problem.rate_limits is not None:
            facts["limits"] += f"; rates {self.problem.rate_limits}"
        if c is not None and c.limited is not None and c.limited.effect is not None:
            facts["limits"] += ", shared among the spare inputs"
        if c is not None and c.limited is not None and len(c.limited.A) > len(c.A):
            facts["limits"] += f", with anti-windup of {counted(len(c.limited.A) - len(c.A), 'state')}"
        violations = [f"from t = {time:g}, {text}" for time, text in self.limit_violations().items() if text]
        if violations:
            facts["out of reach"] = "\n".join(violations)
        if self.response_within_limits is not None:
            facts["within the limits"] = self.within_limits_in_words()
        return facts

    def __repr__(self) -> str:
        return summary(self.title, self.facts() | {name: show(getattr(self, name)) for name in self._shown})

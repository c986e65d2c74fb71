"""What the templates are filled with, and which designs C code cannot hold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.codegen.modal_form import ModalForm
from orblocks.codegen.rounding import Precision, independent_effects, rounded_form
from orblocks.codegen.stages import AdaptiveCode, FeedforwardCode
from orblocks.codegen.text import Reading, readings_of
from orblocks.design.result import Design
from orblocks.errors import DesignError, ModelError, counted, spell_modes
from orblocks.hints import Array
from orblocks.laws.law import Controller, Law
from orblocks.laws.tracking import Tracking
from orblocks.lti.timebase import TimeBase
from orblocks.problem.limits import Limits
from orblocks.remedies import call, keyword

_LARGEST_UNSIGNED_LONG = 2**32 - 1  # that every C compiler holds
_STAGES_IN_C = {"linear", "schedule", "adaptive", "feedforward", "allocator"}
_ITERATIONS_PER_INPUT = 4  # of the allocator


@dataclass(frozen=True, eq=False)
class Program:
    """A design that C can run as it was verified.

    Args:
        design: The design.
        law: Its law, with no input stuck: the caller of the code says which are.
        controller: The law's linear controller, whose sample time is `dt`.
        form: The same controller as the code computes it, with its coefficients rounded.
        figures: The margin and the like, of the loop with those coefficients.
        ends: The sample of the period at which each piece of a schedule ends. Without a schedule it is empty.
        precision: The floating type.
        prefix: What every name in the code begins with.
        effect: What an allocator keeps, with independent rows. It is None where each input is clipped by itself.
        absolute: Whether the signals include the operating point. The limits of `form` then include it too.
        adaptive, feedforward: What adds to the controller's command. A design has at most one of the two.
    """

    design: Design
    law: Law
    controller: Controller
    dt: float
    form: ModalForm
    figures: dict[str, str]
    ends: tuple[int, ...]
    precision: Precision
    prefix: str
    effect: Array | None
    absolute: bool
    adaptive: AdaptiveCode | None
    feedforward: FeedforwardCode | None

    @classmethod
    def of(cls, design: Design, precision: Precision, prefix: str, absolute: bool, streamed: bool) -> "Program":
        """Make the program. A design of which the code would leave something out is refused."""
        law, problem = design.control_law, design.problem
        stages: dict[str, Any] = {stage.name: stage for stage in law.stages()}
        if "" in stages:
            raise DesignError(f"{type(stages['']).__name__} is written in Python, and orblocks cannot turn that into C")
        if not stages.keys() <= _STAGES_IN_C:
            raise DesignError(
                "this law varies with time, and not by a schedule on x and w, so it cannot be sampled; "
                'design it with freedom="optimal", or as an allocation of one piece, and save design.sampled(dt)'
            )
        controller = law.core
        if controller.dt is None:
            raise DesignError(
                "C code needs a sample time, and this design is continuous; save design.sampled(dt, latency), or "
                f"design for the sampled loop with {call('design_regulator', dt='')}"
            )
        if streamed and "feedforward" not in stages:
            raise ModelError(
                f"{keyword('streamed', True)} is for a design whose feedforward reads a table; leave it out"
            )
        if "x" in controller.inputs and problem.n > len(problem.stated()["A"]):
            cure = call("design_observer_regulator") if problem.dt else "design.observed().sampled(dt)"
            raise DesignError(
                "this law reads the whole state, of which a part only stands for the plant's delay, and no sensor "
                f"measures that; save {cure}, which estimates it"
            )
        limited, effective = controller.limited, np.eye(problem.m)
        if allocated := stages.get("allocator"):
            law = replace(allocated, reallocation=replace(allocated.reallocation, stuck={}))
            effective = allocated.effective
        if limited is not None:
            offsets = problem.operating_u if absolute else 0.0
            limited = replace(
                limited, W=limited.W @ effective, lower=limited.lower + offsets, upper=limited.upper + offsets
            )
            controller = replace(controller, limited=limited)
        D, ends = controller.D[None], np.zeros(0)
        pieces = law.gain_table()
        if pieces is not None:
            if changes := len(design.problem.changes):
                raise DesignError(
                    f"the schedule is planned again at {counted(changes, 'change')} of the signals, and the C code "
                    "holds one plan; allocate with pieces=1, which suits any signal, or for a problem without changes"
                )
            D = np.array([np.hstack([-pieces.K, L]) for L in pieces.Ls])
            ends = np.round(np.append(pieces.times[1:], pieces.period) / controller.dt)
            if ends[-1] > _LARGEST_UNSIGNED_LONG:
                raise DesignError(f"the schedule's period is {ends[-1]:.3g} samples, too many to count; raise dt")
        linear, adaptive, feedforward, tracked = design, None, None, problem
        if tones := stages.get("adaptive"):  # its linear part is rounded and checked as a design of its own
            linear = Design(problem=problem, poles=ClosedLoop(problem, controller).poles, controller=controller)
            adaptive = AdaptiveCode(design, replace(tones, W=tones.W @ effective), precision)
            tracked = tones.without_tones(problem)
        if planned := stages.get("feedforward"):
            feedforward = FeedforwardCode(planned.feedforward, problem, streamed, absolute)
        tracking = Tracking.of(controller, controller.readings, tracked)
        form, verdict = rounded_form(linear, controller, D, tracking, precision)
        assert controller.dt is not None
        effect = law.limiter.effect if law.limiter else None
        effect = None if effect is None else independent_effects(effect, precision)
        figures = verdict.figures | (adaptive.figures if adaptive else {})
        samples, dt = tuple(map(int, ends)), controller.dt
        return cls(
            design,
            law,
            controller,
            dt,
            form,
            figures,
            samples,
            precision,
            prefix,
            effect,
            absolute,
            adaptive,
            feedforward,
        )

    @property
    def readings(self) -> list[Reading]:
        """The entries of v."""
        linear = [entry for signal in self.controller.inputs for entry in readings_of(self.design.problem, signal)]
        return linear + (self.adaptive.readings if self.adaptive else [])

    @property
    def reading_offsets(self) -> Array:
        """What the code subtracts from the linear controller's readings."""
        linear = self.readings[: sum(self.controller.widths)]
        return np.array([entry.operating_point if self.absolute else 0.0 for entry in linear])

    @property
    def input_offsets(self) -> Array:
        """What the code adds to u."""
        return self.design.problem.operating_u if self.absolute else np.zeros(self.design.problem.m)

    @property
    def allocates(self) -> bool:
        """Whether an allocator keeps u within the limits."""
        return self.effect is not None

    @property
    def clips(self) -> bool:
        """Whether the state holds limits."""
        return self.controller.limited is not None or self.allocates

    @property
    def increments(self) -> Limits | None:
        """The limits of the change of u in one sample."""
        return self.law.limiter.increments if self.law.limiter else None

    @property
    def iterations(self) -> int:
        """The most iterations in one call of the allocator. With rate limits, a step calls it twice."""
        return _ITERATIONS_PER_INPUT * self.design.problem.m

    @property
    def products(self) -> int:
        """The most multiplications in a step, without the allocator's."""
        return self.form.products + sum(part.products for part in (self.adaptive, self.feedforward) if part)

    @property
    def operating_point(self) -> str:
        """The operating point in words, or nothing where it is zero."""
        problem = self.design.problem
        names = [*problem.input_names, *problem.output_names]
        values = np.concatenate([problem.operating_u, problem.operating_y])
        point = ", ".join(f"{name} = {value:.7g}" for name, value in zip(names, values, strict=True))
        return point if values.any() else ""

    def input_meaning(self, i: int) -> str:
        """The name of an entry of u, with its limits."""
        meaning, rates = self.design.problem.input_names[i], self.design.problem.rate_limits
        if self.form.limited[i]:
            meaning += f", within {Limits(self.form.lower[[i]], self.form.upper[[i]])}"
        if rates is not None and np.isfinite([rates.lower[i], rates.upper[i]]).any():
            meaning += f", with a slope within {Limits(rates.lower[[i]], rates.upper[[i]])}"
        return meaning

    def poles_in_words(self, block: slice) -> str:
        """Where the modes of one block of the modal form are."""
        poles = TimeBase(self.dt).poles_of(self.form.eigenvalues(block))
        return f"at s = {spell_modes(poles, most=3)}" if poles.size else "gone within a sample"

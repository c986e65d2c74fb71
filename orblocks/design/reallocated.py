"""A design followed by an online allocator."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orblocks.analysis.closed_loop import as_rates, close
from orblocks.analysis.steady_state import signal_starts, steady
from orblocks.design.reallocation import Reallocation, Stuck
from orblocks.design.result import Design, Stored
from orblocks.errors import counted, spell_modes
from orblocks.guard import warn
from orblocks.hints import Array, Block, Diagram, MatrixLike, PolesLike
from orblocks.laws.diagram import factory
from orblocks.laws.linear import Controller
from orblocks.laws.state_feedback import StateLaw
from orblocks.lti.stationary import unstable_poles


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReallocatedDesign(Design):
    """`commanding` gives the command c, and an OnlineAllocator the input u. Its anti-windup acts on the effect missed.

    `controller`, `poles` and the margin are those of `commanding`. They hold wherever the effect is met.
    """

    commanding: Design
    reallocation: Reallocation

    title = "Regulator with online allocation"

    def sampled(self, dt: float, latency: int = 0) -> Design:
        """See `Design.sampled`. The allocator stays, and acts on the held command."""
        return self._after(self.commanding.sampled(dt, latency))

    def observed(self, *, G: MatrixLike | None = None, observer_poles: PolesLike | None = None) -> Design:
        """See `Design.observed`. The allocator stays."""
        return self._after(self.commanding.observed(G=G, observer_poles=observer_poles))

    def _after(self, design: Design) -> Design:
        return reallocated(design, self.reallocation.B, self.reallocation.stuck)

    def state_law(self) -> StateLaw | None:
        return self.commanding.state_law()

    def cost_weights(self) -> tuple[Array, Array] | None:
        return self.commanding.cost_weights()

    def stored(self) -> dict[str, Stored]:
        stuck = np.array([(i, *pair) for i, pair in self.reallocation.stuck.items()]).reshape(-1, 3)
        return {**self.commanding.stored(), "effect": self.reallocation.B, "stuck": stuck}

    def _feedback(self) -> Controller:
        return self.commanding._feedback()

    def _told(self) -> Controller | None:
        """The law without its clip, and with one more input, `missed` = u - c. None where nothing can wind up.

        What has no effect is kept from the anti-windup. A stuck input misses its command for ever, though the others
        make up for it, and that must not bias the law.
        """
        c = self.controller
        if c is None or c.limited is None or not len(c.limited.A):
            return None
        law, m = c.limited, self.problem.m
        W = law.W @ self.reallocation.at(0.0).without_idle()
        B, D = np.hstack([law.B, W]), np.pad(law.D, ((0, 0), (0, m)))
        return Controller(law.A, B, law.C, D, (*c.inputs, "missed"), (*c.widths, m), c.dt, c.latency)

    def block(self, bd: Diagram, name: str = "controller") -> Block:
        """Add a subsystem of the commanding `law` and the OnlineAllocator `allocator`.

        Args:
            bd: The diagram.
            name: The subsystem's name.
        """
        inner = bd.runtime.blockdiagram()
        allocator = factory(inner, "ONLINEALLOCATOR")(self, name="allocator")
        if (told := self._told()) is None:
            unclipped = self.controller and replace(self.controller, limited=None)
            readers = [law := replace(self.commanding, controller=unclipped).block(inner, "law")]
            inner.connect(law[0], allocator[0])
            fed_back = {"u": allocator}
        else:
            readers, missed = (self._continuous if told.dt is None else self._clocked)(inner, told, allocator)
            fed_back = {"missed": missed}
        wanted = [(block.inport_name(port), block[port]) for block in readers for port in range(block.nin)]
        names = list(dict.fromkeys(signal for signal, _ in wanted if signal not in fed_back))
        ports = inner.INPORT(len(names))
        for signal, plug in wanted:
            inner.connect(fed_back[signal][0] if signal in fed_back else ports[names.index(signal)], plug)
        inner.connect(allocator[0], inner.OUTPORT(1))
        block = bd.SUBSYSTEM(inner, name=name)
        block.inport_names(names)
        block.outport_names(("u",))
        return block

    def _continuous(self, inner: Diagram, told: Controller, allocator: Block) -> tuple[list[Block], Block]:
        """Feedthrough gets a block of its own, or bdsim would see an algebraic loop through `missed`."""
        readers = [command := inner.LINEARCONTROLLER(replace(told, D=0 * told.D), name="law")]
        if told.D.any():
            D = told.D[:, : -self.problem.m]
            static = Controller(told.A[:0, :0], D[:0], D[:, :0], D, told.inputs[:-1], told.widths[:-1])
            readers.append(inner.LINEARCONTROLLER(static, name="feedthrough"))
            command = _combined(inner, "++", readers[0], readers[1], "command")
        inner.connect(command[0], allocator[0])
        return readers, _combined(inner, "+-", allocator, command, "missed")

    def _clocked(self, inner: Diagram, told: Controller, allocator: Block) -> tuple[list[Block], Block]:
        """What tick k missed is read at tick k + 1. So the state held is z less W missed, which is then added."""
        m = self.problem.m
        W = told.B[:, -m:]
        B, D = np.hstack([told.B[:, :-m], told.A @ W]), np.hstack([told.D[:, :-m], told.C @ W])
        law = inner.SAMPLEDCONTROLLER(replace(told, B=B, D=D, latency=0), name="law")
        foreseen = allocator
        if told.latency:  # the law must know at once what a command will achieve; reading it takes one of the ticks
            foreseen = inner.ONLINEALLOCATOR(self, name="foreseen")
            delay = inner.SAMPLEDCONTROLLER(D=np.eye(m), dt=told.dt, latency=told.latency - 1, name="latency")
            inner.connect(law[0], delay[0])
            inner.connect(delay[0], allocator[0])
        inner.connect(law[0], foreseen[0])
        return [law], _combined(inner, "+-", foreseen, law, "missed")

    def _poles_at(self, time: float) -> Array:
        """Of the loop with the inputs that are stuck by then, where u = M c + b while the others are within limits."""
        nearest, told = self.reallocation.at(time), self._told()
        M, m = nearest.region(nearest.inside).M, self.problem.m
        law = self._feedback()
        if told is not None:
            missed, D = told.B[:, -m:] @ (M - np.eye(m)), told.D[:, :-m]
            law = replace(law, A=told.A + missed @ told.C, B=told.B[:, :-m] + missed @ D, C=told.C, D=D)
        loop = close(self.problem, replace(law, C=M @ law.C, D=M @ law.D, limited=None))
        return as_rates(np.linalg.eigvals(loop.A), loop.dt)

    @cached_property
    def _within_limits(self) -> tuple[float, float] | None:
        """That estimate is one of plain clipping."""
        return None

    def _beyond_limits(self) -> dict[float, str]:
        """A steady command may pass the limits, if inputs within them have its effect. A failure begins a stretch."""
        problem = self.problem
        if self.controller is None or (motion := steady(problem, self._feedback())) is None or not motion.S.size:
            return self.commanding._beyond_limits()
        starts, verdicts = signal_starts(problem), {}
        for time in sorted({*starts, *self.reallocation.times.tolist()}):
            met = self.reallocation.meets(motion, starts[max(start for start in starts if start <= time)], time)
            verdicts[time] = "" if met else "no input within the limits has the effect of the steady command"
        return verdicts

    def _facts(self) -> dict[str, str]:
        problem, stuck = self.problem, self.reallocation.stuck
        effects = counted(len(self.reallocation.B), "effect")
        facts = {"made from": self.commanding.title, "allocation": f"{effects} by {counted(problem.m, 'input')}"}
        if stuck:
            lines = (f"{problem.input_names[i]} at {value:g} from t = {time:g}" for i, (time, value) in stuck.items())
            facts |= {"stuck": "\n".join(lines), "poles once stuck": spell_modes(self._poles_at(np.inf))}
        return facts | super()._facts()

    def _proviso(self) -> str:
        return "; with no input stuck" * bool(self.reallocation.stuck)


def _combined(bd: Diagram, signs: str, first: Block, second: Block, name: str) -> Block:
    total = bd.SUM(signs, name=name)
    bd.connect(first[0], total[0])
    bd.connect(second[0], total[1])
    return total


def reallocated(design: Design, B: MatrixLike | None, stuck: Stuck | None) -> ReallocatedDesign:
    """See `Design.reallocated`."""
    if isinstance(design, ReallocatedDesign):
        own = design.reallocation
        design, B, stuck = design.commanding, own.B if B is None else B, own.stuck if stuck is None else stuck
    problem = design.problem
    made = ReallocatedDesign(
        problem=problem,
        poles=design.poles,
        controller=design.controller,
        commanding=design,
        reallocation=Reallocation.of(problem, B, None, stuck),
    )
    for time in sorted({time for time, _ in made.reallocation.stuck.values()}):
        if (lost := unstable_poles(made._poles_at(time))).size > unstable_poles(design.poles).size:
            warn(
                f"from t = {time:g} on the loop has a pole at {spell_modes(lost)}: the inputs that are not stuck "
                "cannot give the effect that the design relies on. Design for the plant without the stuck inputs"
            )
            return made
    if problem.limits is not None and made.reallocation.stuck:
        healthy = replace(made, reallocation=replace(made.reallocation, stuck={}))
        if made._out_of_reach() and not healthy._out_of_reach():
            warn(
                "with the stuck inputs, no u within the limits has the effect of the steady command, "
                "so e may not vanish"
            )
    return made

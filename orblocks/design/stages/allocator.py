"""The online allocator: what it does to a loop once inputs stick, and its blocks. Its law is in `laws.allocated`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.analysis.steady_state import SteadyState, input_range, signal_starts
from orblocks.errors import spell_modes
from orblocks.guard import warn
from orblocks.hints import Array, Block, Diagram
from orblocks.laws.allocated import AllocatedLaw, Reallocation
from orblocks.laws.diagram import factory, subsystem
from orblocks.laws.linear import Controller
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.linalg.transition import StateTransition
from orblocks.problem import Problem

_COMMANDS_TRIED, _RADIANS_TRIED = 400, 20  # along a steady state, and of its slowest sinusoid


def warn_if_destabilised(law: AllocatedLaw, loop: ClosedLoop) -> bool:
    """Warn if a stuck input makes the loop unstable, and return whether one does."""
    for time in sorted({time for time, _ in law.reallocation.stuck.values()}):
        lost = ClosedLoop(loop.problem, law.frozen_at(time)).unstable_poles
        if lost.size > loop.unstable_poles.size:
            warn(
                f"from t = {time:g} on the loop has a pole at {spell_modes(lost)}: the inputs that are not stuck "
                "cannot give the effect that the design relies on. Design for the plant without the stuck inputs"
            )
            return True
    return False


def effect_is_met(reallocation: Reallocation, motion: SteadyState, w: Array, time: float) -> bool:
    """Whether the inputs, as they are at this time, can have the effect of the steady command that starts at w."""
    B, unlimited = reallocation.B, np.isinf(reallocation.ranges(time))
    effect = B @ motion.u
    effect[np.abs(effect) <= STEADY_STATE * np.abs(B) @ np.abs(motion.u)] = 0.0  # where the inputs cancel
    may_grow = (B > 0) @ unlimited.T | (B < 0) @ unlimited[::-1].T
    if (np.isinf(input_range(replace(motion, u=effect), w)).T & ~may_grow).any():
        return False
    speeds = np.abs(np.linalg.eigvals(motion.S))
    step = _RADIANS_TRIED / _COMMANDS_TRIED / speeds[speeds > 1e-4 * speeds.max()].min(initial=np.inf)
    commands = StateTransition(motion.S).samples(motion.W @ w, step, _COMMANDS_TRIED if step else 1) @ motion.u.T
    inputs = np.array(list(map(reallocation.at(time), commands)))
    sizes = np.abs(B) @ np.abs([*commands, *inputs]).max(axis=0)
    return bool((np.abs((inputs - commands) @ B.T) <= STEADY_STATE * sizes).all())


def unmet_commands(problem: Problem, reallocation: Reallocation, motion: SteadyState) -> dict[float, str]:
    """From each change of the signals or of the inputs on, say whether the steady command is out of reach.

    The command may pass the limits, as long as inputs within them have its effect. The text is then empty.
    """
    starts, verdicts = signal_starts(problem), {}
    for time in sorted({*starts, *reallocation.times.tolist()}):
        w = starts[max(start for start in starts if start <= time)]
        met = effect_is_met(reallocation, motion, w, time)
        verdicts[time] = "" if met else "no input within the limits has the effect of the steady command"
    return verdicts


def allocator_block(
    bd: Diagram, name: str, problem: Problem, law: AllocatedLaw, add_law: Callable[[Diagram, str], Block]
) -> Block:
    """Add a subsystem of a commanding law and an OnlineAllocator.

    Args:
        bd: The diagram.
        name: The subsystem's name.
        problem: It supplies the limits.
        law: The two.
        add_law: Adds the commanding law to a diagram, under a name. It is used where no anti-windup is needed.
    """
    inner = bd.runtime.blockdiagram()

    def add_allocator(name: str) -> Block:
        stuck, B = law.reallocation.stuck, law.reallocation.B
        return factory(inner, "ONLINEALLOCATOR")(problem, B=B, stuck=stuck, name=name)

    allocator, informed = add_allocator("allocator"), law.with_missed_input()
    if informed is None:
        readers = [add_law(inner, "law")]
        inner.connect(readers[0][0], allocator[0])
        fed_back = {"u": allocator}
    elif informed.dt is None:
        readers, missed = _wire_continuous(inner, informed, allocator)
        fed_back = {"missed": missed}
    else:
        foreseen = add_allocator("foreseen") if informed.latency else allocator
        readers, missed = _wire_sampled(inner, informed, allocator, foreseen)
        fed_back = {"missed": missed}
    plugs = [(block.inport_name(port), block[port]) for block in readers for port in range(block.nin)]
    inputs = list(dict.fromkeys(signal for signal, _ in plugs if signal not in fed_back))
    ports = inner.INPORT(len(inputs))
    for signal, plug in plugs:
        inner.connect(fed_back[signal][0] if signal in fed_back else ports[inputs.index(signal)], plug)
    inner.connect(allocator[0], inner.OUTPORT(1))
    return subsystem(bd, inner, name, inputs)


def _wire_continuous(bd: Diagram, law: Controller, allocator: Block) -> tuple[list[Block], Block]:
    """Return the blocks that read the loop's signals, and the one that gives what is missed.

    Feedthrough gets a block of its own, or bdsim would see an algebraic loop through what is missed.
    """
    command = bd.LINEARCONTROLLER(replace(law, D=0 * law.D), name="law")
    readers = [command]
    if law.D.any():
        D = law.D[:, : -len(law.D)]
        static = Controller(law.A[:0, :0], D[:0], D[:, :0], D, law.inputs[:-1], law.widths[:-1])
        readers.append(bd.LINEARCONTROLLER(static, name="feedthrough"))
        command = _sum(bd, "++", readers[0], readers[1], "command")
    bd.connect(command[0], allocator[0])
    return readers, _sum(bd, "+-", allocator, command, "missed")


def _wire_sampled(bd: Diagram, law: Controller, allocator: Block, foreseen: Block) -> tuple[list[Block], Block]:
    """The same for a sampled law. With a latency, a second allocator `foreseen` tells at once what will be missed.

    What sample k missed is read at sample k + 1. So the state that is held is z - W missed, and W missed is added.
    """
    m = len(law.D)
    W = law.B[:, -m:]
    B, D = np.hstack([law.B[:, :-m], law.A @ W]), np.hstack([law.D[:, :-m], law.C @ W])
    command = bd.SAMPLEDCONTROLLER(replace(law, B=B, D=D, latency=0), name="law")
    if law.latency:  # reading the command takes one of its samples
        delay = bd.SAMPLEDCONTROLLER(D=np.eye(m), dt=law.dt, latency=law.latency - 1, name="latency")
        bd.connect(command[0], delay[0])
        bd.connect(delay[0], allocator[0])
    bd.connect(command[0], foreseen[0])
    return [command], _sum(bd, "+-", foreseen, command, "missed")


def _sum(bd: Diagram, signs: str, first: Block, second: Block, name: str) -> Block:
    total = bd.SUM(signs, name=name)
    bd.connect(first[0], total[0])
    bd.connect(second[0], total[1])
    return total

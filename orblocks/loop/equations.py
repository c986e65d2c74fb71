"""The equations of part of a diagram, with some of its wires cut.

They are read as for an exact run (simulation/compiled_diagram.py): every signal is a matrix over v = (z, unknowns).
Here there are three more kinds of unknown: the signal after a cut, the output of a delay, and the results of any block
that is not known to be linear. So linear blocks give exact matrices, and only the others need numerical slopes.

bdsim's own `functions` and `linearize` do not serve for this. They cannot cut a wire, refuse clocked blocks, and take
differences of the whole diagram with one step for all units.
"""

from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

import numpy as np
from bdsim.blocks.functions import Switch

from orblocks.blocks.parts.equations import Equations, Jumping, Phase, Role
from orblocks.errors import ModelError
from orblocks.hints import Array, Block, Diagram
from orblocks.laws.algebra import algebra
from orblocks.loop.netlist import owner
from orblocks.simulation import bdsim_internals
from orblocks.simulation.compiled_diagram import CompiledDiagram, DiagramModel, Unknown
from orblocks.simulation.compiling import plain_errors, prepare
from orblocks.simulation.ports import Port, value_of
from orblocks.simulation.stock import NotLinear, equations_of


class CutModel(DiagramModel):
    """The equations of some blocks of a diagram. Sources stand still at their values for t = 0.

    Args:
        bd: The compiled diagram.
        blocks: The blocks. They may read no others, except through a cut.
        cuts: The outputs after which the wires are cut.
        taps: Further outputs, each with the blocks to which alone its wires are cut.
    """

    first: "CutEquations"

    def __init__(
        self, bd: Diagram, blocks: Collection[Block], cuts: Collection[Port], taps: Mapping[Port, Collection[Block]]
    ) -> None:
        with plain_errors():
            prepare(bd, 0.0)
            bdsim_internals.evaluate(bd, bd.initial_state_map(), 0.0)
        self.cuts, self.taps = set(cuts), taps
        self.outside = {block for block, _ in cuts if block not in blocks}
        try:
            super().__init__(bd, blocks={*blocks, *self.outside})
        except NotLinear as error:
            raise ModelError(f"block '{owner(error.block)}' cannot be linearised: {error.reason}") from None

    def _equations_of(self, block: Block) -> Equations:
        is_source = not (block.nin or isinstance(block, Equations) or bdsim_internals.states_read(block))
        if is_source or block in self.outside:
            return _Constants(block)
        try:
            return equations_of(block) if bdsim_internals.mean_of_noise(block) is None else _Called(block)
        except NotLinear:
            return _Called(block)

    def _compile(self, z: Array, spare: int) -> "CutEquations":
        return CutEquations(self, z, spare)


class CutEquations(CompiledDiagram):
    """The matrices of a `CutModel`.

    Attributes:
        cuts, taps: By the port, the unknown whose argument is the signal before the cut, and whose value that after it.
        delays: By the block, the unknown whose argument holds the inputs of its delays, and whose value their outputs.
    """

    _model: CutModel

    def __init__(self, model: CutModel, z: Array, spare: int) -> None:
        self.cuts: dict[Port, Unknown] = {}
        self.taps: dict[Port, Unknown] = {}
        self.delays: dict[Block, Unknown] = {}
        super().__init__(model, z, spare)

    def _publish(self, port: Port, matrix: Array) -> None:
        if port in self._model.cuts:
            matrix = self.call(_unchanged, matrix, len(matrix))
            self.cuts[port] = self.unknowns[-1]
        if port in self._model.taps:
            self.call(_unchanged, matrix, len(matrix))
            self.taps[port] = self.unknowns[-1]
        self.signals[port] = matrix

    def read(self, block: Block, port: Port) -> Array:
        if block in self._model.taps.get(port, ()):
            return self.value(self.taps[port])
        return self.signals[port]

    def inputs(self, block: Block) -> list[Array]:
        return [] if block in self._model.outside else super().inputs(block)

    def value(self, unknown: Unknown) -> Array:
        """The matrix that picks an unknown from v."""
        return np.eye(unknown.columns.stop - unknown.columns.start, self.width, unknown.columns.start)

    def delayed(self, block: object, approximation: Array) -> Array:
        if block not in self.delays:
            self.call(_unchanged, approximation, len(approximation))
            self.delays[block] = self.unknowns[-1]
        return self.value(self.delays[block])

    def record(self, block: object, signal: Array) -> None:
        self.delays[block].argument = signal


def _unchanged(signal: Array) -> Array:
    return signal


def is_call(unknown: Unknown) -> bool:
    """Whether the unknown is the result of a function whose slopes must be found numerically."""
    return unknown.switched is None and unknown.function is not _unchanged


class _Constants(Equations):
    """A block that stands for the values which its outputs have now."""

    nstates = 0

    def __init__(self, block: Block) -> None:
        values = (value_of((block, port)) for port in range(block.nout))
        self._values = [value.ravel().astype(float) if value.dtype.kind in "biuf" else np.zeros(0) for value in values]

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [algebra().constant(values) for values in self._values]


class _Called(Jumping):
    """Any block, as calls of its own methods at t = 0. A source of noise stays at its mean."""

    def __init__(self, block: Block) -> None:
        self.block, self.name, self.nstates = block, block.name, block.nstates or block.ndstates
        self._inputs = [np.asarray(value) for value in block.inport_values]
        results = [value_of((block, port)) for port in range(block.nout)]
        if any(value.dtype.kind not in "biuf" for value in (*self._inputs, *results)):
            raise NotLinear(block, "not all of its signals are real numbers")
        self._widths, self._mean = [value.size for value in results], bdsim_internals.mean_of_noise(block)
        self.jump_times = np.zeros(0)
        if isinstance(block, Jumping) and block.period:
            vars(self)["phase"], self.jump_times, self.period = block.phase, block.jump_times, block.period
        elif block.isclocked and self._mean is None:
            clock = bdsim_internals.clock_of(block)
            vars(self)["phase"], self.jump_times, self.period = Phase.CLOCK, np.array([clock.time(1)]), float(clock.T)

    def getstate0(self) -> Array:
        start = self.block.getstate0() if self._mean is None else np.full(self.nstates, self._mean)
        return np.asarray(start, dtype=float)

    def roles(self) -> Array:
        if isinstance(self.block, Equations):
            return self.block.roles()
        return np.full(self.nstates, Role.LOOP if self._mean is None else Role.SOURCE)

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        stacked = self._call(self.block.output, x, inputs, sum(self._widths))
        return np.split(stacked, np.cumsum(self._widths)[:-1])

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        if self.block.isclocked or self.period:
            return np.zeros_like(x)
        return self._call(lambda *at: [self.block.deriv(*at)], x, inputs, self.nstates)

    def jump_map(self, x: Array, inputs: list[Array]) -> Array:
        block = self.block
        if isinstance(block, Jumping):
            return self._call(lambda t, u, state: [block.jump_map(state, block.read(u))], x, inputs, self.nstates)
        return self._call(lambda *at: [block.next(*at)], x, inputs, self.nstates)

    def _call(self, method: Callable[..., list[object]], x: Array, inputs: list[Array], width: int) -> Array:
        edges = np.cumsum([len(x), *map(len, inputs)]).tolist()

        def function(stack: Array) -> Array:
            wires = [value[()] for value in self._inputs]  # a block without feedthrough does not look at them
            for port, (start, end) in enumerate(pairwise(edges)):
                if end > start:
                    wires[port] = self._as_on_the_wire(port, stack[start:end])
            results = method(0.0, wires, stack[: len(x)].copy() if len(x) else None)
            values = np.concatenate([np.ravel(result) for result in results])
            return np.where(values.imag == 0, values.real, np.nan)  # Python's own root of a negative number

        return algebra().call(function, np.vstack([x, *inputs]), width)

    def _as_on_the_wire(self, port: int, values: Array) -> object:
        """The values in the shape that the input has. A truth value, or the selector of a SWITCH, keeps its type."""
        like = self._inputs[port]
        if like.dtype.kind == "b" or (type(self.block) is Switch and port == 2 and like.dtype.kind != "f"):
            values = values.round().astype(like.dtype)
        return values.reshape(like.shape).copy()[()]

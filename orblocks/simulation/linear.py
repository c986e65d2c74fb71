"""Read the matrices of a diagram that is linear between scheduled events.

The state z holds the blocks' states, a switch for each STEP, and the constant 1. Every signal is a
matrix over z, found by passing matrices through the blocks in bdsim's own order of evaluation.
Nothing is kept between runs, so a changed parameter always takes effect.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from bdsim.blocks.connections import DeMux, Index, Mux
from bdsim.blocks.continuous import LTI_SISO, LTI_SS, Integrator
from bdsim.blocks.functions import Gain, Sum
from bdsim.blocks.sinks import Null
from bdsim.blocks.sources import Constant, Step

from orblocks.blocks._algebra import Algebra
from orblocks.blocks._equations import Equations, Jumping, Role
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.simulation.ports import Port

_STOCK = {Gain, Sum, Mux, DeMux, Index, Integrator, LTI_SS, LTI_SISO, Constant, Step, Null}


class NotLinear(ModelError):
    """A block stands in the way of exact stepping."""

    def __init__(self, block: Any, reason: str) -> None:
        name = block.title() if isinstance(block, Equations) else block.name
        super().__init__(
            f"""the diagram cannot be stepped exactly because of block '{name}' ({type(block).__name__}): """
            f"""{reason}; use method="auto" or "ode\""""
        )


@dataclass(frozen=True)
class Signal:
    """A wire's value, flattened, is `matrix` @ z."""

    matrix: Array
    shape: tuple[int, ...]


@dataclass(frozen=True)
class System:
    """z' = A z, and every signal. They hold while z[frozen] keeps the values that they were read at."""

    A: Array
    signals: dict[Port, Signal]
    frozen: Array


def state_slices(bd: Any) -> dict[Any, slice]:
    """Where each block's state lies in bdsim's state vector."""
    slices, start = {}, 0
    for block in bd.blocklist:
        if block.blockclass == "continuous":
            slices[block] = slice(start, start + block.nstates)
            start += block.nstates
    return slices


def loop_states(bd: Any) -> Array:
    """Which states belong to the loop, and not to the blocks that generate its signals."""
    mask = np.ones(bd.nstates, dtype=bool)
    for block, where in state_slices(bd).items():
        mask[where] = block.roles() <= Role.WINDUP if isinstance(block, Equations) else True
    return np.flatnonzero(mask)


def _obstacle(block: Any) -> str:
    kind = type(block)
    if block.blockclass in ("sink", "graphics") and kind is not Null:
        return "it is a sink, which exact stepping would skip"
    if isinstance(block, Equations):
        return block.obstacle()
    if kind not in _STOCK:
        return "it is not known to be linear"
    if {"output", "deriv", "outputs", "rates"} & vars(block).keys():
        return "one of its methods has been replaced"
    if kind is Sum and set(block.mode or "") - {"r"}:
        return "it wraps angles"
    if kind is Integrator:
        limits = [limit for limit in (block.min, block.max) if limit is not None]
        if block.enable or np.isfinite(limits).any():
            return "it has limits or an enable input"
    return ""


class _Matrices(Algebra):
    """Signals as matrices over z. `users` are the blocks that took held values, each with the states in them."""

    def __init__(self, z: Array) -> None:
        self.z, self.users = z, dict[Equations, Array]()

    def constant(self, values: Array) -> Array:
        return np.outer(values, np.arange(len(self.z)) == len(self.z) - 1)

    def held(self, signal: Array) -> Array:
        self.users[self._block] = np.abs(signal).sum(axis=0) > 0
        return signal @ self.z

    @contextlib.contextmanager
    def lent_to(self, block: Equations) -> Iterator[None]:
        self._block, block.algebra = block, self
        try:
            yield
        finally:
            del block.algebra


class LinearDiagram:
    """Raises NotLinear unless every block is known to be linear with the parameters that it has now."""

    def __init__(self, bd: Any) -> None:
        for block in bd.blocklist:
            if reason := _obstacle(block):
                raise NotLinear(block, reason)
        for block in bd.blocklist:
            if isinstance(block, Equations):
                block.configure()
        self.bd = bd
        self.slices = state_slices(bd)
        steps = [block for block in bd.blocklist if type(block) is Step]
        self.switches = {block: bd.nstates + i for i, block in enumerate(steps)}
        self.jumping = [block for block in self.slices if isinstance(block, Jumping) and len(block.jump_times)]
        switched = [float(block.T <= 0) for block in steps]
        self.z0 = np.concatenate([*(block.getstate0() for block in self.slices), switched, [1.0]])
        self._identity = np.eye(len(self.z0))
        self._systems: dict[bytes, System] = {}
        self._frozen = np.zeros(len(self.z0), dtype=bool)
        self.first = self.system(self.z0)
        self.still = ~self.first.A.any(axis=1)
        for block in self.slices:
            if isinstance(block, Equations):
                block.check_start([matrix @ self.z0 for matrix in self._inputs(block, self.first.signals)])

    def system(self, z: Array) -> System:
        """The matrices that hold at z. A periodic schedule's pieces are read once each."""
        found = self._systems.get(z[self._frozen].tobytes())
        if found is None:
            found = self._read(z)
            self._frozen |= found.frozen
            self._systems[z[self._frozen].tobytes()] = found
        return found

    def _read(self, z: Array) -> System:
        signals: dict[Port, Signal] = {}
        algebra = _Matrices(z)
        for group in self.bd.plan:
            for block in group:
                for port, signal in enumerate(self._outputs(block, signals, algebra)):
                    signals[block, port] = signal
        A = np.zeros_like(self._identity)
        for block, where in self.slices.items():
            if isinstance(block, Equations):
                with algebra.lent_to(block):
                    A[where] = block.rates(self._identity[where], self._inputs(block, signals))
            else:
                (rate,) = self._probe(block, lambda *at, b=block: [b.deriv(*at)], signals, with_inputs=True)
                if len(rate.matrix) != block.nstates:
                    raise ModelError(
                        f"block '{block.name}' has {block.nstates} states, but a rate of width {len(rate.matrix)}"
                    )
                A[where] = rate.matrix
        frozen = np.zeros(len(z), dtype=bool)
        for block, used in algebra.users.items():
            if A[used].any():
                raise NotLinear(block, "its theta is not piecewise constant")
            frozen |= used
        return System(A, signals, frozen)

    def _inputs(self, block: Any, signals: dict[Port, Signal]) -> list[Array]:
        matrices = [signals[plug.block, plug.port].matrix for plug in block.inports]
        return [matrix[: block.check_width(port, len(matrix))] for port, matrix in enumerate(matrices)]

    def _outputs(self, block: Any, signals: dict[Port, Signal], algebra: _Matrices) -> list[Signal]:
        kind, one = type(block), self._identity[-1]
        direct = block not in self.slices or block.feedthrough
        if kind is Constant:
            return [_signal(np.outer(_real(block, block.value), one), np.shape(block.value))]
        if kind is Step:
            switch = self._identity[self.switches[block]]
            matrix = np.outer(_real(block, block.on), switch) + np.outer(_real(block, block.off), one - switch)
            return [_signal(matrix, np.shape(block.on))]
        if kind in _STOCK:
            if kind is Mux and any(
                isinstance(value, np.generic) and not isinstance(value, float) for value in block.inport_values
            ):
                raise NotLinear(
                    block, "bdsim's MUX drops one of its inputs, an integer array of length 1; make it float"
                )
            return self._probe(block, block.output, signals, with_inputs=direct)
        inputs = self._inputs(block, signals) if direct else []
        state = self._identity[self.slices.get(block, slice(0))]
        with algebra.lent_to(block):
            return [_signal(matrix, (len(matrix),)) for matrix in block.outputs(state, inputs)]

    def _probe(self, block: Any, method: Any, signals: dict[Port, Signal], with_inputs: bool) -> list[Signal]:
        """A stock block's own method on unit vectors, so that all of bdsim's conventions carry over."""
        wires = [signals[plug.block, plug.port] for plug in block.inports] if with_inputs else []
        stacked = np.vstack([self._identity[self.slices.get(block, slice(0))], *(wire.matrix for wire in wires)])
        edges = np.cumsum([block.nstates, *(len(wire.matrix) for wire in wires)])
        results = []
        for unit in np.eye(len(stacked) + 1, len(stacked)):  # the last row is zero, and gives the shapes
            inputs = [unit[a:b].reshape(wire.shape)[()] for a, b, wire in zip(edges, edges[1:], wires, strict=False)]
            try:
                results.append(method(0.0, inputs, unit[: edges[0]]))
            except (ValueError, TypeError, IndexError) as error:
                widths = ", ".join(str(len(wire.matrix)) for wire in wires)
                raise ModelError(f"block '{block.name}' cannot take inputs of width {widths}: {error}") from None
        return [
            _signal(_real(block, columns).reshape(len(columns), -1)[:-1].T @ stacked, np.shape(columns[-1]))
            for columns in zip(*results, strict=True)
        ]


def _real(block: Any, values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise NotLinear(block, "its values are not finite real numbers")
    return array.astype(float).ravel()


def _signal(matrix: Array, shape: tuple[int, ...]) -> Signal:
    return Signal(matrix, () if shape == (1,) else shape)  # as bdsim's wires do

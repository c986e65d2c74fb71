"""The linear system that holds while each saturation stays in one of its regions."""

from collections.abc import Hashable, Mapping
from functools import cached_property

import numpy as np
import scipy.linalg

from orblocks.blocks.parts.algebra import Switched
from orblocks.blocks.parts.equations import Jumping
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.linalg.transition import StateTransition
from orblocks.simulation.compiled_diagram import CompiledDiagram, Model
from orblocks.simulation.loops import require_well_posed
from orblocks.simulation.motion import Piece
from orblocks.simulation.ports import Port
from orblocks.simulation.stock import NotLinear

ROUNDING = 1e-13  # a guard is violated once it exceeds this share of its terms; so a limit is never left by rounding
_MOST_KNOWN = 256  # transition matrices kept for one piece
_MOST_MOVES = 1000  # from region to region at one instant; a limit takes two at most, outside an algebraic loop

Regions = tuple[Hashable, ...]
Action = tuple[Jumping, ...]
"""The blocks that jump together."""


class ModeDynamics:
    """A piece, with what it takes to move along it."""

    def __init__(self, piece: Piece, ports: Mapping[Port, Array], number: int) -> None:
        self.piece, self.ports, self.number, self.flow = piece, ports, number, StateTransition(piece.A)
        self.still = np.flatnonzero(~piece.A.any(axis=1))
        moves = np.delete(piece.guards, self.still, axis=1).any(axis=1) if len(piece.guards) else slice(0)
        self.moving = piece.guards[moves]
        """The guards that can change between two events."""
        self._known: dict[float, Array] = {}

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.piece.A)

    def transition(self, duration: float) -> Array:
        """exp(A duration), with no rounding in the states that stand still."""
        if duration not in self._known:
            if len(self._known) >= _MOST_KNOWN:
                self._known.clear()
            matrix = self.flow.transition(duration).copy() if duration else np.eye(len(self.piece.A))
            matrix[self.still] = 0.0
            matrix[self.still, self.still] = 1.0
            self._known[duration] = matrix
        return self._known[duration]


class Mode:
    """A reading with a region for each unknown, so that v = `lift` @ z."""

    flowing: ModeDynamics

    def __init__(self, reading: CompiledDiagram, regions: Regions) -> None:
        self.reading, self.regions, n = reading, regions, len(reading.A)
        self.functions: list[Switched] = [each.switched for each in reading.unknowns if each.switched is not None]
        pieces = [function.piece(region) for function, region in zip(self.functions, regions, strict=True)]
        affine = np.zeros((reading.width, reading.width))
        for unknown, (M, b, _, _) in zip(reading.unknowns, pieces, strict=True):
            affine[unknown.columns] = M @ unknown.argument
            affine[unknown.columns, n - 1] += b
        self.lift = np.eye(reading.width, n)
        if regions:
            coupling = np.eye(reading.width - n) - affine[n:, n:]
            if reading.torn:
                require_well_posed(coupling, reading.unknowns[0].block.title())
            solve = np.linalg.solve if reading.torn else _solve_in_order
            self.lift[n:] = solve(coupling, affine[n:, :n])
        self.arguments = [unknown.argument @ self.lift for unknown in reading.unknowns]
        self.guards = [G @ argument for (_, _, G, _), argument in zip(pieces, self.arguments, strict=True)]
        for guards, (_, _, _, h) in zip(self.guards, pieces, strict=True):
            guards[:, -1] += h
        self._checks: dict[Action, tuple[Array, Array, Array]] = {}
        self._jumps: dict[Action, Array] = {}

    def lifted(self, matrix: Array) -> Array:
        """A matrix over v as one over z."""
        return matrix @ self.lift if self.regions else matrix

    def checks(self, action: Action) -> tuple[Array, Array, Array]:
        """(guards, their rounding, the unknown of each) for the action's jump; with no action, for the flow."""
        if action not in self._checks:
            actors = action or (None,)
            own = [i for i, unknown in enumerate(self.reading.unknowns) if unknown.actor in actors]
            guards = np.concatenate([self.lift[:0], *(self.guards[i] for i in own)])
            owners = np.array([i for i in own for _ in self.guards[i]], dtype=int)
            self._checks[action] = guards, ROUNDING * np.abs(guards), owners
        return self._checks[action]

    def jump(self, action: Action, model: Model) -> Array:
        """The action's jump, without its kicks."""
        if action not in self._jumps:
            self._jumps[action] = matrix = np.eye(len(self.reading.A))
            for actor in action:
                matrix[model.slices[actor]] = self.lifted(self.reading.jumps[actor])
        return self._jumps[action]


def _solve_in_order(coupling: Array, right: Array) -> Array:
    """Without an algebraic loop each unknown follows from the earlier ones, and what is zero stays exactly so."""
    return scipy.linalg.solve_triangular(coupling, right, lower=True, check_finite=False)


class Modes:
    """The modes of a model, each worked out when a run first meets it."""

    def __init__(self, model: Model, names: Mapping[str, Port]) -> None:
        for unknown in model.first.unknowns:
            if unknown.switched is None:
                raise NotLinear(unknown.block, unknown.block.nonlinearity() or "it is nonlinear")
        self.model, self._names = model, names
        self.flowings: list[ModeDynamics] = []
        self._modes: dict[tuple[CompiledDiagram, Regions], Mode] = {}
        self._flowings: dict[tuple[CompiledDiagram, Regions], ModeDynamics] = {}

    @cached_property
    def limited(self) -> bool:
        """Whether there is any limit, reached or not."""
        return any(len(guards) for guards in self.free(self.model.first).guards)

    def free(self, reading: CompiledDiagram) -> Mode:
        """The mode in which nothing saturates."""
        return self.get(reading, tuple(each.switched.free for each in reading.unknowns if each.switched is not None))

    def get(self, reading: CompiledDiagram, regions: Regions) -> Mode:
        if (mode := self._modes.get((reading, regions))) is None:
            mode = self._modes[reading, regions] = Mode(reading, regions)
            key = reading, regions[: reading.flowing]  # the other unknowns matter only to jumps
            if key not in self._flowings:
                self._flowings[key] = self._flowing(mode)
                self.flowings.append(self._flowings[key])
            mode.flowing = self._flowings[key]
        return mode

    def _flowing(self, mode: Mode) -> ModeDynamics:
        reading = mode.reading
        ports = {port: mode.lifted(matrix) for port, matrix in reading.signals.items()}
        saturated = any(mode.regions[i] != mode.functions[i].free for i in range(reading.flowing))
        signals = {name: ports[port] for name, port in self._names.items()}
        return ModeDynamics(
            Piece(mode.lifted(reading.A), signals, mode.checks(())[0], saturated), ports, len(self.flowings)
        )

    def reread(self, mode: Mode, z: Array) -> Mode:
        """The mode after a jump, which may have changed a held value. Regions carry over where their functions do."""
        if not len(self.model.frozen) or (reading := self.model.reading(z)) is mode.reading:
            return mode
        if not reading.unknowns:
            return self.get(reading, ())
        free = self.free(reading)
        if len(free.functions) != len(mode.functions):
            return free
        pairs = zip(free.functions, mode.functions, mode.regions, strict=True)
        return self.get(reading, tuple(region if new == old else new.free for new, old, region in pairs))

    def settle(self, mode: Mode, z: Array, action: Action = ()) -> Mode:
        """The mode that holds at z, for the flow or for the action's jump."""
        for _ in range(_MOST_MOVES):
            guards, rounding, owners = mode.checks(action)
            if not len(guards) or not max((values := guards.dot(z)).tolist()) > 0:
                return mode
            violated = values > rounding.dot(np.abs(z))
            if not violated[first := violated.argmax()]:
                return mode
            i = owners[first]
            region = mode.functions[i].region(mode.arguments[i].dot(z), mode.regions[i])
            if region == mode.regions[i]:
                return mode
            mode = self.get(mode.reading, (*mode.regions[:i], region, *mode.regions[i + 1 :]))
        raise ModelError(
            f"the algebraic loop through the limits of block '{mode.reading.unknowns[i].block.name}' has no single "
            "solution; lower the feedthrough around it, or put a lag or a sample in it"
        )

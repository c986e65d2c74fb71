"""The equations of a compiled diagram with nonlinear calls, as functions of z.

An integrator is slow and unreliable across a kink. So each saturation is folded into the matrices as the affine
piece that it is in, which makes the rate smooth, and the time at which it leaves that piece is searched for.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.laws.algebra import Saturation, region_of
from orblocks.simulation.bdsim_internals import block_failure
from orblocks.simulation.compiled_diagram import CompiledDiagram, Unknown
from orblocks.simulation.crossing import suspect
from orblocks.simulation.stepper import Rate, Step

_CELLS_BY_LEVEL = (
    8,
    32,
    32,
    32,
)  # of a step, at each level: the rate is continuous, so 4e-6 of a step late costs 1e-11
_GUARD_SLACK = 1e-11  # of a guard's terms; less is within the integrator's own error


class Product:
    """matrix @ v, where the unknowns in v are worked out from z, in order, as far as the matrix needs them."""

    def __init__(self, matrix: Array, unknowns: list[Unknown]) -> None:
        self.matrix, self._needed, used = matrix, list[Unknown](), np.abs(matrix).sum(axis=0)
        for unknown in reversed(unknowns):
            if used[unknown.columns].any():
                self._needed.insert(0, unknown)
                used = used + np.abs(unknown.argument).sum(axis=0)

    def function(self) -> Rate:
        """Of one t and z. It is the innermost loop of the integrator."""
        calls = [(each.block, each.columns, each.function, each.argument.dot) for each in self._needed]
        blank, product = np.zeros(self.matrix.shape[1]).copy, self.matrix.dot

        def apply(t: float, z: Array) -> Array:
            v = blank()
            v[: len(z)] = z
            for block, columns, function, argument in calls:
                try:
                    v[columns] = function(argument(v))
                except Exception as error:  # the user's function may raise anything
                    raise block_failure(block, t, error) from error
            return product(v)

        return apply

    def completed(self, times: Array, states: Array) -> Array:
        """v for each row of states."""
        v = np.zeros((len(states), self.matrix.shape[1]))
        v[:, : states.shape[1]] = states
        for unknown in self._needed:
            arguments, values = v @ unknown.argument.T, list[Array]()
            if isinstance(unknown.switched, Saturation):
                v[:, unknown.columns] = unknown.switched(arguments)
                continue
            try:
                values.extend(map(unknown.function, arguments))
                v[:, unknown.columns] = values
            except Exception as error:  # likewise
                raise block_failure(unknown.block, times[min(len(values), len(times) - 1)], error) from error
            require_numbers(unknown.block.title(), times, v[:, unknown.columns])
        return v


def require_numbers(block: str, times: Array, rows: Array) -> None:
    """Refuse the samples `rows` of a block, taken at these times, unless all are finite."""
    finite = np.isfinite(rows).all(axis=1)
    if not finite.all():
        raise ModelError(f"block '{block}' gives NaN or inf at t = {times[finite.argmin()]:.6g}")


class Smooth:
    """The rate and the guards of a compiled diagram, with each saturation in one region."""

    def __init__(self, compiled: CompiledDiagram, regions: dict[Unknown, Hashable]) -> None:
        lift, guards = compiled.fold(regions)
        nonlinear = [each for each in compiled.unknowns[: compiled.flow_unknowns] if each.switched is None]
        calls = [replace(each, argument=each.argument @ lift) for each in nonlinear]
        self.rate = Product(compiled.A @ lift, calls).function()
        moving = np.append(np.abs(compiled.A).sum(axis=1), np.ones(compiled.width - len(compiled.A)))
        rows = np.vstack([lift[:0], *guards])
        self._guards = Product(rows[np.abs(rows) @ moving > 0], calls)

    def leaves(self, step: Step) -> float | None:
        """A time just after a guard is first violated within the step, if one is."""
        return self._search(step, step.start, step.end, 0) if len(self._guards.matrix) else None

    def _search(self, step: Step, start: float, end: float, level: int) -> float | None:
        times = start + (end - start) / _CELLS_BY_LEVEL[level] * np.arange(_CELLS_BY_LEVEL[level] + 1)
        v, G = self._guards.completed(times, step.at(times)), self._guards.matrix
        values, rounding = v @ G.T, _GUARD_SLACK * np.abs(v[1:]) @ np.abs(G.T)
        if level == len(_CELLS_BY_LEVEL) - 1:
            violated = (values[1:] > rounding).any(axis=1)
            return min(float(times[1 + violated.argmax()]), end) if violated.any() else None
        for cell in np.flatnonzero(suspect(values, rounding)).tolist():
            if (found := self._search(step, times[cell], times[cell + 1], level + 1)) is not None:
                return found
        return None


class SmoothPieces:
    """The Smooth pieces of one compiled diagram, each worked out when a run first meets it."""

    def __init__(self, compiled: CompiledDiagram) -> None:
        self.compiled, self._known = compiled, dict[tuple[Hashable, ...], Smooth]()
        flow_unknowns = compiled.unknowns[: compiled.flow_unknowns]
        self._switches = [
            (each, each.switched, Product(each.argument, flow_unknowns).function())
            for each in flow_unknowns
            if each.switched
        ]
        self._regions = {unknown: function.free for unknown, function, _ in self._switches}

    def at(self, t: float, z: Array) -> Smooth:
        """The piece that holds at z."""
        for unknown, function, argument in self._switches:
            self._regions[unknown] = region_of(function, argument(t, z), self._regions[unknown])
        key = tuple(self._regions.values())
        if key not in self._known:
            self._known[key] = Smooth(self.compiled, self._regions)
        return self._known[key]

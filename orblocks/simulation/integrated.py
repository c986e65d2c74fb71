"""Integrate a diagram whose blocks state their equations, some of them nonlinear, without evaluating the blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from orblocks.blocks._algebra import Saturation
from orblocks.blocks._equations import Role
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.simulation.bdsim_internals import block_failure
from orblocks.simulation.events import Events
from orblocks.simulation.ports import Port
from orblocks.simulation.reading import Model, Reading, Unknown
from orblocks.simulation.stepper import Rate, Stepper
from orblocks.simulation.timeline import Timeline

_SLACK = 10.0  # on the tolerances: these equations have no jump between events, so the error estimates can be trusted
_GROWN = 30.0  # from the first half of a run to its last tenth, as e^3 is over three time constants


@dataclass(frozen=True)
class Integrated:
    """What a run that was not stepped exactly gives."""

    logs: list[Array]
    solver: str
    growing: Array | None
    """The poles of the loop's linearisation at the end, if its state has grown."""


def has_grown(sizes: Array) -> bool:
    """Whether the sizes at the end of a run dwarf those of its first half."""
    return bool(sizes[len(sizes) * 9 // 10 :].max() > _GROWN * sizes[: len(sizes) // 2 + 1].max())


def growing_poles(stepper: Stepper, t: float, x: Array, loop: Array, sizes: Array) -> Array | None:
    return np.linalg.eigvals(stepper.jacobian(t, x)[np.ix_(loop, loop)]).astype(complex) if has_grown(sizes) else None


def integrate_reading(
    model: Model, events: Events, line: Timeline, ports: list[Port], passed: Callable[[float], None]
) -> Integrated:
    """The rate is one matrix product, after a call for each unknown."""
    z, t, T = model.z0, 0.0, float(line.t[-1])
    reading, loop = model.first, np.flatnonzero(model.roles <= Role.WINDUP)
    rates: dict[Reading, Rate] = {reading: _product(reading.A, reading)}
    model.check_start(_product(np.eye(reading.width), reading)(t, z))
    stepper = Stepper(lambda t, x: rates[reading](t, x), z, loop, T, line.dt, passed, _SLACK)
    bounds, states = [0, *events.first_rows(line).tolist(), len(line.t)], np.empty((len(line.t), len(z)))
    kicks = events.kicks(0, len(events.times), model.slices, len(z))[0]
    jumps: dict[tuple[Reading, int], Rate] = {}
    spans: dict[Reading, list[Array]] = {}
    for k, end in enumerate([*events.times.tolist(), T]):
        row, stop = bounds[k], bounds[k + 1]
        if row < stop:
            spans.setdefault(reading, []).append(np.arange(row, stop))
        if row < stop and line.t[row] <= t + line.snap:
            states[row], row = z, row + 1
        for step in stepper.steps(t, end, z):
            z = step.x
            if row < stop and line.t[row] < (within := min(step.end, end - line.snap)):
                upto = min(int(np.searchsorted(line.t, within)), stop)
                states[row:upto], row = step.at(line.t[row:upto]), upto
        states[row:stop], t = z, end
        if k < len(kicks):
            if (key := (reading, int(events.action[k]))) not in jumps:
                matrix = np.eye(len(z), reading.width)
                for actor in events.actions[key[1]]:
                    matrix[model.slices[actor]] = reading.jumps[actor]
                jumps[key] = _product(matrix, reading)
            z = jumps[key](t, z) + kicks[k]
            if (reading := model.reading(z)) not in rates:
                rates[reading] = _product(reading.A, reading)
    edges = np.cumsum([0, *(len(reading.signals[port]) for port in ports)]).tolist()
    log = np.empty((len(line.t), edges[-1]))
    for each, own in spans.items():
        rows, outputs = np.concatenate(own), np.vstack([each.signals[port] for port in ports])
        v = np.zeros((len(rows), each.width))
        v[:, : len(z)] = states[rows]
        for unknown in _needed(outputs, each):
            v[:, unknown.columns] = _at_samples(unknown, line.t[rows], v @ unknown.argument.T)
        log[rows] = v @ outputs.T
    growing = growing_poles(stepper, T, z, loop, np.abs(states[:, loop]).max(axis=1, initial=0))
    return Integrated([log[:, a:b] for a, b in pairwise(edges)], stepper.solver, growing)


def _at_samples(unknown: Unknown, times: Array, arguments: Array) -> Array:
    if isinstance(unknown.switched, Saturation):
        return unknown.switched(arguments)
    values: list[Array] = []
    try:
        values.extend(map(unknown.function, arguments))
    except Exception as error:  # the user's function may raise anything
        raise block_failure(unknown.block, times[len(values)], error) from error
    rows = np.array(values)
    require_numbers(unknown.block.title(), times, rows)
    return rows


def require_numbers(block: str, times: Array, rows: Array) -> None:
    if not (finite := np.isfinite(rows).all(axis=1)).all():
        raise ModelError(f"block '{block}' gives NaN or inf at t = {times[finite.argmin()]:.6g}")


def _needed(matrix: Array, reading: Reading) -> list[Unknown]:
    """The unknowns that `matrix` @ v depends on, in the order in which they follow from each other."""
    used, needed = np.abs(matrix).sum(axis=0), list[Unknown]()
    for unknown in reversed(reading.unknowns):
        if used[unknown.columns].any():
            needed.insert(0, unknown)
            used = used + np.abs(unknown.argument).sum(axis=0)
    return needed


def _product(matrix: Array, reading: Reading) -> Rate:
    """(t, z) -> matrix @ v."""
    calls = [(each.block, each.columns, each.function, each.argument.dot) for each in _needed(matrix, reading)]
    blank, size, product = np.zeros(reading.width).copy, len(reading.A), matrix.dot

    def apply(t: float, z: Array) -> Array:
        v = blank()
        v[:size] = z
        for block, columns, function, argument in calls:
            try:
                v[columns] = function(argument(v))
            except Exception as error:  # the user's function may raise anything
                raise block_failure(block, t, error) from error
        return product(v)

    return apply

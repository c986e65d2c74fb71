"""The stretches that an exactly stepped run went through, and its log, which is sampled from them."""

from itertools import accumulate, pairwise

import numpy as np

from orblocks.errors import DivergenceError, spell_modes
from orblocks.hints import Array
from orblocks.simulation.events import Events, alike
from orblocks.simulation.modes import ModeDynamics
from orblocks.simulation.motion import Visits
from orblocks.simulation.ports import Port
from orblocks.simulation.timeline import Timeline

OVERFLOW = 1e290  # a little short of it, so that signals are finite too
_LONG = 64  # samples in a stretch from which it is worth a loop of its own
_AT_ONCE = 4096  # short series in one product
_DIGITS = 52  # of a float


class Path:
    """Every stretch of a run, in order. `steps` says which step each is part of, and `pieces` which flowing."""

    def __init__(self, room: int, size: int) -> None:
        self.count = 0
        self._end: Array | None = None
        self.starts, self.durations, self.states = np.empty(room), np.empty(room), np.empty((room, size))
        self.steps, self.pieces = np.empty(room, dtype=int), np.empty(room, dtype=int)

    def add(self, start: Array | float, duration: Array | float, z: Array, step: Array | int, piece: int) -> None:
        """One stretch, or one for each row of z."""
        first, self.count = self.count, self.count + (len(z) if z.ndim > 1 else 1)
        if self.count > len(self.starts):
            self._resize(self.count + 64 + self.count // 4, first)
        at = slice(first, self.count) if z.ndim > 1 else first
        self.starts[at], self.durations[at], self.states[at] = start, duration, z
        self.steps[at], self.pieces[at] = step, piece

    def _resize(self, room: int, kept: int) -> None:
        for name in ("starts", "durations", "states", "steps", "pieces"):
            old = getattr(self, name)
            setattr(self, name, old[:room] if room <= len(old) else np.empty((room, *old.shape[1:]), old.dtype))
            if room > len(old):
                getattr(self, name)[:kept] = old[:kept]

    def close(self) -> None:
        self._resize(self.count, self.count)

    def state_at(self, flowings: list[ModeDynamics], t: float) -> Array:
        k = int(np.searchsorted(self.starts, t, side="right")) - 1
        return flowings[self.pieces[k]].transition(t - self.starts[k]) @ self.states[k]

    def end(self, flowings: list[ModeDynamics], T: float) -> Array:
        """The state at T, which the log may have found already."""
        if self._end is None:
            flowing = flowings[self.pieces[-1]]
            self._end = flowing.transition(float(self.durations[-1])) @ self.states[-1]
            require_finite(flowing, self._end, T)
        return self._end

    def groups(self, flowings: list[ModeDynamics]) -> tuple[Visits, ...]:
        groups = []
        for number, own in _members(self.pieces):
            if len(own := own[self.durations[own] > 0]):
                rows = (
                    slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own
                )  # no copy where none is needed
                groups.append(
                    Visits(flowings[number].piece, self.starts[rows], self.durations[rows], self.states[rows])
                )
        return tuple(groups)

    def log(self, flowings: list[ModeDynamics], events: Events, line: Timeline, ports: list[Port]) -> list[Array]:
        """The samples of each port."""
        edges = [0, *accumulate(len(flowings[0].ports[port]) for port in ports)]
        log = np.empty((len(line.t), edges[-1]))
        if self.count == 1 and line.regular[-1]:  # a plain linear run, which is over before the rest is laid out
            flowing = flowings[self.pieces[0]]
            self._end = _fill_one(log, 0, len(log), self.states[0], flowing, _outputs(flowing, ports), line)
            return [log[:, a:b] for a, b in pairwise(edges)]
        stretches, rows, counts = self._series(events, line)
        offsets, durations = np.maximum(line.t[rows] - self.starts[stretches], 0.0), self.durations[stretches]
        values, index = alike(offsets, line.t[-1])
        offsets = np.where(np.abs(offsets - durations) <= 2.0**-48 * line.t[-1], durations, values[index])
        for number, own in _members(self.pieces[stretches]):
            flowing = flowings[number]
            z = _advanced(flowing, self.states[stretches[own]], offsets[own])
            _fill(log, rows[own], counts[own], z, flowing, _outputs(flowing, ports), line)
        return [log[:, a:b] for a, b in pairwise(edges)]

    def _series(self, events: Events, line: Timeline) -> tuple[Array, Array, Array]:
        """(stretch, first row, count) of each series of samples that are dt apart within one stretch.

        Only the first and the last sample of a stretch can be off the grid, and each is then a series of its own.
        """
        bounds = self._first_rows(events, line)
        own = np.flatnonzero(bounds[:-1] < bounds[1:])
        row, stop = bounds[own], bounds[own + 1]
        first = row + ~line.regular[row]
        last = np.maximum(stop - ~line.regular[stop - 1], first)
        rows, counts = np.concatenate([row, first, last]), np.concatenate([first - row, last - first, stop - last])
        return np.tile(own, 3)[counts > 0], rows[counts > 0], counts[counts > 0]

    def _first_rows(self, events: Events, line: Timeline) -> Array:
        """Where each stretch's samples begin, and then the end. One that a switch began stays within its step."""
        of_step = np.concatenate([[0], events.first_rows(line), [len(line.t)]])
        if self.count < len(of_step):
            return of_step
        within = np.clip(np.searchsorted(line.t, self.starts), of_step[self.steps], of_step[self.steps + 1])
        return np.append(np.where(np.diff(self.steps, prepend=-1) > 0, of_step[self.steps], within), len(line.t))


def _members(labels: Array) -> list[tuple[int, Array]]:
    """Each label that occurs, and where."""
    if not labels.any():
        return [(0, np.arange(len(labels)))]
    order, edges = np.argsort(labels, kind="stable"), [0, *accumulate(np.bincount(labels).tolist())]
    return [(label, order[a:b]) for label, (a, b) in enumerate(pairwise(edges)) if a < b]


def _outputs(flowing: ModeDynamics, ports: list[Port]) -> Array:
    return np.concatenate([flowing.ports[port] for port in ports]).T


def _fill_one(
    log: Array, row: int, count: int, z: Array, flowing: ModeDynamics, outputs: Array, line: Timeline
) -> Array:
    """Log one series, and return its last state."""
    for block in flowing.flow.blocks(z, line.dt, count):
        np.matmul(block, outputs, out=log[row : row + len(block)])
        row += len(block)
        require_finite(flowing, block[-1], line.t[row - 1])
    return block[-1].copy()


def _fill(
    log: Array, rows: Array, counts: Array, z: Array, flowing: ModeDynamics, outputs: Array, line: Timeline
) -> None:
    """Long series one by one; the short ones together, from the output matrices of 0, 1, 2, ... samples later."""
    later = [outputs]
    for count, own in _members(np.minimum(counts, _LONG)):
        if count == _LONG:
            for k in own.tolist():
                _fill_one(log, int(rows[k]), int(counts[k]), z[k], flowing, outputs, line)
            continue
        while len(later) < count:
            later.append(flowing.transition(line.dt).T.dot(later[-1]))
        stacked = np.hstack(later)
        for start in range(0, len(own), _AT_ONCE):
            some = own[start : start + _AT_ONCE]
            log[rows[some, None] + np.arange(count)] = (z[some] @ stacked).reshape(len(some), count, -1)


def _advanced(flowing: ModeDynamics, states: Array, offsets: Array) -> Array:
    """Each state, in place, after its own time: by a matrix for each time, or for each binary digit of the times."""
    values = np.unique(offsets[offsets > 0])
    if len(values) <= _DIGITS:
        for value in values.tolist():
            has = offsets == value
            states[has] = states[has] @ flowing.transition(value).T
        return states
    for digit in 2.0 ** (np.floor(np.log2(offsets.max())) - np.arange(_DIGITS)):
        if (has := offsets >= digit).any():
            states[has] = states[has] @ flowing.transition(digit).T
            offsets[has] -= digit
    return states


def require_finite(flowing: ModeDynamics, z: Array, t: float) -> None:
    if not np.abs(z).max() < OVERFLOW:
        pole = flowing.poles[flowing.poles.real.argmax()]
        cause = f", through the unstable pole at {spell_modes([pole])}" if pole.real > 0 else ""
        saturated = " while it saturates" if flowing.piece.saturated else ""
        raise DivergenceError(f"the loop diverges{saturated}: its state overflows before t = {t:.4g}{cause}")

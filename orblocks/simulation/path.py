"""The stretches that an exactly stepped run went through, and its log, which is sampled from them."""

from itertools import pairwise

import numpy as np

from orblocks.errors import DivergenceError, spell_modes
from orblocks.hints import Array
from orblocks.simulation.events import Events, alike
from orblocks.simulation.modes import Flowing
from orblocks.simulation.motion import Stretches
from orblocks.simulation.ports import Port
from orblocks.simulation.timeline import Timeline

OVERFLOW = 1e290  # a little short of it, so that signals are finite too
_LONG = 64  # samples in a stretch from which it is worth a loop of its own
_DIGITS = 52  # of a float


class Path:
    """Every stretch of a run, in order. `steps` says which step each is part of, and `pieces` which flowing."""

    def __init__(self, room: int, size: int) -> None:
        self.count = 0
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

    def state_at(self, flowings: list[Flowing], t: float) -> Array:
        k = int(np.searchsorted(self.starts, t, side="right")) - 1
        return flowings[self.pieces[k]].transition(t - self.starts[k]) @ self.states[k]

    def members(self) -> list[tuple[int, Array]]:
        """Each piece's number, and its stretches."""
        if not self.pieces.any():
            return [(0, np.arange(self.count))]
        order = np.argsort(self.pieces, kind="stable")
        edges = np.concatenate([[0], np.cumsum(np.bincount(self.pieces))]).tolist()
        return [(number, order[a:b]) for number, (a, b) in enumerate(pairwise(edges)) if a < b]

    def groups(self, flowings: list[Flowing]) -> tuple[Stretches, ...]:
        groups = []
        for number, own in self.members():
            if len(own := own[self.durations[own] > 0]):
                rows = (
                    slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own
                )  # no copy where none is needed
                groups.append(
                    Stretches(flowings[number].piece, self.starts[rows], self.durations[rows], self.states[rows])
                )
        return tuple(groups)

    def log(self, flowings: list[Flowing], events: Events, line: Timeline, ports: list[Port]) -> list[Array]:
        """The samples of each port."""
        edges = np.cumsum([0, *(len(flowings[0].ports[port]) for port in ports)]).tolist()
        log = np.empty((len(line.t), edges[-1]))
        bounds = self._first_rows(events, line)
        for number, own in self.members():
            if len(own := own[bounds[own] < bounds[own + 1]]):
                outputs = np.vstack([flowings[number].ports[port] for port in ports]).T
                self._sample(flowings[number], own, bounds[own], bounds[own + 1], line, outputs, log)
        return [log[:, a:b] for a, b in pairwise(edges)]

    def _first_rows(self, events: Events, line: Timeline) -> Array:
        """Where each stretch's samples begin, and then the end. One that a switch began stays within its step."""
        of_step = np.concatenate([[0], events.first_rows(line), [len(line.t)]])
        if self.count < len(of_step):
            return of_step
        within = np.clip(np.searchsorted(line.t, self.starts), of_step[self.steps], of_step[self.steps + 1])
        return np.append(np.where(np.diff(self.steps, prepend=-1) > 0, of_step[self.steps], within), len(line.t))

    def _sample(
        self, flowing: Flowing, own: Array, row: Array, stop: Array, line: Timeline, outputs: Array, log: Array
    ) -> None:
        """Only the first and the last sample of a stretch can be off the grid."""

        def states_at(stretches: Array, rows: Array) -> Array:
            offsets = np.maximum(line.t[rows] - self.starts[stretches], 0.0)
            return _advanced(flowing, self.states[stretches], offsets, line.t[-1])

        if (odd := ~line.regular[stop - 1]).any():
            stop = stop - odd
            log[stop[odd]] = states_at(own[odd], stop[odd]) @ outputs
        if (odd := (row < stop) & ~line.regular[row]).any():
            log[row[odd]] = states_at(own[odd], row[odd]) @ outputs
            row = row + odd
        own, row, stop = own[row < stop], row[row < stop], stop[row < stop]
        z, long = states_at(own, row), stop - row >= min(_LONG, 4 * len(own))
        for first, k, end in zip(z[long], row[long].tolist(), stop[long].tolist(), strict=True):
            for block in flowing.flow.blocks(first, line.dt, end - k):
                np.matmul(block, outputs, out=log[k : k + len(block)])
                k += len(block)
                require_finite(flowing, block[-1], line.t[k - 1])
        more = ~long
        while more.any():
            z, row, stop = z[more], row[more], stop[more]
            log[row] = z @ outputs
            row = row + 1
            if (more := row < stop).any():
                z = z @ flowing.transition(line.dt).T


def _advanced(flowing: Flowing, states: Array, offsets: Array, T: float) -> Array:
    """Each state, in place, after its own time: by a matrix for each time, or for each binary digit of the times."""
    if not offsets.any():
        return states
    values, index = alike(offsets, T)
    if len(values) <= _DIGITS:
        for k, value in enumerate(values.tolist()):
            states[index == k] = states[index == k] @ flowing.transition(value).T
        return states
    for digit in 2.0 ** (np.floor(np.log2(offsets.max())) - np.arange(_DIGITS)):
        if (has := offsets >= digit).any():
            states[has] = states[has] @ flowing.transition(digit).T
            offsets[has] -= digit
    return states


def require_finite(flowing: Flowing, z: Array, t: float) -> None:
    if not np.abs(z).max() < OVERFLOW:
        pole = flowing.poles[flowing.poles.real.argmax()]
        cause = f", through the unstable pole at {spell_modes([pole])}" if pole.real > 0 else ""
        saturated = " while it saturates" if flowing.piece.saturated else ""
        raise DivergenceError(f"the loop diverges{saturated}: its state overflows before t = {t:.4g}{cause}")

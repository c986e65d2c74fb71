"""Every jump of a run, in the order in which they happen."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orblocks.blocks.parts.equations import Equations, Jumping, Stage
from orblocks.hints import Array
from orblocks.simulation.timeline import Timeline, merged


@dataclass(frozen=True)
class Events:
    """At `times[k]` the blocks `actions[action[k]]` jump together. One instant has an event for each stage in it."""

    times: Array
    action: Array
    actions: list[tuple[Jumping, ...]]
    of: Mapping[Jumping, Array]
    """The event of each of a block's jumps."""

    @classmethod
    def gather(cls, own: Mapping[Jumping, Array], snap: float) -> "Events":
        """From each block's times. Those closer than `snap` are one instant."""
        own = {actor: times for actor, times in own.items() if len(times)}
        if not own:
            return cls(np.zeros(0), np.zeros(0, dtype=int), [()], {})
        instants = merged(np.concatenate(list(own.values())), snap)
        at = {actor: np.searchsorted(instants, times, side="right") - 1 for actor, times in own.items()}
        turns = {actor: np.arange(len(k)) - np.searchsorted(k, k) for actor, k in at.items()}  # within one instant
        most = 1 + max(int(turn.max()) for turn in turns.values())
        keys = {actor: (k * len(Stage) + actor.stage) * most + turns[actor] for actor, k in at.items()}
        ordered = merged(np.concatenate(list(keys.values())), 0)
        of = {actor: np.searchsorted(ordered, key) for actor, key in keys.items()}
        action, actions = np.zeros(len(ordered), dtype=int), list[tuple[Jumping, ...]]([()])
        for actor, events in of.items():
            before = action[events]
            kinds = np.flatnonzero(np.bincount(before))
            action[events] = len(actions) + np.searchsorted(kinds, before)
            actions += [(*actions[kind], actor) for kind in kinds]
        return cls(instants[ordered // (most * len(Stage))], action, actions, of)

    def kicks(self, start: int, stop: int, slices: Mapping[Equations, slice], size: int) -> tuple[Array, Array]:
        """What the events from `start` to `stop` add to the state, a row of `size` each, and which of them add."""
        rows, kicked = np.zeros((stop - start, size)), np.zeros(stop - start, dtype=bool)
        for actor, events in self.of.items():
            first, last = np.searchsorted(events, [start, stop])
            if first < last and (kicks := actor.kicks(np.arange(first, last))) is not None:
                rows[events[first:last] - start, slices[actor]] = kicks
                kicked[events[first:last] - start] = True
        return rows, kicked

    def first_rows(self, line: Timeline) -> Array:
        """For each event, the first sample that shows it.

        A sample at the event's own time shows a STEP and its like, and otherwise the side before, unless it is
        the second of the two that a jump has.
        """
        if not len(self.times):
            return self.action
        early = np.array([bool(action) and action[0].stage == Stage.TIME for action in self.actions])[self.action]
        at, beyond = np.searchsorted(line.t, self.times - line.snap), np.searchsorted(line.t, self.times + line.snap)
        doubled = (beyond - at > 1) & (line.j[beyond - 1] > line.j[np.maximum(beyond - 2, 0)])
        return np.maximum.accumulate(np.where(early, at, beyond - doubled))


def alike(durations: Array, T: float) -> tuple[Array, Array]:
    """Distinct `values` and an `index`, with durations = values[index], but for the rounding of times up to T.

    Each value is the mean of those that it stands for, so a million samples do not drift.
    """
    if len(durations) < 2:
        return durations, np.zeros(len(durations), dtype=int)
    least = merged(durations, T * 2.0**-48)
    if least[0] == 0 and (small := durations[(durations > 0) & (durations < np.append(least, np.inf)[1])]).size:
        least = np.insert(least, 1, small.min())  # zero stays exactly zero
    index = np.searchsorted(least, durations, side="right") - 1
    return least + np.bincount(index, durations - least[index]) / np.bincount(index), index

"""A linear motion that goes on for ever, one flow or a cycle of flows and jumps: its poles, and its two parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.modal import Modal
from orblocks.linalg.powers import powers
from orblocks.linalg.transition import StateTransition
from orblocks.lti.stationary import unstable_poles
from orblocks.timeresp.forced_modes import Decaying, Forced, forced_modes, rate_of

TIME_CONSTANTS = 36  # they leave 2e-16 of a mode. A Jordan chain gets two more for each link
_LONGEST_CHAIN = 12
_VIEWS, MOST_VIEWS = 32, 256  # of a phase; and as many more for each half turn of its fastest wave
_ALIKE = 1e-7  # of a cycle: the rounding of a time, millions of cycles on
_RETURNED = 1e-11  # of how far an entry of the transition swings within a cycle
_LEAST_DECAY = 1e-13  # of a cycle: a pole that decays by less in one is on the unit circle


@dataclass(frozen=True, eq=False)
class Segment:
    """z' = A z for a duration, and then z <- J z."""

    A: Array
    duration: float = np.inf
    J: Array | None = None


@dataclass(frozen=True, eq=False)
class Course:
    """The phases repeat from the state z on. `loop` indexes the states that the others, the sources, drive."""

    phases: Sequence[Segment]
    z: Array
    loop: Array
    cancelled: Array | None = None
    """The size of terms that are meant to cancel within the entries of A, as under a feedforward."""

    @cached_property
    def period(self) -> float | None:
        """None where one flow goes on for ever."""
        total = sum(phase.duration for phase in self.phases)
        return total if total < np.inf else None

    @cached_property
    def poles(self) -> Array:
        """Those of the loop, in continuous time."""
        return rate_of(np.linalg.eigvals(self._generator[np.ix_(self.loop, self.loop)]), self.period)

    @cached_property
    def feeds_sources(self) -> bool:
        """Whether the loop drives a source. Nothing here holds then.

        The phases' own matrices decide: their exponentials may have rounding where they should have zeros.
        """
        matrices = (M for phase in self.phases for M in (phase.A, phase.J) if M is not None)
        return bool(np.delete(sum(M[:, self.loop] != 0 for M in matrices), self.loop, axis=0).any())

    @cached_property
    def lasting(self) -> Array:
        """The poles that do not decay. All that follows needs a loop without any."""
        if self.period is None:
            return unstable_poles(self.poles)
        return self.poles[self.poles.real * self.period >= -_LEAST_DECAY]

    def transient_at(self, times: Array) -> Array:
        """Rows of z without its steady motion, at increasing times; after any jump there."""
        rows = np.zeros((len(times), len(self.z)))
        if self.period is None:
            flow, states = self._transient_flow, self._transient[1]
            y = np.broadcast_to(flow.W @ self._start[states], (len(times), len(states)))
            rows[:, states] = (flow.advance_each(y, times) @ flow.V.T).real
            return rows
        numbers = np.floor(times / self.period + _ALIKE).astype(int)
        distinct, which = np.unique(numbers, return_inverse=True)
        first, offsets = self._transient_of(distinct)[which], times - numbers * self.period
        for phase, flow, entry in zip(self.phases, self._flows, self._entries, strict=False):
            own = np.abs(offsets + _ALIKE * self.period - phase.duration / 2) <= phase.duration / 2
            y = flow.advance_each(first[own] @ (flow.W @ entry).T, np.maximum(offsets[own], 0))
            rows[own], offsets = (y @ flow.V.T).real, offsets - phase.duration
        return rows

    @cached_property
    def horizon(self) -> float:
        """A time by which the transient is gone."""
        decay = -np.concatenate([self.poles, [mode.rate for mode in self._modes[1]]]).real.max(initial=-np.inf)
        return float((TIME_CONSTANTS + 2 * min(len(self.z), _LONGEST_CHAIN)) / decay) or 1.0

    @cached_property
    def _flows(self) -> list[Modal]:
        known: dict[bytes, Modal] = {}
        sizes = np.abs(self._entries[-1]) @ np.abs(self.z) + np.abs(self.z)
        for phase in self.phases:
            if phase.A.tobytes() not in known:
                known[phase.A.tobytes()] = Modal.of(phase.A, self.period or self.horizon, sizes)
        return [known[phase.A.tobytes()] for phase in self.phases]

    @cached_property
    def _entries(self) -> list[Array]:
        """From the start of a cycle to the start of each phase, and of the next cycle."""
        entries = [np.eye(len(self.z))]
        for phase in self.phases:
            entered = StateTransition(phase.A).transition(phase.duration) @ entries[-1]
            entries.append(entered if phase.J is None else phase.J @ entered)
        return entries

    @cached_property
    def _generator(self) -> Array:
        if self.period is None:
            return self.phases[0].A
        # A wave that fits the cycle comes back to where it was, but for rounding, which would pass for a ramp.
        change = self._entries[-1] - self._entries[0]
        swing = np.max([np.abs(steps).max(axis=0) for steps in self._within], axis=0) * (1 - self._entries[0])
        change[np.abs(change) < _RETURNED * swing * ~np.isin(np.arange(len(change)), self.loop)[:, None]] = 0.0
        if not self.feeds_sources:
            change[np.ix_(np.delete(np.arange(len(change)), self.loop), self.loop)] = 0.0
        return change / self.period

    @cached_property
    def _modes(self) -> tuple[list[Forced], list[Decaying]]:
        cancelled = np.zeros(self._generator.shape) if self.cancelled is None else self.cancelled
        return forced_modes(self._generator, self.loop, self.period, cancelled)

    @property
    def _forced(self) -> list[Forced]:
        return self._modes[0]

    @cached_property
    def _projector(self) -> Array:
        """On the steady motion."""
        return sum((mode.Z @ mode.W for mode in self._forced), np.zeros((len(self.z),) * 2)).real

    @property
    def _start(self) -> Array:
        return self.z - self._projector @ self.z

    @cached_property
    def _transient(self) -> tuple[Array, Array]:
        """(its matrix, its states). The persistent modes, which it lacks, are made to die."""
        G, decaying = self._generator.copy(), self._modes[1]
        if not decaying:
            return G[np.ix_(self.loop, self.loop)], self.loop
        sources = np.delete(np.arange(len(G)), self.loop)
        kept = np.sum([mode.V @ mode.W for mode in decaying], axis=0).real
        dying = -1 / self.period if self.period else decaying[0].rate.real
        G[:, sources] = G[:, sources] @ kept
        G[np.ix_(sources, sources)] += dying * (np.eye(len(sources)) - kept)
        return G, np.arange(len(G))

    @cached_property
    def _transient_flow(self) -> Modal:
        return Modal.of(self._transient[0], self.horizon, np.abs(self._start[self._transient[1]]))

    @cached_property
    def _within(self) -> list[Array]:
        """For each phase, from the start of a cycle to several times in it."""
        within = []
        for phase, flow, entry in zip(self.phases, self._flows, self._entries, strict=False):
            count = min(int(_VIEWS * (1 + np.abs(flow.rates.imag).max() * phase.duration / np.pi)), MOST_VIEWS)
            steps = [entry]
            step = StateTransition(phase.A).transition(phase.duration / count)
            for _ in range(count if phase.duration else 0):
                steps.append(step @ steps[-1])
            within.append(np.array(steps))
        return within

    def _transient_of(self, numbers: Array) -> Array:
        """At the starts of these cycles."""
        G, states = self._transient
        rows = np.zeros((len(numbers), len(self.z)))
        rows[:, states] = powers(np.eye(len(G)) + (self.period or 0.0) * G, self._start[states], numbers)
        return rows

"""A linear motion that goes on for ever: one flow, or a cycle of flows and jumps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.extremes import last_outside, peak
from orblocks.linalg.flow import Flow
from orblocks.linalg.modal import Modal
from orblocks.linalg.stationary import not_decaying
from orblocks.linalg.steady import Forced, forced_modes, rate_of
from orblocks.linalg.stretches import Stretches
from orblocks.linalg.tones import highest

_TIME_CONSTANTS = 36  # they leave 2e-16 of a mode. A Jordan chain gets two more for each link
_LONGEST_CHAIN = 12
_DENSE = 2**14  # cycles that are all looked at. Of each doubling of time after them, half as many are
_VIEWS = (1 - np.cos(np.pi * np.arange(9) / 8.0)) / 2  # shares of a phase, at uneven gaps that no wave hides in
_ALIKE = 1e-7  # of a cycle: the rounding of a time, millions of cycles on
_LEAST_DECAY = 1e-13  # of a cycle: a pole that decays by less in one is on the unit circle

Outputs = Sequence[Array]
"""A signal, as its matrix over z in each phase."""


@dataclass(frozen=True, eq=False)
class Phase:
    """z' = A z for a duration, and then z <- J z."""

    A: Array
    duration: float = np.inf
    J: Array | None = None


@dataclass(frozen=True, eq=False)
class Regime:
    """The phases repeat from the state z on. `loop` indexes the states that the others, the sources, drive."""

    phases: Sequence[Phase]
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

    @property
    def feeds_sources(self) -> bool:
        """Whether the loop drives a source. Nothing here holds then."""
        return bool(np.delete(self._generator[:, self.loop], self.loop, axis=0).any())

    @cached_property
    def lasting(self) -> Array:
        """The poles that do not decay. All that follows needs a loop without any."""
        if self.period is None:
            return not_decaying(self.poles)
        return self.poles[self.poles.real * self.period >= -_LEAST_DECAY]

    def steady_size(self, outputs: Outputs, *, signed: bool = False) -> float:
        """The supremum of the signal's norm, or largest entry, once the transient is gone. It may be infinite."""
        c = self._amplitudes(outputs)
        if not np.isfinite(c).all():
            return np.inf
        if not (seen := np.flatnonzero(c.any(axis=(0, 1)))).size:
            return 0.0
        modes = [self._forced[k] for k in seen]
        size, factors = highest(c[..., seen], np.array([mode.rate.imag for mode in modes]), self.period, signed=signed)
        if self.period is None:
            return size
        z = factors @ np.array([mode.Z @ mode.W @ self.z for mode in modes])
        return peak(self._cycles(outputs, z.real[None], np.zeros(1)), signed=signed, least=size)

    def steady_gain(self, outputs: Outputs, states: Array) -> float:
        """The 2-norm of the gain from some sources to the steady signal; in a cycle, from its start to the worst."""
        views = self._views(outputs)
        C = views.reshape(-1, len(self.z))
        gain = sum((mode.gain(C) @ mode.W[:, states] for mode in self._forced), np.zeros((len(C), len(states))))
        return float(np.linalg.svd(gain.real.reshape(len(views), -1, len(states)), compute_uv=False).max())

    def rounding(self, outputs: Outputs) -> float:
        """The size under which the signal is what rounding leaves of its steady terms."""
        C = max(outputs, key=np.count_nonzero)
        return float(sum(np.linalg.norm(mode.rounding(C) @ np.abs(mode.W @ self.z)) for mode in self._forced))

    def never_positive(self, outputs: Outputs, tolerance: float) -> bool:
        """Whether every entry of the signal stays under the tolerance for ever."""
        if self.steady_size(outputs, signed=True) > tolerance:
            return False
        return peak(self.future(outputs), signed=True, least=0.0, slack=tolerance) <= tolerance

    def at_jumps(self, outputs: Outputs) -> tuple["Regime", Outputs]:
        """A regime that holds, through each cycle, what the signal is just before each of that cycle's jumps."""
        steps = zip(self.phases, outputs, self._entries, strict=False)
        held = np.vstack([C @ Flow(phase.A).transition(phase.duration) @ entry for phase, C, entry in steps])
        still = Phase(np.zeros(self._generator.shape), self.period or np.inf, self._entries[-1])
        return replace(self, phases=[still]), [held]

    def transient_at(self, times: Array) -> Array:
        """Rows of z without its steady motion, at increasing times of a cycling regime; after any jump there."""
        assert self.period is not None
        numbers = np.floor(times / self.period + _ALIKE).astype(int)
        distinct, which = np.unique(numbers, return_inverse=True)
        rows = self._transient_of(distinct)[which]
        shares, which = np.unique(np.round((times / self.period - numbers) / _ALIKE), return_inverse=True)
        ends = np.cumsum([phase.duration for phase in self.phases])
        for k, offset in enumerate(shares * _ALIKE * self.period):
            i = min(int(np.searchsorted(ends, offset + _ALIKE * self.period)), len(ends) - 1)
            step = Flow(self.phases[i].A).transition(offset - ends[i] + self.phases[i].duration) @ self._entries[i]
            rows[which == k] = rows[which == k] @ step.T
        return rows

    def future(self, outputs: Outputs, since: float = 0.0) -> list[Stretches]:
        """The signal until its transient is gone, without the steady modes that only rounding shows in it.

        Of very many cycles there is a choice, which is complete for a while from the time `since` on.
        """
        modes = [self._forced[k] for k in np.flatnonzero(self._amplitudes(outputs).any(axis=(0, 1)))]
        if self.period is None:
            states = self._transient[1]
            flow = self._transient_flow.beside([mode.rate * np.eye(len(mode.N)) + mode.N for mode in modes])
            C = np.hstack([outputs[0][:, states] @ self._transient_flow.V, *(mode.gain(outputs[0]) for mode in modes)])
            y = np.concatenate([self._transient_flow.W @ self._start[states], *(mode.W @ self.z for mode in modes)])
            return [Stretches(flow, C, np.zeros(1), np.array([self.horizon]), y[None])]
        first, count = int(since / self.period), int(self.horizon / self.period) + len(self.z)
        numbers = _choice(first, max(count, first + 1))
        rows = self._transient_of(numbers)
        for mode in modes:
            step = np.exp(mode.rate * self.period) * np.eye(len(mode.N)) + self.period * mode.N
            rows += (_powers(step, mode.W @ self.z, numbers) @ mode.Z.T).real
        return self._cycles(outputs, rows, numbers * self.period)

    def last_outside(self, outputs: Outputs, future: list[Stretches], band: float) -> float:
        """The last time at which the signal, whose `future` is given, has a norm above the band; or 0."""
        last = last_outside(future, band)
        while self.period is not None and last > (_DENSE - 1) * self.period:
            last, before = max(last, last_outside(self.future(outputs, last), band)), last
            if last < before + _DENSE / 2 * self.period:
                break
        return last

    @cached_property
    def horizon(self) -> float:
        """A time by which the transient is gone."""
        decay = -np.concatenate([self.poles, self._modes[1]]).real.max(initial=-np.inf)
        return float((_TIME_CONSTANTS + 2 * min(len(self.z), _LONGEST_CHAIN)) / decay) or 1.0

    @cached_property
    def _flows(self) -> list[Modal]:
        known: dict[bytes, Modal] = {}
        for phase in self.phases:
            if phase.A.tobytes() not in known:
                known[phase.A.tobytes()] = Modal.of(phase.A, self.period or np.inf)
        return [known[phase.A.tobytes()] for phase in self.phases]

    @cached_property
    def _entries(self) -> list[Array]:
        """From the start of a cycle to the start of each phase, and of the next cycle."""
        entries = [np.eye(len(self.z))]
        for phase in self.phases:
            entered = Flow(phase.A).transition(phase.duration) @ entries[-1]
            entries.append(entered if phase.J is None else phase.J @ entered)
        return entries

    @cached_property
    def _generator(self) -> Array:
        return self.phases[0].A if self.period is None else (self._entries[-1] - self._entries[0]) / self.period

    @cached_property
    def _modes(self) -> tuple[list[Forced], Array]:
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
        G, states = self._generator, self.loop
        if self._modes[1].size:
            dying = -1 / self.period if self.period else self._modes[1].real.max()
            G, states = G - G @ self._projector + dying * self._projector, np.arange(len(G))
        return G[np.ix_(states, states)], states

    @cached_property
    def _transient_flow(self) -> Modal:
        return Modal.of(self._transient[0], self.horizon)

    @cached_property
    def _within(self) -> list[Array]:
        """For each phase, from the start of a cycle to several times in it."""
        flows = [Flow(phase.A) for phase in self.phases]
        steps = zip(self.phases, flows, self._entries, strict=False)
        return [np.array([flow.transition(t) for t in _VIEWS * phase.duration]) @ entry for phase, flow, entry in steps]

    def _transient_of(self, numbers: Array) -> Array:
        """At the starts of these cycles."""
        G, states = self._transient
        rows = np.zeros((len(numbers), len(self.z)))
        rows[:, states] = _powers(np.eye(len(G)) + (self.period or 0.0) * G, self._start[states], numbers)
        return rows

    def _views(self, outputs: Outputs) -> Array:
        """The signal at several times of a cycle, as matrices over the state at its start."""
        if self.period is None:
            return np.array(outputs)
        return np.concatenate([C @ steps for C, steps in zip(outputs, self._within, strict=True)])

    def _amplitudes(self, outputs: Outputs) -> Array:
        """(view, entry, mode)."""
        views = self._views(outputs)
        columns = [mode.amplitude(views.reshape(-1, len(self.z)), self.z) for mode in self._forced]
        return np.array(columns, dtype=complex).T.reshape(*views.shape[:2], len(columns))

    def _cycles(self, outputs: Outputs, rows: Array, starts: Array) -> list[Stretches]:
        """The cycles that begin with these states."""
        parts = []
        for phase, flow, C, entry in zip(self.phases, self._flows, outputs, self._entries, strict=False):
            durations = np.full(len(rows), phase.duration)
            parts.append(Stretches(flow, C @ flow.V, starts, durations, rows @ (flow.W @ entry).T))
            starts = starts + phase.duration
        return parts


def _choice(first: int, end: int) -> Array:
    """Numbers of cycles: all at first, then ever further apart. The gaps are odd, and unlike, so that no wave hides."""
    runs, gap = [np.arange(first, min(first + _DENSE, end))], 3
    while runs[-1][-1] + gap < end:
        runs.append(np.arange(runs[-1][-1] + gap, min(runs[-1][-1] + gap * _DENSE // 2, end), gap))
        gap = 2 * gap + 1
    return np.concatenate(runs)


def _powers(M: Array, z: Array, numbers: Array) -> Array:
    """The rows M^k z, for increasing k."""
    rows = np.empty((len(numbers), len(z)), dtype=M.dtype)
    gaps = np.diff(numbers, prepend=0)
    edges = [0, *(np.flatnonzero(np.diff(gaps)) + 1), len(gaps)]
    for a, b in pairwise(edges):
        step = np.linalg.matrix_power(M, gaps[a])
        rows[a], filled = step @ (rows[a - 1] if a else z), 1
        while a + filled < b:
            more = min(filled, b - a - filled)
            rows[a + filled : a + filled + more] = rows[a : a + more] @ step.T
            step, filled = step @ step, filled + more
    return rows

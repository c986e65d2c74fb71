"""What a signal does along a linear motion that goes on for ever."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.powers import DENSE, choice, powers
from orblocks.linalg.transition import StateTransition
from orblocks.timeresp.impulsive import MOST_VIEWS, TIME_CONSTANTS, Course, Segment
from orblocks.timeresp.multisine import multisine_peak
from orblocks.timeresp.peaks import last_outside, peak
from orblocks.timeresp.trajectory import PiecewiseExponential

_SUMMED = 1e-4  # of the largest doubt in a matrix: no norm of it tells an entry under that from rounding


Outputs = Sequence[Array]
"""A signal, as its matrix over z in each phase."""


@dataclass(frozen=True, eq=False)
class ImpulsiveResponse(Course):
    """A course, with the questions that may be asked of its signals."""

    def steady_size(self, outputs: Outputs, *, signed: bool = False) -> float:
        """The supremum of the signal's norm, or largest entry, once the transient is gone. It may be infinite."""
        c = self._amplitudes(outputs)
        if not np.isfinite(c).all():
            return np.inf
        if not (seen := np.flatnonzero(c.any(axis=(0, 1)))).size:
            return 0.0
        modes = [self._forced[k] for k in seen]
        size, factors = multisine_peak(
            c[..., seen], np.array([mode.rate.imag for mode in modes]), self.period, signed=signed
        )
        if self.period is None:
            return size
        z = factors @ np.array([mode.Z @ mode.W @ self.z for mode in modes])
        return peak(self._cycles(outputs, z.real[None], np.zeros(1)), signed=signed, least=size)

    def steady_gain(self, outputs: Outputs, states: Array) -> float:
        """The 2-norm of the gain from some sources to the steady signal; in a cycle, from its start to the worst."""
        views = self._views(outputs)
        C = views.reshape(-1, len(self.z))
        gain = sum((mode.gain(C) @ mode.W[:, states] for mode in self._forced), np.zeros((len(C), len(states))))
        terms = sum(mode.rounding(C) @ np.abs(mode.W[:, states]) for mode in self._forced)
        if np.abs(gain).max() <= _SUMMED * np.max(terms):
            return 0.0
        gains = [gain.real.reshape(len(views), -1, len(states))]
        if self.period is not None:  # look closer
            for part in self._cycles(outputs, self._projector[:, states].T, np.zeros(len(states))):
                samples = part.flow.samples(part.states, part.durations[0] / MOST_VIEWS, MOST_VIEWS)
                gains.append((samples @ part.C.T).real)
        return float(max(np.linalg.svd(each, compute_uv=False).max() for each in gains))

    def rounding(self, outputs: Outputs) -> float:
        """The size under which the signal is what rounding leaves of its steady terms."""
        C, time = max(outputs, key=np.count_nonzero), self.horizon / TIME_CONSTANTS
        return float(sum(np.linalg.norm(mode.rounding(C) @ mode.sizes(self.z, time)) for mode in self._forced))

    def never_positive(self, outputs: Outputs, tolerance: float) -> bool:
        """Whether every entry of the signal stays under the tolerance for ever."""
        if self.steady_size(outputs, signed=True) > tolerance:
            return False
        return peak(self.future(outputs), signed=True, least=0.0, slack=tolerance) <= tolerance

    def at_jumps(self, outputs: Outputs) -> tuple["ImpulsiveResponse", Outputs]:
        """A regime that holds, through each cycle, what the signal is just before each of that cycle's jumps."""
        steps = zip(self.phases, outputs, self._entries, strict=False)
        held = np.vstack([C @ StateTransition(phase.A).transition(phase.duration) @ entry for phase, C, entry in steps])
        still = Segment(np.zeros(self._generator.shape), self.period or np.inf, self._entries[-1])
        return replace(self, phases=[still]), [held]

    def future(self, outputs: Outputs, since: float = 0.0) -> list[PiecewiseExponential]:
        """The signal until its transient is gone, without the steady modes that only rounding shows in it.

        Of very many cycles there is a choice, which is complete for a while from the time `since` on.
        """
        modes = [self._forced[k] for k in np.flatnonzero(self._amplitudes(outputs).any(axis=(0, 1)))]
        if self.period is None:
            states = self._transient[1]
            flow = self._transient_flow.beside([mode.rate * np.eye(len(mode.N)) + mode.N for mode in modes])
            C = np.hstack([outputs[0][:, states] @ self._transient_flow.V, *(mode.gain(outputs[0]) for mode in modes)])
            y = np.concatenate([self._transient_flow.W @ self._start[states], *(mode.W @ self.z for mode in modes)])
            return [PiecewiseExponential(flow, C, np.zeros(1), np.array([self.horizon]), y[None])]
        first, count = int(since / self.period), int(self.horizon / self.period) + len(self.z)
        numbers = choice(first, max(count, first + 1))
        rows = self._transient_of(numbers)
        for mode in modes:
            step = np.exp(mode.rate * self.period) * np.eye(len(mode.N)) + self.period * mode.N
            rows += (powers(step, mode.W @ self.z, numbers) @ mode.Z.T).real
        return self._cycles(outputs, rows, numbers * self.period)

    def last_outside(self, outputs: Outputs, future: list[PiecewiseExponential], band: float) -> float:
        """The last time at which the signal, whose `future` is given, has a norm above the band; or 0."""
        last = last_outside(future, band)
        while self.period is not None and last > (DENSE - 1) * self.period:
            last, before = max(last, last_outside(self.future(outputs, last), band)), last
            if last < before + DENSE / 2 * self.period:
                break
        return last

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

    def _cycles(self, outputs: Outputs, rows: Array, starts: Array) -> list[PiecewiseExponential]:
        """The cycles that begin with these states."""
        parts = []
        for phase, flow, C, entry in zip(self.phases, self._flows, outputs, self._entries, strict=False):
            durations = np.full(len(rows), phase.duration)
            parts.append(PiecewiseExponential(flow, C @ flow.V, starts, durations, rows @ (flow.W @ entry).T))
            starts = starts + phase.duration
        return parts

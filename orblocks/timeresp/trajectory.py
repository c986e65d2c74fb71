"""A signal that follows z' = A z piece by piece, and the integrals of its quadratic forms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.modal import Modal

SAME = 1e-9  # durations that differ by less than this share differ by the rounding of their times

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_RADIANS = 2.0  # of the fastest mode in a piece on which those 8 nodes are right to 1e-12
_FEW_ROWS = 64  # fewer are not worth a QR factorisation


@dataclass(frozen=True, eq=False)
class PiecewiseExponential:
    """The signal Re(C y) over stretches of time that share one flow, each with its start, duration and first y."""

    flow: Modal
    C: Array
    starts: Array
    durations: Array
    states: Array

    @classmethod
    def of(
        cls, A: Array, C: Array, states: Array, durations: Array | float, starts: Array | float = 0
    ) -> "PiecewiseExponential":
        """The signal C z, from each row of `states` on."""
        states = np.atleast_2d(states)
        durations, starts = (np.full(len(states), times, dtype=float) for times in (durations, starts))
        flow = Modal.of(A, durations.max(initial=0) or 1.0, np.abs(states).max(axis=0, initial=0))
        return cls(flow, C @ flow.V, starts, durations, states @ flow.W.T)

    def showing(self, C: Array) -> "PiecewiseExponential":
        """The signal C z of the same motion."""
        return replace(self, C=C @ self.flow.V)

    def mixed(self, M: Array) -> "PiecewiseExponential":
        """M times the signal."""
        return replace(self, C=M @ self.C)

    def after(self, time: float) -> "PiecewiseExponential":
        """What is left from `time` on, with that time as 0."""
        kept = self.starts + self.durations * (1 - SAME) > time
        starts, durations, states = self.starts[kept] - time, self.durations[kept], self.states[kept]
        for k in np.flatnonzero(starts < 0):
            states[k] = self.flow.advance(states[k : k + 1], -starts[k])[0]
            starts[k], durations[k] = 0.0, durations[k] + starts[k]
        return PiecewiseExponential(self.flow, self.C, starts, durations, states)

    def before(self, time: float) -> "PiecewiseExponential":
        """What there is up to `time`."""
        kept = self.starts + SAME * self.durations < time
        durations = np.minimum(self.durations[kept], time - self.starts[kept])
        return PiecewiseExponential(self.flow, self.C, self.starts[kept], durations, self.states[kept])

    def integral_factor(self) -> Array:
        """F, such that F'F is the integral of s s' over all stretches, for the signal s.

        A piece of time is two pieces of half its length, and any number of first states has the Gram
        matrix of n of them. So halve until Gauss's rule is exact. Nothing is squared before it has
        cancelled, and an error that is 1e-12 of its terms keeps its digits.
        """
        flow, Y, left = self.flow, self.states[self.durations > 0], self.durations[self.durations > 0]
        if not len(Y):
            return np.zeros((0, len(self.C)))
        usual = np.sort(left)[len(left) // 2]
        width = usual * 2.0 ** np.floor(np.log2(left.max() / usual) + SAME)
        chain = max((len(T) for _, T in flow.blocks), default=0)  # its polynomials need short pieces too
        short = min(_RADIANS / max(flow.speeds.max(initial=0), 1 / width), width / (1 + chain // 4))
        pieces, negligible = Y[:0], SAME * left
        while True:
            fits = left >= width - negligible  # the binary digits of each duration
            pieces = _fewest(np.vstack([pieces, Y[fits]]))
            left = left - width * fits
            going = left > negligible
            Y, left, fits, negligible = Y[going], left[going], fits[going], negligible[going]
            if width <= short and not len(Y):
                break
            if len(Y):
                Y[fits] = flow.advance(Y[fits], width)
            width /= 2
            pieces = np.vstack([pieces, flow.advance(pieces, width)])
        nodes = zip((_NODES + 1) * width / 2, np.sqrt(_WEIGHTS * width / 2), strict=True)
        F = np.vstack([weight * flow.advance(pieces, t) for t, weight in nodes]) @ self.C.T
        return np.vstack([F.real, F.imag])


def values_at(signal: Sequence[PiecewiseExponential], times: Array, *, just_before: bool = False) -> Array:
    """A row for each time. The stretches must tile those times; at a jump it is the side after, or `just_before`."""
    starts = np.concatenate([part.starts for part in signal])
    edges = starts + (SAME if just_before else -SAME) * np.concatenate([part.durations for part in signal])
    order = np.argsort(starts, kind="stable")
    found = order[np.maximum(np.searchsorted(np.maximum.accumulate(edges[order]), times) - 1, 0)]
    values = np.empty((len(times), len(signal[0].C)))
    for part in signal:
        if (own := (found >= 0) & (found < len(part.starts))).any():
            later = part.flow.advance_each(part.states[found[own]], np.maximum(times[own] - part.starts[found[own]], 0))
            values[own] = (later @ part.C.T).real
        found = found - len(part.starts)
    return values


def _fewest(rows: Array) -> Array:
    """Rows with the same Gram matrix."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > max(_FEW_ROWS, 2 * rows.shape[1]) else rows

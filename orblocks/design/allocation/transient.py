"""The peak of u itself: the steady-state input, plus what the feedback adds.

The mismatch d = x - Pis[k] w obeys d' = (A - B K) d, and jumps wherever the steady state does. So in the modes of
A - B K it is a periodic motion plus a decaying one, and u = Gammas[k] w - K d is known in closed form at any time.
"""

from collections.abc import Sequence

import numpy as np

from orblocks.design.allocation.planning import Plan
from orblocks.design.allocation.ranges import Ranges
from orblocks.hints import Array
from orblocks.laws.state_feedback import SAME_TIME
from orblocks.linalg.similarity import balance_square
from orblocks.problem import Problem

_STEP = 0.1  # radians of a mode between samples, which then miss its top by 0.1 % before they are refined
_LIFE = 20.0  # time constants, after which a mode is down to 2e-9
_MOST_FOR_A_MODE = 2000  # samples: thirty swings
_MOST_SAMPLES = 20_000  # in all the periods that are searched
_DENSITY = 12  # samples for each half cycle of the signals
_BATCH = 2000  # samples evaluated at once, each of which takes a copy of its piece's gain
_RIVALS = 4  # local maxima of each side that are refined
_DEFECTIVE = 1e8  # eigenvectors worse conditioned than this lose more digits than a change of 1 / this does


class Transients:
    """The inputs of one loop, under any plans."""

    def __init__(self, problem: Problem, K: Array, edges: Array, ranges: Ranges) -> None:
        A, scale = balance_square(problem.A - problem.B @ K)
        poles, V = np.linalg.eig(A)
        if np.linalg.cond(V) > _DEFECTIVE:  # split repeated poles (Davies, "Approximate diagonalization", 2007)
            change = np.random.default_rng(0).uniform(-1, 1, A.shape) * (np.abs(A) + np.abs(poles).min())
            poles, V = np.linalg.eig(A + change / _DEFECTIVE)
        self.poles = -np.abs(poles.real) + 1j * poles.imag
        self.V, self.to_modes = scale[:, None] * V, np.linalg.inv(V) / scale
        self.feedback, self.edges, self.ranges = -ranges.sides @ K @ self.V, edges, ranges
        # Modes within an octave of each other share their samples.
        speeds, lives = np.abs(poles), _LIFE / -self.poles.real
        octaves = np.unique(np.ceil(np.log2([speeds, lives])), axis=1)
        grids = [
            np.linspace(0, span, min(int(span * speed / _STEP) + 2, _MOST_FOR_A_MODE))
            for speed, life in 2.0**octaves.T
            for span in (life, min(life, _MOST_FOR_A_MODE * _STEP / speed))
        ]
        self.ages = np.unique(np.concatenate(grids))

    def periodic_peak(self, plans: Sequence[Plan]) -> float:
        """Once the transient has died out."""
        return self.ranges.peak(np.max([_Course(self, plan).periodic_tops for plan in plans], axis=0))

    def peak_from(self, x: Array, plans: Sequence[Plan]) -> float:
        """From the state x at t = 0, through every change, and for ever after."""
        tops = []
        for plan, end in zip(plans, [*(plan.start for plan in plans[1:]), np.inf], strict=True):
            course = _Course(self, plan)
            course.start_from(x)
            tops.append(course.tops(end))
            x = course.state(end) if end < np.inf else x
        return self.ranges.peak(np.max(tops, axis=0))


class _Course:
    """The motion under one plan. Stretch j is piece j mod `pieces` of period j div `pieces`."""

    def __init__(self, loop: Transients, plan: Plan) -> None:
        self.loop, self.plan, self.pieces = loop, plan, len(plan.thetas)
        edges, poles = loop.edges, loop.poles
        jumps = np.einsum("knq,kq->kn", np.roll(plan.Pis, 1, axis=0) - plan.Pis, plan.waves(edges[:-1]))
        fades, kicks = np.exp(np.outer(np.diff(edges), poles)), np.roll(jumps, -1, axis=0) @ loop.to_modes.T
        after = [np.zeros(len(poles), dtype=complex)]
        for fade, kick in zip(fades, kicks, strict=True):
            after.append(fade * after[-1] + kick)
        closing = after[-1] / -np.expm1(poles * edges[-1])
        self.periodic = np.array(after[:-1]) + np.exp(np.outer(edges[:-1], poles)) * closing
        self.decaying = np.zeros(len(poles), dtype=complex)
        self.gains = loop.ranges.sides @ plan.Gammas

        self.piece, self.phase = plan.waves.grid(edges, density=_DENSITY, each_harmonic=False)
        if self.pieces > 1:  # the feedback's answer to each jump; coarsely, since its tops are refined
            ages = loop.ages[:: max(1, self.pieces * len(loop.ages[loop.ages < np.diff(edges).max()]) // _MOST_SAMPLES)]
            piece, age = np.nonzero(ages < np.diff(edges)[:, None])
            self.piece, self.phase = np.append(self.piece, piece), np.append(self.phase, edges[piece] + ages[age])
        self.periodic_tops = self._refined(self.piece, self.phase, 0.0, edges[-1])

    def start_from(self, x: Array) -> None:
        self.decaying = self.loop.to_modes @ (x - self.state(self.plan.start))

    def state(self, time: float) -> Array:
        t = np.array([time])
        j = self._stretch(t)
        return self.plan.Pis[j[0] % self.pieces] @ self.plan.waves(t)[0] + (self.loop.V @ self._mismatch(j, t)[0]).real

    def tops(self, end: float) -> Array:
        """The largest value of each side from the plan's start to `end`."""
        loop, start, period = self.loop, self.plan.start, self.loop.edges[-1]
        t = np.unique(np.minimum(start + loop.ages, end))
        # Where the transient outlasts many periods, only those in which it is largest can hold the peak.
        added = (np.exp(np.outer(t - start, loop.poles)) * self.decaying @ loop.feedback.T).real
        most = max(2, _MOST_SAMPLES // (3 * len(self.phase) * added.shape[1]))
        cycles, chosen = (t // period).astype(np.int64), [np.array([start // period])]
        for ranked in cycles[np.argsort(-added, axis=0)].T:
            chosen.append(ranked[np.sort(np.unique(ranked, return_index=True)[1])[:most]])
        cycles = np.unique(np.concatenate(chosen).astype(np.int64)[:, None] + [-1, 0, 1])[:, None]
        j = np.append(self._stretch(t), cycles * self.pieces + self.piece)
        t = np.append(t, cycles * period + self.phase)
        # A stretch that ends at the start, or begins at the end, is no part of the plan.
        within = (start <= t) & (t <= end)
        within &= (self._begins(j + 1) > start * (1 + SAME_TIME)) & (self._begins(j) < end * (1 - SAME_TIME))
        within[0], j[0] = True, self._stretch(t[:1] * (1 + SAME_TIME))[0]
        tops = self._refined(j[within], t[within], start, end)
        return np.maximum(tops, self.periodic_tops) if end > start + loop.ages[-1] + period else tops

    def _stretch(self, t: Array) -> Array:
        cycle, phase = np.divmod(t, self.loop.edges[-1])
        return cycle.astype(np.int64) * self.pieces + np.searchsorted(self.loop.edges[1:-1], phase, side="right")

    def _begins(self, j: Array) -> Array:
        return j // self.pieces * self.loop.edges[-1] + self.loop.edges[j % self.pieces]

    def _mismatch(self, j: Array, t: Array) -> Array:
        poles = self.loop.poles
        modes = np.exp(np.outer(np.maximum(t - self.plan.start, 0.0), poles)) * self.decaying
        if self.pieces > 1:
            modes += np.exp(np.outer(np.maximum(t - self._begins(j), 0.0), poles)) * self.periodic[j % self.pieces]
        return modes

    def _sides(self, j: Array, t: Array) -> Array:
        steady = np.einsum("tiq,tq->ti", self.gains[j % self.pieces], self.plan.waves(t))
        return steady + (self._mismatch(j, t) @ self.loop.feedback.T).real + self.loop.ranges.offsets

    def _refined(self, j: Array, t: Array, start: float, end: float) -> Array:
        """The top of each side: its best few local maxima among the samples, each narrowed down on its stretch."""
        order = np.lexsort((t, j))
        new = np.r_[True, (np.diff(j[order]) != 0) | (np.diff(t[order]) != 0)]
        j, t = j[order[new]], t[order[new]]
        values = np.vstack([self._sides(j[k : k + _BATCH], t[k : k + _BATCH]) for k in range(0, len(t), _BATCH)])
        padded = np.pad(values, ((1, 1), (0, 0)), constant_values=-np.inf)
        local = np.where((values >= padded[:-2]) & (values >= padded[2:]), values, -np.inf)
        at = np.argsort(-local, axis=0)[:_RIVALS]
        side, at = np.broadcast_to(np.arange(at.shape[1]), at.shape).ravel(), at.ravel()
        reach = np.maximum(t[at] - t[np.maximum(at - 2, 0)], t[np.minimum(at + 2, len(t) - 1)] - t[at])
        j, t, each = j[at], t[at], np.arange(len(at))
        first, last = np.maximum(self._begins(j), start), np.minimum(self._begins(j + 1), end)
        for _ in range(4):  # each round is eight times finer
            near = np.clip(t[:, None] + np.outer(reach, np.linspace(-1, 1, 17)), first[:, None], last[:, None])
            found = self._sides(np.repeat(j, 17), near.ravel()).reshape(len(at), 17, -1)[each, :, side]
            t, reach = near[each, found.argmax(axis=1)], reach / 8
        return np.maximum(values.max(axis=0), found.max(axis=1).reshape(-1, values.shape[1]).max(axis=0))

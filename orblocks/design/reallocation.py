"""What an online allocator is told: the inputs' effect, their limits, and when they stick."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from orblocks.analysis.steady_state import Steady, input_range
from orblocks.arrays import as_matrix, as_vector, frozen
from orblocks.errors import ModelError, counted
from orblocks.hints import Array, MatrixLike
from orblocks.linalg.active_set import ActiveSetAllocator
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.linalg.transition import StateTransition
from orblocks.problem import Problem
from orblocks.problem.limits import Limits, LimitsLike, as_limits

Stuck: TypeAlias = Mapping[int, tuple[float, float]] | Mapping[str, tuple[float, float]]
"""{input: (time, value)}. An input is its number, counted from 0, or its name in the problem."""

_SAMPLES, _RADIANS = 400, 20  # of a steady command, and of its slowest wave, at which the effect is tried


@dataclass(frozen=True, eq=False)
class Reallocation:
    """u is as near to the command c as it can be with B u = B c; or, where no u has that, B u is nearest to B c."""

    B: Array
    limits: Limits
    stuck: dict[int, tuple[float, float]]

    @classmethod
    def of(
        cls, problem: Problem | None, B: MatrixLike | None, limits: LimitsLike | None, stuck: Stuck | None
    ) -> "Reallocation":
        """What is left out comes from the problem. Its effect is all that u does to it: B above any feedthrough."""
        names = () if problem is None else problem.input_names
        if problem is None:
            B = as_matrix("B", B)
        else:
            direct = np.vstack([problem.D, problem.Dm * (not np.array_equal(problem.Dm, problem.D))])
            B = np.vstack([problem.B, direct[direct.any(axis=1)]]) if B is None else B
            B = as_matrix("B", B, columns=problem.m)
            limits = problem.limits if limits is None else limits
        if not B.size:
            raise ModelError("B is empty; it needs a row for each effect, and a column for each input")
        unlimited = np.full(B.shape[1], np.inf)
        ranges = as_limits(limits, B.shape[1]) or Limits(-unlimited, unlimited)
        return cls(frozen(B), ranges, _as_stuck(stuck, ranges, names))

    @property
    def times(self) -> Array:
        """Those after t = 0 at which an input sticks."""
        return np.array(sorted({time for time, _ in self.stuck.values() if time > 0}))

    def at(self, time: float) -> ActiveSetAllocator:
        """The solver for the inputs that are stuck by then."""
        return ActiveSetAllocator(self.B, *self._ranges(time))

    def meets(self, motion: Steady, w: Array, time: float) -> bool:
        """Whether the inputs, as they are at that time, can have the effect of the steady command that starts at w."""
        B, free = self.B, np.isinf(self._ranges(time))
        lowest, highest = input_range(replace(motion, u=_without_rounding(B, motion.u)), w)
        unbounded = (B > 0) @ free.T | (B < 0) @ free[::-1].T
        if (np.isinf([lowest, highest]).T & ~unbounded).any():
            return False
        speeds = np.abs(np.linalg.eigvals(motion.S))
        step = _RADIANS / _SAMPLES / speeds[speeds > 1e-4 * speeds.max()].min(initial=np.inf)
        commands = StateTransition(motion.S).samples(motion.W @ w, step, _SAMPLES if step else 1) @ motion.u.T
        inputs = np.array(list(map(self.at(time), commands)))
        sizes = np.abs(B) @ np.abs([*commands, *inputs]).max(axis=0)
        return bool((np.abs((inputs - commands) @ B.T) <= STEADY_STATE * sizes).all())

    def _ranges(self, time: float) -> Array:
        """A lower and an upper row."""
        ranges = np.array([self.limits.lower, self.limits.upper])
        for i, (since, value) in self.stuck.items():
            if since <= time:
                ranges[:, i] = value
        return ranges


def _without_rounding(B: Array, u: Array) -> Array:
    """B u, with zeros where the inputs cancel."""
    return np.where(np.abs(B @ u) > STEADY_STATE * np.abs(B) @ np.abs(u), B @ u, 0.0)


def _as_stuck(stuck: Stuck | None, limits: Limits, names: Sequence[str]) -> dict[int, tuple[float, float]]:
    if not isinstance(stuck, Mapping | None):
        raise ModelError(f"stuck must be a mapping {{input: (time, value)}}, but is {stuck!r:.60}")
    found: dict[int, tuple[float, float]] = {}
    m = len(limits.lower)
    for key, pair in (stuck or {}).items():
        i = names.index(key) if key in names else key
        if isinstance(i, bool) or not isinstance(i, numbers.Integral) or not 0 <= int(i) < m:
            by_name = f", or named {', '.join(names)}" * bool(names)
            raise ModelError(f"stuck names the input {key!r}, but the {counted(m, 'input')} count from 0{by_name}")
        if np.isscalar(pair) or pair is None or int(i) in found:
            raise ModelError(f"stuck needs one pair (time, value) for the input {key!r}")
        time, value = as_vector(f"the pair (time, value) of the stuck input {key!r}", pair, 2).tolist()
        if time < 0:
            raise ModelError(f"the input {key!r} cannot stick before the run starts, at t = {time:g}; give 0")
        if not (low := limits.lower[int(i)]) <= value <= (high := limits.upper[int(i)]):
            raise ModelError(f"the input {key!r} cannot stick at {value:g}, outside its limits of {low:g} to {high:g}")
        found[int(i)] = time, value
    return found

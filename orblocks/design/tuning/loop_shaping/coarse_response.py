"""A loop's responses in a fraction of a millisecond, to rank candidates by. The winner is then measured exactly."""

from dataclasses import dataclass

import numpy as np

from orblocks.analysis.samples import stretch_starts
from orblocks.hints import Array
from orblocks.linalg.powers import doubled
from orblocks.linalg.spectrum import modes
from orblocks.linalg.transition import augment
from orblocks.lti.connection import PartitionedSystem
from orblocks.lti.timebase import TimeBase
from orblocks.problem import Problem

_AN_OCTAVE = 32  # samples each time that t doubles
_MOST_OCTAVES = 40
_LIFETIMES = 10.0  # of the slowest pole: what is left then is far inside any band
_GROWTH_FOLLOWED = 15.0  # time constants of a growing signal; later, its rounding would look like an error


@dataclass(frozen=True)
class TimeGrid:
    """Samples at a step that doubles with the time: fine enough for the fastest pole, long enough for the slowest."""

    step: float
    octaves: int
    dt: float | None

    @classmethod
    def of(cls, problem: Problem, poles: Array, dt: float | None) -> "TimeGrid":
        step = dt or 0.25 / np.abs(poles).max()
        growth = np.linalg.eigvals(problem.S).real.max()
        end = _LIFETIMES / np.min(-poles.real, initial=1 / step)
        if growth * end > _GROWTH_FOLLOWED and any(mode.value.real > 0 for mode in modes(problem.S)):
            end = _GROWTH_FOLLOWED / growth
        return cls(step, int(np.clip(np.ceil(np.log2(end / step / _AN_OCTAVE / 2)), 0, _MOST_OCTAVES)), dt)

    @property
    def t(self) -> Array:
        later = np.arange(_AN_OCTAVE, 2 * _AN_OCTAVE) * 2.0 ** np.arange(1, self.octaves + 1)[:, None]
        return self.step * np.concatenate([np.arange(2 * _AN_OCTAVE), later.ravel()])

    def follow(self, A: Array, starts: Array, outputs: Array) -> Array:
        """(time, start, output) of the motions from the rows of `starts`."""
        block, leap = doubled(starts, TimeBase(self.dt).transition(A, self.step).T, 2 * _AN_OCTAVE)
        blocks = [block]
        for _ in range(self.octaves):
            block = block.reshape(_AN_OCTAVE, 2, -1)[:, 0].reshape(-1, len(A))
            blocks.append(block @ leap)
            block, leap = np.concatenate([block, blocks[-1]]), leap @ leap
        return (np.concatenate(blocks) @ outputs.T).reshape(-1, len(starts), len(outputs))


@dataclass(frozen=True)
class Answer:
    """How a loop answers each kind of signal, whatever the problem's own sizes."""

    time: float
    """A mean of how long errors last, after a reference and after a load at the input."""
    load_time: float
    effort: float
    """The peak input for a unit reference."""


def answer(loop: PartitionedSystem, clock: TimeGrid, values: Array, e_scale: Array, u_scale: Array) -> Answer:
    """For a unit exp(value t) on each output, and on each input, in the given scales."""
    k, p, m = len(loop.A), len(e_scale), len(u_scale)
    columns, sizes = np.r_[loop.inputs["v"][:p], loop.inputs["u"]], np.concatenate([1 / e_scale, u_scale])
    rows, scales = np.r_[loop.outputs["v"][:p], loop.outputs["u"]], np.r_[e_scale, 1 / u_scale][:, None]
    s = np.exp(values * clock.step) if clock.dt else values
    s = s if s.imag.any() else s.real
    steady = np.linalg.solve(s[:, None, None] * np.eye(k) - loop.A, loop.B[:, columns] * sizes)
    outputs = scales * np.hstack([loop.C, loop.D[:, columns]])[rows]
    starts, t = -steady.transpose(0, 2, 1), clock.t
    motion = clock.follow(loop.A, starts.reshape(-1, k), outputs[:, :k]).reshape(len(t), len(s), p + m, -1)
    errors = np.sqrt((np.abs(motion[..., :p]) ** 2).sum(axis=3))
    weights = np.gradient(t) * np.where(t > 0, 1.0, 0.5)
    squared, plain = (np.tensordot(weights, errors**power, axes=1) for power in (2, 1))
    lasting = outputs[p:, k : k + p].T * sizes[:p, None] - starts[:, :p] @ outputs[p:, :k].T
    inputs = motion[:, :, :p, p:] + np.exp(1j * np.outer(t, values.imag))[:, :, None, None] * lasting
    load_time = plain[:, p:].sum() / errors[:, :, p:].max(axis=0).sum()
    time = np.sqrt(2 * squared[:, :p].mean() * np.sqrt(plain[:, :p].mean() * load_time))
    return Answer(float(time), float(load_time), float(np.abs(inputs).max()))


def own_response(problem: Problem, loop: PartitionedSystem, clock: TimeGrid) -> Array:
    """(time, e and u) after the last change of the problem's own signals."""
    driven = loop.between("w", ("e", "applied"))
    A = augment(driven.A, driven.B, loop.time_base.from_continuous(problem.S))
    z = stretch_starts(problem, A, clock.dt)[-1]
    return clock.follow(A, z[None], np.hstack([driven.C, driven.D]))[:, 0]

"""The true motion of a diagram that is linear in pieces: between its samples, and past the end of its run.

The state z holds every block's states, then the constant 1. Only arrays are kept, and nothing of the diagram.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from orblocks.hints import Array
from orblocks.timeresp.impulsive_response import Segment


@dataclass(frozen=True, eq=False)
class Piece:
    """z' = A z, and the signal of each name is `signals[name]` @ z."""

    A: Array
    signals: Mapping[str, Array]
    guards: Array
    """The piece holds while `guards` @ z <= 0, up to rounding."""
    saturated: bool
    """Whether some signal is held at a limit."""


@dataclass(frozen=True, eq=False)
class Visits:
    """Every interval that a run spent in one piece, in order: z(starts[k] + s) = exp(A s) states[k].

    Durations are positive, and those that differ only by the rounding of the times are one and the same number.
    """

    piece: Piece
    starts: Array
    durations: Array
    states: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class GuardedSegment(Segment):
    """A segment of a cycle, with the conditions under which it holds. Its duration may be zero."""

    J: Array
    piece: Piece
    jump_guards: Array
    """The jump is J where `jump_guards` @ z <= 0 just before it."""
    saturated: bool
    """Whether some signal is held at a limit, in the flow or in the jump."""


@dataclass(frozen=True, eq=False)
class PeriodicExtension:
    """How the diagram goes on from T if no limit is reached or left, with no noise and no further one-off change.

    From z = `start` it goes through the segments, again and again, and each cycle multiplies z by `monodromy`.
    Where nothing jumps periodically there is one segment that never ends, and `period` and `monodromy` are None.
    """

    start: Array
    segments: tuple[GuardedSegment, ...]
    period: float | None
    monodromy: Array | None
    since: float
    """The time of the run's last one-off change, or of the last time that a limit was reached or left."""


@dataclass(frozen=True, eq=False)
class Motion:
    """The groups' intervals tile the run, from 0 to T."""

    groups: tuple[Visits, ...]
    T: float
    loop: Array
    """The indices in z of the loop's states."""
    sources: Array
    """All the others: exosystems, steps, schedules, timers, noise and the constant 1."""
    w: Array
    """Those of the sources that are an exosystem's."""
    limits: tuple[tuple[Array, Array], ...]
    """(lower, upper) of each saturation in the diagram, reached or not."""
    poles: Array | None
    """Those of the unsaturated loop; log(z) / period if it is sampled. None where there is no such period."""
    extension: PeriodicExtension | None
    """None where the sample times and schedules have no common period."""

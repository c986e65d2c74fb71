"""What every control law can be asked, whatever its kind.

    Controller        linear.py            linear and time-invariant, continuous or sampled
    ScheduledLaw      state_feedback.py    state feedback whose gain on w follows a periodic schedule
    TimeVaryingLaw    state_feedback.py    state feedback whose gains vary up to a horizon
    ObservedLaw       observed.py          one of those two, run on the estimates of an observer
    AllocatedLaw      allocated.py         any law, followed by an online control allocator
    AdaptiveLaw       adaptive.py          a linear law, and resonators that follow unknown frequencies
    FeedforwardLaw    feedforward.py       a linear law, and the input that makes a model follow a table

Analysis, files and reports use this protocol, and do not test which kind they have.
"""

from typing import Protocol

from orblocks.hints import Array
from orblocks.laws.gain_table import GainTable
from orblocks.laws.linear import Controller, Stored


class Law(Protocol):
    """A rule that gives u from what it reads. A class that inherits from this one need only define `frozen`."""

    def frozen(self) -> Controller:
        """The linear time-invariant form of the law. For one that varies, this is the feedback that it ends with."""

    def frozen_forms(self) -> list[Controller]:
        """Linear forms that stand for all the feedback that the law can be. Its margin is the least of theirs."""
        return [self.frozen()]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The signals that the law reads, out of "e", "y", "r", "x" and "w"."""
        return self.frozen().inputs

    @property
    def dt(self) -> float | None:
        """The sample time, or None for a continuous law."""
        return self.frozen().dt

    @property
    def time_invariant(self) -> bool:
        """Whether `frozen()` is the whole law, as long as no input is at its limit."""
        return False

    @property
    def horizon(self) -> float | None:
        """The time up to which the feedback gain varies, or None where it is constant.

        With a constant feedback gain, the loop of `frozen()` has the poles and margins of the true loop.
        """
        return None

    @property
    def caveat(self) -> str | None:
        """What the poles and margins of `frozen()` presume, in words. It is None where they always hold."""
        return None

    def gain_table(self) -> GainTable | None:
        """The gains on each piece of the period, where they follow a schedule."""
        return None

    def equations(self) -> tuple[str, dict[str, Array]]:
        """The law's equations as text, and the matrices that the text names."""
        return self.frozen().equations()

    def variables(self) -> dict[str, Stored]:
        """What a file holds of the law, by name, for a reader that does not have orblocks."""
        return self.frozen().variables()


class WrappedLaw(Law):
    """A law around another, `inner`. It is like the inner one in all that it does not say for itself."""

    inner: Law

    def frozen(self) -> Controller:
        return self.inner.frozen()

    @property
    def time_invariant(self) -> bool:
        return self.inner.time_invariant

    @property
    def horizon(self) -> float | None:
        return self.inner.horizon

    @property
    def caveat(self) -> str | None:
        return self.inner.caveat

    def gain_table(self) -> GainTable | None:
        return self.inner.gain_table()

    def equations(self) -> tuple[str, dict[str, Array]]:
        return self.inner.equations()

    def variables(self) -> dict[str, Stored]:
        return self.inner.variables()

"""State feedback that varies with time, run on the estimates of an observer."""

from dataclasses import dataclass

from orblocks.laws.law import Law, WrappedLaw
from orblocks.laws.linear import Controller


@dataclass(frozen=True, eq=False)
class ObservedLaw(WrappedLaw):
    """The law `inner` reads estimates in place of x and w. `linear` is its frozen form together with the observer.

    Constant gains need no such class, since with the observer they are a plain `Controller`.
    """

    inner: Law
    linear: Controller

    def frozen(self) -> Controller:
        return self.linear

"""What `Problem.check()` returns."""

from collections.abc import Iterator
from dataclasses import dataclass

from orblocks.errors import DesignError, spell_modes
from orblocks.guard import warn
from orblocks.linalg.tolerances import DELICATE


@dataclass(frozen=True)
class Assumption:
    """One verdict. `margin` is the relative distance from failing: 0 fails, 1 is as good as can be."""

    name: str
    holds: bool
    margin: float
    modes: tuple[complex, ...]
    """The modes at fault, or the one with the least margin."""
    fault: str
    """Why it fails, and what to do; empty where it holds."""

    @property
    def delicate(self) -> bool:
        return self.holds and self.margin < DELICATE

    def require(self) -> None:
        """Raise where the assumption fails, and warn where it barely holds."""
        if not self.holds:
            raise DesignError(self.fault)
        if self.delicate:
            warn(
                f"the problem is nearly unsolvable: '{self.name}' has a distance to failure of only {self.margin:.1e}, "
                f"at {spell_modes(self.modes)}; expect large gains and inputs",
            )

    def __str__(self) -> str:
        verdict = "FAILS" if not self.holds else "barely" if self.delicate else "holds"
        where = f" at {spell_modes(self.modes)}" if self.holds and self.modes else ""
        line = f"{self.name:<28}{verdict:<8}distance to failure {self.margin:.1e}{where}"
        return line + (f"\n    {self.fault}" if self.fault else "")


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `Problem.check()`. Iterate over it, or index it by an assumption's name."""

    assumptions: tuple[Assumption, ...]

    @property
    def ok(self) -> bool:
        """Whether every assumption holds. A design needs only some of them."""
        return all(assumption.holds for assumption in self)

    def __bool__(self) -> bool:
        return self.ok

    def __iter__(self) -> Iterator[Assumption]:
        return iter(self.assumptions)

    def __getitem__(self, name: str) -> Assumption:
        return {assumption.name: assumption for assumption in self}[name]

    def __repr__(self) -> str:
        return "\n".join(str(assumption) for assumption in self)

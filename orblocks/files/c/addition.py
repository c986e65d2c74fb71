"""A part of the C code that adds to the linear controller's command, with states of its own."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from orblocks.files.c.signals import Reading
from orblocks.files.c.statements import Statements
from orblocks.hints import Array


@dataclass(frozen=True)
class Function:
    """A public function: what it returns, its parameters, and its purpose in words."""

    returns: str
    parameters: str
    purpose: str


class Addition:
    """The places at which such a part enters the code. This class adds nothing.

    A subclass defines these static functions, where `added` and `cut` have an entry for each input:

        NAME_restart(state)                  in init
        NAME_prepare(state, v, added)        before the command. It returns 0 where a reading is unusable
        NAME_advance(state, added, cut)      after it, with u - c; or with zeros where the step has failed
        NAME_stand_by(state)                 in track. One that `corrects_readings` has none, and goes on as in a step
    """

    present = False
    corrects_readings = False
    """Whether prepare has a last parameter `expected`, which the linear controller subtracts from its readings."""

    def __init__(self, statements: Statements) -> None:
        self.c, self.name, self.real = statements, statements.name, statements.real

    def readings(self) -> list[Reading]:
        """Further entries of v, after the linear controller's."""
        return []

    def macros(self) -> dict[str, tuple[int, str]]:
        """The value and the meaning of each further macro, by the end of its name."""
        return {}

    def members(self) -> list[str]:
        """Further members of the state's struct."""
        return []

    def functions(self) -> dict[str, Function]:
        """Further public functions, by the end of their names."""
        return {}

    def signature(self, function: str) -> str:
        """That of one of the `functions`."""
        own = self.functions()[function]
        return f"{own.returns} {self.name}_{function}({own.parameters})"

    def definitions(self) -> Iterable[str]:
        """The tables and the functions, for the source file."""
        return ()

    def explanation(self) -> str:
        """A paragraph for the header."""
        return ""

    def figures(self) -> dict[str, str]:
        """Lines of the header's figures that it adds or replaces."""
        return {}

    def products(self) -> int:
        """About how many multiplications it takes in a step."""
        return 0

    def replay(self, samples: int) -> "Replay":
        """What it computes in the first samples, for the self-test."""
        return Replay()


class Replay:
    """An `Addition` in Python. This class adds nothing."""

    tables: tuple[str, ...] = ()
    """Definitions that the self-test needs."""
    before_start = before_step = ""
    """Statements of the self-test, after init and before step k."""
    further: Array = np.zeros(0)
    """The values of the further readings."""

    def prepare(self, v: Array) -> tuple[Array | float, Array | float]:
        """For the linear controller's readings: what is expected of them, and what adds to the command."""
        return 0.0, 0.0

    def advance(self, cut: Array) -> None:
        """Take u - c, and go to the next sample."""

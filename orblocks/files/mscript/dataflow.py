"""Which of a script's variables went into which others.

A damping may be called D, and an operating point x0. That they went into A is all that tells them from a feedthrough
and an initial state.
"""

from orblocks.files.mscript.values import Budget

_WATCHED = frozenset(("b", "c", "d", "s", "cm", "dm", "x0", "delay", "limits"))
_WORK = 20  # of carrying one name along, in entries


class DataFlow:
    """Follows only the names that could be taken for a part of the model. Each assignment makes a new version."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._count = budget, 0
        self._versions: dict[str, int] = {}
        self._sources: dict[str, dict[str, int]] = {}
        self._read: dict[str, int] = {}

    def begin(self) -> None:
        """A statement starts."""
        self._read = {}

    def read(self, name: str) -> None:
        """The statement uses this variable."""
        own = {name: self._versions[name]} if name in self._versions else {}
        if sources := self._sources.get(name, {}) | own:
            self._budget.spend(_WORK * len(sources))
        for source, version in sources.items():
            self._read[source] = max(version, self._read.get(source, 0))

    def assigned(self, name: str) -> None:
        """The statement sets this variable."""
        self._sources[name] = self._read
        if name.rpartition(".")[2].lower() in _WATCHED:
            self._versions[name] = self._count = self._count + 1

    def made_of(self, name: str) -> frozenset[str]:
        """The watched variables that went into this one, and that have not been set anew since."""
        return frozenset(
            each for each, version in self._sources.get(name, {}).items() if self._versions[each] == version
        )

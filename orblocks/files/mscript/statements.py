"""The statements of a script, without the functions that it defines.

Which of a script's variables went into which others.

A damping may be called D, and an operating point x0. That they went into A is all that tells them from a feedthrough
and an initial state.
"""

from collections.abc import Iterator
from itertools import pairwise

from orblocks.files.mscript import commands, operations
from orblocks.files.mscript.tokens import Token, Unbalanced, tokens
from orblocks.files.mscript.values import Budget, NotUnderstood

OPENING = ("if", "for", "parfor", "while", "switch", "try")
WITHIN = ("else", "elseif", "case", "otherwise", "catch")
CLOSING = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_ALONE = ("else", "otherwise", "try", *CLOSING)  # a statement may follow these with no comma between

Statement = list[Token]


def statements(text: str) -> Iterator[Statement]:
    """Yield the statements that run. A script goes on after the end of a function that it defines."""
    depth = 0  # of the blocks within a function, with the function's own
    try:
        for number, statement in enumerate(_all_statements(text)):
            if statement[0].text == "function" and number:
                _require_own_name(statement)
            elif not depth:
                yield statement
                continue
            words = [token.text for token in statement if not token.depth]
            keywords = [word for before, word in pairwise(["", *words]) if before != "."]
            depth += sum((word in (*OPENING, "function")) - (word in CLOSING) for word in keywords)
    except Unbalanced as error:
        raise NotUnderstood(f"line {error.line}: {error}") from None


def _all_statements(text: str) -> Iterator[Statement]:
    statement: Statement = []
    for token in tokens(text + "\n"):
        separates = not token.depth and token.text in (";", ",", "\n")
        if not separates:
            statement.append(token)
        if statement and (separates or statement[0].text in _ALONE):
            yield statement
            statement = []
    if statement:
        yield statement


def _require_own_name(header: Statement) -> None:
    """Refuse a function that takes the place of one whose meaning the reader relies on."""
    words = [token.text for token in header]
    equals = [k for k, token in enumerate(header) if token.text == "=" and not token.depth]
    name = "".join(words[equals[0] + 1 if equals else 1 :][:1])
    if name in (*operations.FUNCTIONS, *operations.CONSTANTS, *commands.SHOWING, "set", "clear"):
        raise NotUnderstood(f"line {header[0].line} gives {name} another meaning; rename that function")


def names_in(source: Statement) -> list[str]:
    """The names in an expression, each with its fields, such as `motor.J`."""
    words = (token.as_written() if token.kind == "name" or token.text == "." else " " for token in source)
    return "".join(words).split()


def holds_another(statement: Statement) -> bool:
    """Whether a second statement follows a condition with no comma between, as in ``if ready setup``."""
    outer = [token for token in statement[1:] if not token.depth]
    return any(
        (first.kind != "sign" or first.text in (")", "]", "}", "'")) and (second.kind == "name" or second.text == "[")
        for first, second in pairwise(outer)
    )


def increments(statement: Statement) -> bool:
    """Whether it has ++ or --. In Octave these change a variable, and in MATLAB they are two signs."""
    return any(first.text == second.text in ("+", "-") and not second.spaced for first, second in pairwise(statement))


def shown(statement: Statement) -> str:
    """The start of a statement, in quotes."""
    text = "".join(token.as_written() for token in statement[:40]).strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")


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

"""The statements of a script, without the functions that it defines."""

from collections.abc import Iterator
from itertools import pairwise

from orblocks.files.mscript import commands, operations
from orblocks.files.mscript.tokens import Token, Unbalanced, tokens
from orblocks.files.mscript.values import NotUnderstood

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

"""A MATLAB script of assignments. It is read, never run.

An assignment that is not understood makes its variable unknown, and that is an error once the model needs the
variable. A statement that could change any variable is an error at once.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.formats.decoding import decode
from orblocks.files.formats.nodes import Node, Workspace, node_of
from orblocks.files.mscript import commands, operations, systems
from orblocks.files.mscript.dataflow import DataFlow
from orblocks.files.mscript.expressions import Expression
from orblocks.files.mscript.parameters import as_overrides, require_known
from orblocks.files.mscript.tokens import Token, Unbalanced, tokens
from orblocks.files.mscript.values import Budget, System, Value, matrix

_OPENING = ("if", "for", "parfor", "while", "switch", "try")
_WITHIN = ("else", "elseif", "case", "otherwise", "catch")
_CLOSING = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
_MOST_FIELDS = 8  # in a.b.c


class _Lost(ModelError):
    """Why a variable is unknown."""

    def __init__(self, line: int, name: str, cause: ModelError | str, fault: str = "is not understood") -> None:
        super().__init__(name)
        self.line, self.name, self.cause, self.fault = line, name, cause, fault

    def __str__(self) -> str:
        return f"line {self.line}, which sets {self.name:.60}, {self.fault}: {self.cause}"


def read_script(path: Path, parameters: Mapping[str, object]) -> Workspace:
    """The variables at the end of the script. `parameters` replace the first value that it gives to each of them."""
    script = _Script(as_overrides(parameters))
    try:
        for statement in _statements(decode(path)):
            if statement[0].text == "function" and script.variables:  # local functions end a script
                break
            script.read(statement)
    except Unbalanced as error:
        raise ModelError(f"line {error.line}: {error}") from None
    if script.blocks:
        raise ModelError(f"line {script.blocks[-1].line}: this {script.blocks[-1].text} has no end")
    require_known(parameters, script.parameters)
    made = {name: value for name, value in script.variables.items() if isinstance(value, System)}
    inner = systems.entries(made.values())
    minor = frozenset(name for name, system in made.items() if system in inner or not systems.has_poles(system))
    nodes, doubts = _nodes(script.variables, script.dataflow), tuple(script.doubts)
    return Workspace(nodes, "script", script.parameters, doubts, minor, passed_over=tuple(script.passed_over))


def _statements(text: str) -> Iterator[list[Token]]:
    statement: list[Token] = []
    for token in tokens(text + "\n"):
        if token.depth or token.text not in (";", ",", "\n"):
            statement.append(token)
        elif statement:
            yield statement
            statement = []
    if statement:
        yield statement


class _Script:
    def __init__(self, overrides: dict[str, Value]) -> None:
        self.variables: dict[str, Value | _Lost] = {}
        self.parameters: dict[str, float] = {}
        self.blocks: list[Token] = []
        self.doubts: list[tuple[ModelError, bool]] = []
        self.passed_over: list[str] = []
        self._overrides, self._budget = overrides, Budget()
        self._fields: dict[str, set[str]] = {}
        self.dataflow = DataFlow(self._budget)

    def read(self, statement: list[Token]) -> None:
        head, line = statement[0].text, statement[0].line
        names = {token.text for token in statement if token.kind == "name"}
        equals = [k for k, token in enumerate(statement) if token.text == "=" and not token.depth]
        refusal = ModelError(
            f"line {line} could change the model, and is not understood ({_shown(statement)}); orblocks runs nothing "
            "and reads assignments, so take the line out, or run the script and save its variables to a .mat file"
        )
        if names & commands.RUNNING or len(equals) > 1 or head in ("function", "global", "persistent"):
            raise refusal
        if head in (*_OPENING, *_WITHIN, *_CLOSING):
            if (equals and "for" not in head) or (head not in _OPENING and not self.blocks):
                raise refusal
            if "for" in head and head in _OPENING:
                counter = next((token.text for token in statement[1:] if token.kind == "name"), "")
                self._set(counter, _Lost(line, counter, "it is the counter of a loop"))
            self.blocks = (
                [*self.blocks, statement[0]] if head in _OPENING else self.blocks[: -1 if head in _CLOSING else None]
            )
            if len(self.blocks) > _MOST_FIELDS**2:
                raise refusal
        elif equals and equals[0]:
            self._assign(statement[: equals[0]], statement[equals[0] + 1 :], names)
        elif head in ("clear", "clearvars") and not self.blocks and all(token.kind == "name" for token in statement):
            for name in list(self.variables) if names <= {head, "all", "variables"} else names:
                self._set(name, None)
        elif not self._is_harmless(statement, names):
            raise refusal

    def _is_harmless(self, statement: list[Token], names: set[str]) -> bool:
        head = statement[0].text
        if head == "set":  # of a figure, or of a system?
            return not any(isinstance(self.variables.get(name), System) for name in names)
        if head in self.variables or head in self._fields:  # it is shown, unless this is Octave's A++
            return statement[-1].text not in ("+", "-")
        return head in commands.SHOWING or (head in operations.FUNCTIONS and len(statement) > 1)

    def _assign(self, target: list[Token], source: list[Token], names: set[str]) -> None:
        line, words = target[0].line, [token.text for token in target]
        length = next(
            (k for k, token in enumerate(target) if (token.text != "." if k % 2 else token.kind != "name")), len(target)
        )
        name = "".join(words[: min(length, 2 * _MOST_FIELDS - 1)]).rstrip(".")
        owner, _, field = name.rpartition(".")
        system = self.variables.get(name.partition(".")[0])
        self.dataflow.begin()
        try:
            if self.blocks:
                raise ModelError(f"it stands within {self.blocks[-1].text} ... end")
            if not name or name != "".join(words[:length]) or words[length : length + 1] not in ([], ["("]):
                raise ModelError("only name = ... and name(i, j) = ... are read")
            if isinstance(system, System) and (length < len(target) or "." in owner):
                raise ModelError("only a whole property of a system is set")
            first = name in self._overrides and name not in self.parameters and length == len(target)
            value = self._overrides[name] if first else self._expression(source).value()
            if length < len(target):
                value = self._placed(name, self._expression(target[length:]).indices(), value)
            elif isinstance(system, System) and owner in self.variables:
                self.dataflow.read(owner)
                name, value = owner, systems.with_property(system, field, value)
            elif isinstance(value, np.ndarray) and value.shape == (1, 1) and value.dtype == float:
                if name in self._overrides and not first and name not in _names(source):
                    cause = "keep one of its assignments, or give the second quantity another name"
                    raise _Lost(line, name, cause, "would undo the value that you give it")
                self.parameters.setdefault(name, float(value.item()))
            self._set(name, value)
            self.dataflow.assigned(name)
        except ModelError as error:
            several = [token.text for token in target if token.kind == "name"]
            for each in [name.partition(".")[0] if isinstance(system, System) else name] if name else several:
                lost = error if isinstance(error, _Lost) else _Lost(line, each, error)
                self._doubt(each, lost, source, names)
                self._set(each, lost)

    def _doubt(self, name: str, lost: _Lost, source: list[Token], names: set[str]) -> None:
        """Note an assignment that was not understood, if it may be the one that makes the plant."""
        made = bool(names & set(systems.CONSTRUCTORS))
        taken = made or any(isinstance(self.variables.get(each), System) for each in _names(source))
        calls = (a.text for a, b in pairwise(source) if a.kind == "name" and b.text == "(")
        outermost = next((call for call in calls if call not in systems.CONSTRUCTORS), "") if taken else ""
        remade = isinstance(self.variables.get(name), System) or self._computes_with_a_system(source)
        if remade or made or outermost in commands.BUILDING:
            self.doubts.append((lost, remade or outermost in commands.BUILDING))
        if outermost and outermost not in commands.SHOWING | commands.DESIGNING:
            self.passed_over.append(f"line {source[0].line} makes {name:.60} of a system, with {outermost:.60}")

    def _computes_with_a_system(self, source: list[Token]) -> bool:
        """Whether a system stands outside all calls, as in G * delay: the result may be the plant that is meant."""
        calls: list[bool] = []
        for k, token in enumerate(source):
            if token.text == "(":
                calls.append(k > 0 and source[k - 1].kind == "name")
            elif token.text == ")":
                calls.pop()
            elif not any(calls) and isinstance(self.variables.get(token.text), System):
                return k + 1 == len(source) or source[k + 1].text != "."
        return False

    def _placed(self, name: str, indices: list[Value], value: Value) -> Value:
        """name(i, j) = value. The matrix grows where it has to."""
        found = self._lookup(name)
        old, new = np.zeros((0, 0)) if found is None else matrix(found), matrix(value)
        rows, columns = operations.places(self._budget, old.shape, indices)
        shape = len(rows), len(columns)
        if not (rows.size and columns.size) or (
            new.size != 1 and new.squeeze().shape != np.empty(shape, "V0").squeeze().shape
        ):
            raise ModelError("the two sides differ in size")
        size = max(len(old), rows.max() + 1), max(old.shape[1], columns.max() + 1)
        self._budget.make(*map(float, size))
        result = np.zeros(size, dtype=np.result_type(old, new))
        result[: len(old), : old.shape[1]] = old
        result[np.ix_(rows, columns)] = new if new.size == 1 else new.reshape(shape)
        return result

    def _expression(self, source: list[Token]) -> Expression:
        return Expression(source, self._lookup, self.variables, self._budget)

    def _lookup(self, name: str) -> Value | None:
        value = self.variables.get(name)
        for found in (value, None if value is not None else self.variables.get(name.partition(".")[0])):
            if isinstance(found, _Lost):
                raise found.with_traceback(None)
        assert not isinstance(value, _Lost)
        self.dataflow.read(name)
        return value

    def _set(self, name: str, value: Value | _Lost | None) -> None:
        """A struct's fields are variables with dots in their names. They go when the struct is set anew."""
        for field in self._fields.pop(name, ()):
            self._set(field, None)
        self.variables.pop(name, None)
        if value is not None:
            self.variables[name] = value
            while "." in name:
                owner = name.rpartition(".")[0]
                self._fields.setdefault(owner, set()).add(name)
                name = owner


def _nodes(variables: Mapping[str, Value | _Lost], dataflow: DataFlow, prefix: str = "") -> dict[str, Node]:
    nodes: dict[str, Node] = {}
    structs: dict[str, dict[str, Value | _Lost]] = {}
    for name, value in variables.items():
        owner, _, field = name.partition(".")
        made_of = dataflow.made_of(prefix + name)
        if field:
            structs.setdefault(owner, {})[field] = value
        elif isinstance(value, _Lost):
            nodes[name] = Node.failing("unknown", value)
        elif isinstance(value, System):
            parts = {key: replace(node_of(each), made_of=made_of) for key, each in value.properties.items()}
            nodes[name] = Node.holding(value.kind, parts)
        else:
            nodes[name] = replace(node_of(value), name=prefix + name, made_of=made_of)
    within = {owner: _nodes(fields, dataflow, f"{prefix}{owner}.") for owner, fields in structs.items()}
    return {owner: Node.holding("struct", fields) for owner, fields in within.items()} | nodes


def _names(source: list[Token]) -> list[str]:
    """The names in an expression, each with its fields, such as `motor.J`."""
    words = (token.as_written() if token.kind == "name" or token.text == "." else " " for token in source)
    return "".join(words).split()


def _shown(statement: list[Token]) -> str:
    text = "".join(token.as_written() for token in statement[:40]).strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")

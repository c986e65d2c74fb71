"""A model in JSON or TOML, whose entries may be expressions in its parameters."""

import difflib
import re
from collections.abc import Mapping
from functools import partial

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.formats.json_toml import without_repeats
from orblocks.files.formats.nodes import Node, Workspace
from orblocks.files.formats.size_limits import require_small
from orblocks.files.keys import CONDITIONS, HEADER, KEYS, MATRICES, NAMES, SIGNALS
from orblocks.files.mscript import operations
from orblocks.files.mscript.expressions import Expression
from orblocks.files.mscript.parameters import as_overrides, require_known
from orblocks.files.mscript.tokens import MOST_DEPTH, tokens
from orblocks.files.mscript.values import Budget, Value, matrix, number
from orblocks.problem.limits import Limits
from orblocks.signals.signal import Signal

_REMARKS = ("name", "title", "description", "source", "comment", "notes", "units", "disturbances")
_TEXT = (*NAMES, *NAMES.values(), *HEADER)
_NUMBERS = re.compile(r"\[|[-+.\d\s,;eE]++$|-?\w++\([\d\s,]*+\)$")


def read_document(document: Mapping[str, object], parameters: Mapping[str, object]) -> Workspace:
    """The known keys, from the top level and from tables one level down. Any other key must be a remark."""
    pairs: list[tuple[str, object]] = []
    table: dict[str, object] = {}
    for key, value in document.items():
        if key == "parameters" and isinstance(value, dict) and not _is_the_model(value, document):
            table = value
        elif key == "limits" and isinstance(value, dict) and value.keys() <= {"lower", "upper"}:
            pairs += [(f"{side}_limits", limit) for side, limit in value.items()]
        else:
            pairs += (
                value.items()
                if isinstance(value, dict) and key not in (*MATRICES, *_TEXT, *_REMARKS)
                else [(key, value)]
            )
    require_known(parameters, table)
    keys = {key: value for key, value in without_repeats(pairs).items() if _is_key(key, value, table)}
    scope = _Scope(table, keys, as_overrides(parameters))
    values = {name: scope.lookup(name) for name in table}
    numbers = {
        name: number(value)
        for name, value in values.items()
        if isinstance(value, np.ndarray) and value.size == 1 and value.dtype == float
    }
    nodes = {key: Node("typed", (), partial(scope.key, key)) for key, value in keys.items() if value is not None}
    # Beside S, a reference in words is a book. Any other remark under such a key may be a failed try at a value.
    remarks = [key for key, value in pairs if key in (*SIGNALS, *CONDITIONS) and key not in keys and value != "none"]
    notes = [
        f"{key} is in words, so it is taken for a remark" for key in remarks if key != "reference" or "S" not in keys
    ]
    return Workspace(nodes, "typed", numbers, notes=tuple(notes))


def _is_the_model(table: Mapping[str, object], document: Mapping[str, object]) -> bool:
    """A table of any name may hold the matrices themselves."""
    others = [document, *(value for value in document.values() if isinstance(value, dict) and value is not table)]
    return {"A", "B"} <= table.keys() and not any(other.keys() & {"A", "num"} for other in others)


def _is_key(key: str, value: object, parameters: Mapping[str, object]) -> bool:
    prose = isinstance(value, str) and not _NUMBERS.match(value.strip())
    if key in (*SIGNALS, *CONDITIONS) and isinstance(value, str) and prose:
        # These words may head a remark too, such as a reference to a book. An expression begins as no remark does.
        first = re.match(r"[\s(+-]*+(\w*+)", value)
        word = first[1] if first else ""
        known = word in parameters or word in operations.FUNCTIONS or word in operations.CONSTANTS
        return (
            known
            or not word[:1].isalpha()
            or bool(re.fullmatch(r"\w++(\(.*+|\s*+[-+*/^].*+)" + "|\\w++" * bool(parameters), value.strip()))
        )
    if key in KEYS or key in _REMARKS or (prose and len(key) > 3):
        return key in KEYS
    close = [known for known in KEYS if known.lower() == key.strip().lower()]
    close = close or difflib.get_close_matches(key[:60], KEYS, n=1, cutoff=0.5)
    hint = f"did you mean {close[0]!r}? " if close else ""
    raise ModelError(
        f"unknown key {key!r:.60}; {hint}The matrices are {', '.join(MATRICES)}, and numbers of your own go in a "
        "table [parameters]"
    )


class _Blamed(ModelError):
    """An error that already names the key or the parameter in which it lies."""


class _Scope:
    """Names are parameters first, in any order, and then the file's own matrices."""

    def __init__(self, parameters: dict[str, object], keys: dict[str, object], overrides: dict[str, Value]) -> None:
        self._parameters, self._keys, self._values = parameters, keys, dict(overrides)
        self._open: list[str] = []
        self._budget = Budget()

    def lookup(self, name: str) -> Value | None:
        if name not in self._values and (name in self._parameters or (name in self._keys and name in MATRICES)):
            if name in self._open or len(self._open) > MOST_DEPTH:
                chain = " -> ".join([*self._open[-6:], name])
                raise _Blamed(f"the definitions go round in a circle, or too deep: {chain}; define each before its use")
            self._open.append(name)
            value = (
                self._entry(f"the parameter {name}", self._parameters[name], False)
                if name in self._parameters
                else self.key(name)
            )
            self._values[name] = self._as_value(name, value)
            self._open.pop()
        return self._values.get(name)

    def key(self, key: str) -> object:
        value = self._keys[key]
        if isinstance(value, list) and value:
            require_small(key, (len(value), len(value[0]) if isinstance(value[0], list) else 1))
        return value if key in _TEXT else self._entry(key, value, key not in SIGNALS)

    def _entry(self, name: str, value: object, rows: bool, depth: int = 0) -> object:
        """Lists keep their nesting. With `rows`, text may be a matrix without its brackets."""
        if isinstance(value, list) and depth < 4:
            return [each if isinstance(each, float) else self._entry(name, each, False, depth + 1) for each in value]
        if isinstance(value, dict) and name.startswith("the parameter"):
            raise _Blamed(f"{name} is a table; give a number or an expression")
        if not isinstance(value, str):
            return value
        if name in SIGNALS and value.strip().lower() == "none":
            return None
        if not value.strip():
            raise _Blamed(f"{name} is blank; give its entries, or leave the key out")
        try:
            words = list(tokens(f"[{value}\n]" if rows else f"({value.strip().rstrip(';')}\n)"))
            words = words if rows else [word for word in words if word.text != "\n" or word.depth > 1]
            found = Expression(words, self.lookup, self._parameters, self._budget, strict=True).value()
            if not isinstance(found, np.ndarray):
                return found
            if np.isnan(matrix(found)).any():
                raise ModelError(f"{value!r:.40} is not a number")
        except _Blamed:
            raise
        except ModelError as error:
            raise _Blamed(f"{name}: {error}") from None
        return found.squeeze() if depth else found

    @staticmethod
    def _as_value(name: str, value: object) -> Value:
        if isinstance(value, Signal | Limits):
            return value
        try:
            array = np.array(value, ndmin=2)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "iufc" or array.ndim != 2:
            raise _Blamed(f"{name} must be a number, a matrix or an expression, but is {value!r:.40}")
        return array.astype(complex if array.dtype.kind == "c" else float)

"""A tree of records as an outline in JSON beside named arrays, and back. design/records.py lists the records.

In the outline, null, booleans, finite numbers and strings stand for themselves. All else is a JSON object::

    {"class": kind, "fields": {...}}       a record
    {"same": place}                        the record that was already written at that place
    {"array": name}                        the file's variable of that name
    {"tuple": [...]}, {"list": [...]}      a sequence
    {"dict": [...]}                        a mapping, as its pairs
    {"float": "inf"}, {"complex": "1j"}    a number that JSON cannot spell

A place is the path from the root, joined by underscores: `controller_limited_W`. An array is named after its place.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from orblocks.arrays import frozen
from orblocks.design.records import Record, as_record, from_record
from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Stored
from orblocks.hints import Array

Outline: TypeAlias = "bool | int | float | str | list[Outline] | dict[str, Outline] | None"

_LONGEST_VARIABLE_NAME = 56  # MATLAB's 63, less room for a number that tells two apart


class Writer:
    """Makes outlines, and adds their arrays to `variables`. An array that is there already is not written twice."""

    def __init__(self, variables: Mapping[str, Stored]) -> None:
        self.variables = dict(variables)
        # Each object that has been written, by its id. Holding the object keeps that id from being used again.
        self._written: dict[int, tuple[object, Outline]] = {
            id(value): (value, {"array": name}) for name, value in variables.items() if isinstance(value, np.ndarray)
        }

    def outline(self, value: object, place: str = "") -> Outline:
        """The outline of a value that lies at the given place."""
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, complex):
            return {"complex": repr(value)}
        if id(value) in self._written:
            return self._written[id(value)][1]
        record = as_record(value)
        if record is not None:
            self._written[id(value)] = value, {"same": place}
            fields = {name: self.outline(part, _within(place, name)) for name, part in record.fields.items()}
            return {"class": record.kind, "fields": fields}
        if isinstance(value, tuple | list | dict):
            kind = "dict" if isinstance(value, dict) else "list" if isinstance(value, list) else "tuple"
            items = value.items() if isinstance(value, dict) else value
            return {kind: [self.outline(item, f"{place}_{i}") for i, item in enumerate(items)]}
        return self._array(value, place)

    def _array(self, value: object, place: str) -> Outline:
        """Add a variable. A design may keep a weight as its user gave it: sparse, say, or of fractions."""
        try:
            array: Array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
            if array.dtype.kind not in "biufc":
                array = array.astype(float)
        except (TypeError, ValueError):
            raise ModelError(f"{place or 'this'} is a {type(value).__name__}, which a file cannot hold") from None
        name = place[-_LONGEST_VARIABLE_NAME:].lstrip("_0123456789")
        if name in self.variables:
            name += f"_v{len(self.variables)}"
        self.variables[name] = array
        self._written[id(value)] = value, {"array": name}
        return {"array": name}


class Reader:
    """Builds what an outline describes, from the variables of its file."""

    def __init__(self, variables: Mapping[str, Stored]) -> None:
        self._variables = variables
        self._records: dict[str, object] = {}

    def build(self, outline: object, place: str = "") -> Any:
        """The inverse of `Writer.outline`."""
        match outline:
            case None | int() | float() | str():
                return outline
            case {"float": str(text)}:
                return float(text)
            case {"complex": str(text)}:
                return complex(text)
            case {"array": str(name)} if name in self._variables:
                value = self._variables[name]
                return frozen(value) if isinstance(value, np.ndarray) else value
            case {"tuple": list(items)}:
                return tuple(self._items(items, place))
            case {"list": list(items)}:
                return self._items(items, place)
            case {"dict": list(items)}:
                return dict(self._items(items, place))
            case {"same": str(earlier)} if earlier in self._records:
                return self._records[earlier]
            case {"class": str(kind), "fields": dict(fields)}:
                parts = {name: self.build(part, _within(place, name)) for name, part in fields.items()}
                try:
                    self._records[place] = from_record(Record(kind, parts))
                except TypeError as error:  # a field is missing
                    raise ModelError(f"this is not a readable {kind:.60}: {error!s:.200}") from error
                return self._records[place]
        raise ModelError(f"the outline of {place or 'the design'} is damaged")

    def _items(self, items: list[object], place: str) -> list[Any]:
        return [self.build(item, f"{place}_{i}") for i, item in enumerate(items)]


def _within(place: str, name: str) -> str:
    return f"{place}_{name}" if place else name

"""Nested objects of known classes as an outline in JSON beside named arrays, and back.

In the outline, null, booleans, finite numbers and strings stand for themselves. All else is an object whose first key
says what it is: "array" (a variable's name), "class" (with "fields"), "same" (the place of an earlier record), "tuple",
"list", "dict" (of pairs), "float" or "complex".
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from orblocks.arrays import frozen
from orblocks.design.records import CLASSES, FIELD_NAMES
from orblocks.errors import ModelError
from orblocks.files.formats.size_limits import Stored
from orblocks.hints import Array
from orblocks.problem import Problem

Outline: TypeAlias = "bool | int | float | str | list[Outline] | dict[str, Outline] | None"

_NAMES = {cls: name for name, cls in CLASSES.items()}
_LONGEST_NAME = 56  # MATLAB's 63, less room for a number that tells two apart


class Writer:
    """Outlines objects, and adds their arrays to `variables`. What is there already is not written twice."""

    def __init__(self, variables: Mapping[str, Stored]) -> None:
        self.variables = dict(variables)
        self._places = {id(value): name for name, value in variables.items() if isinstance(value, np.ndarray)}

    def outline(self, value: object, place: str = "") -> Outline:
        """`place` is the path of fields that leads to the value."""
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, complex):
            return {"complex": repr(value)}
        if isinstance(value, tuple | list | dict):
            kind = "dict" if isinstance(value, dict) else "list" if isinstance(value, list) else "tuple"
            items = value.items() if isinstance(value, dict) else value
            return {kind: [self.outline(item, f"{place}_{i}") for i, item in enumerate(items)]}
        if type(value) in _NAMES:
            return self._record(value, place)
        if id(value) not in self._places or not isinstance(value, np.ndarray):
            return self._array(value, place)
        return {"array": self._places[id(value)]}

    def _record(self, value: object, place: str) -> Outline:
        if id(value) in self._places:
            return {"same": self._places[id(value)]}
        self._places[id(value)] = place
        if isinstance(value, Problem):
            parts = value.stated()
        else:
            parts = {name: getattr(value, field.name) for name, field in _fields(type(value)).items()}
        fields = {name: self.outline(part, _within(place, name)) for name, part in parts.items()}
        return {"class": _NAMES[type(value)], "fields": fields}

    def _array(self, value: object, place: str) -> Outline:
        """A design may keep a weight as its user gave it: sparse, say, or of fractions."""
        try:
            array: Array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
            array = array if array.dtype.kind in "biufc" else array.astype(float)
        except (TypeError, ValueError):
            raise ModelError(f"{place or 'this'} is a {type(value).__name__}, which a file cannot hold") from None
        name = place[-_LONGEST_NAME:].lstrip("_0123456789")
        name += f"_v{len(self.variables)}" * (name in self.variables)
        self.variables[name] = array
        if array is value:
            self._places[id(value)] = name
        return {"array": name}


class Reader:
    """Builds what an outline describes. It calls nothing but the constructors of the known classes."""

    def __init__(self, variables: Mapping[str, Stored]) -> None:
        self._variables = variables
        self._records: dict[str, object] = {}

    def build(self, outline: object, place: str = "") -> object:
        """The inverse of `Writer.outline`."""
        match outline:
            case None | int() | float() | str():
                return outline
            case {"float": str(text)}:
                return float(text)
            case {"complex": str(text)}:
                return complex(text)
            case {"array": str(name)}:
                value = self._variables[name]
                return frozen(value) if isinstance(value, np.ndarray) else value
            case {"tuple": list(items)}:
                return tuple(self.build(item, f"{place}_{i}") for i, item in enumerate(items))
            case {"list": list(items)}:
                return [self.build(item, f"{place}_{i}") for i, item in enumerate(items)]
            case {"dict": list(items)}:
                pairs = (self.build(item, f"{place}_{i}") for i, item in enumerate(items))
                return dict(pairs)  # type: ignore[arg-type]
            case {"same": str(earlier)}:
                return self._records[earlier]
            case {"class": str(name), "fields": dict(fields)}:
                self._records[place] = self._record(name, fields, place)
                return self._records[place]
        raise ModelError(f"the outline of {place or 'the design'} is damaged")

    def _record(self, name: str, fields: dict[str, object], place: str) -> object:
        if name not in CLASSES:
            raise ModelError(f"it holds a {name!r:.60}, which this orblocks does not know; upgrade orblocks to read it")
        cls = CLASSES[name]
        parts = {key: self.build(part, _within(place, key)) for key, part in fields.items()}
        known = {field.name: parts[key] for key, field in _fields(cls).items() if key in parts}
        return cls(**known)


def _fields(cls: type) -> dict[str, "dataclasses.Field[object]"]:
    """By their names in a file."""
    names = FIELD_NAMES.get(cls, {})
    return {names.get(field.name, field.name): field for field in dataclasses.fields(cls) if field.init}


def _within(place: str, name: str) -> str:
    return f"{place}_{name}" if place else name

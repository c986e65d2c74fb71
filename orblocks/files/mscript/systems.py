"""ss, tf and zpk in a script, and the arithmetic of transfer functions."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.mscript.values import System, Value, cell, matrix, number, spell, vector, whole
from orblocks.hints import Array

_MOST_TRANSFER_DEGREE = 200
"""Of a polynomial that a script multiplies out. Its roots are lost in rounding long before."""

_DATA = {"ss": ("a", "b", "c", "d"), "dss": ("a", "b", "c", "d", "e"), "tf": ("num", "den"), "zpk": ("z", "p", "k")}
_DELAY_PROPERTIES = ("inputdelay", "outputdelay", "iodelay")
_TEXT_PROPERTIES = {name: name for name in ("statename", "inputname", "outputname", "timeunit")}
_TEXT_PROPERTIES |= {
    "stname": "statename",
    "inname": "inputname",
    "outname": "outputname",
    "u": "inputname",
    "y": "outputname",
}
_IGNORED_PROPERTIES = ("name", "notes", "userdata", "inputunit", "outputunit", "stateunit")
CONSTRUCTORS = tuple(_DATA)


@dataclass(frozen=True)
class Ratio:
    """num(s) / den(s) exp(-s delay)."""

    num: Array
    den: Array
    delay: float = 0.0

    def system(self) -> System:
        _require_degree(max(len(self.num), len(self.den)) - 1)
        return System("tf", {"num": self.num[None], "den": self.den[None], "iodelay": np.full((1, 1), self.delay)})


def _require_degree(degree: int) -> None:
    if degree > _MOST_TRANSFER_DEGREE:
        raise ModelError(f"the transfer function's degree is over the limit of {_MOST_TRANSFER_DEGREE}")


def construct(kind: str, arguments: list[Value]) -> System:
    """kind(data..., Ts, 'Property', value, ...)."""
    match arguments:
        case [System() as system]:
            return system
        case [str(variable)]:
            if variable != "s" or kind not in ("tf", "zpk"):
                raise ModelError(f"{kind}({variable!r}) is not of continuous time")
            return Ratio(np.array([1.0, 0.0]), np.ones(1)).system()
        case [gain] if kind == "tf":
            return ratio(gain).system()
    names = _DATA[kind]
    if len(arguments) < len(names) or not all(isinstance(each, np.ndarray) for each in arguments[: len(names)]):
        raise ModelError(f"{kind} takes {', '.join(names)}")
    system = System(kind.replace("dss", "ss"), dict(zip(names, arguments, strict=False)))
    rest = arguments[len(names) :]
    if rest and not isinstance(rest[0], str):
        rest = ["Ts", *rest]
    if len(rest) % 2:
        raise ModelError(f"after its data, {kind} takes pairs of a property and a value")
    for name, value in zip(rest[::2], rest[1::2], strict=True):
        system = with_property(system, name, value)
    return system


def with_property(system: System, name: Value, value: Value) -> System:
    """The system with one property set."""
    key = _TEXT_PROPERTIES.get(name.lower(), name.lower()) if isinstance(name, str) else ""
    if key in _IGNORED_PROPERTIES:
        return system
    if key not in (*_DELAY_PROPERTIES, *_TEXT_PROPERTIES, "ts", *_DATA[system.kind]):
        raise ModelError(f"the property {name!r:.30} is not known")
    return replace(system, properties=system.properties | {key: value if key in _TEXT_PROPERTIES else _numbers(value)})


def _numbers(value: Value) -> Array:
    return value if isinstance(value, np.ndarray) else matrix(value)


def ratio(value: Value) -> Ratio:
    """A number, or a transfer function of one input and one output."""
    if not isinstance(value, System):
        return Ratio(np.array([number(value)]), np.ones(1))
    found = value.properties
    if value.kind == "ss" or number(found.get("ts", np.zeros((1, 1)))):
        raise ModelError("only transfer functions of continuous time are combined")
    delay = sum(number(found[name]) for name in _DELAY_PROPERTIES if name in found)
    top, bottom = (vector(_only(found[name])) for name in _DATA[value.kind][:2])
    _require_degree(max(len(top), len(bottom)) - 1)
    if value.kind == "zpk":
        top, bottom = number(found["k"]) * np.atleast_1d(np.poly(top)), np.atleast_1d(np.poly(bottom))
    if not (top.size and bottom.any()):
        raise ModelError("a transfer function lacks its numerator or denominator")
    return Ratio(top, bottom, delay)


def _only(value: Value) -> Value:
    is_cell = isinstance(value, np.ndarray) and value.dtype == object and value.size == 1
    return value.item() if is_cell and isinstance(value, np.ndarray) else value


def combined(sign: str, left: Value, right: Value) -> System:
    """left sign right, where at least one is a system."""
    return replace(
        _combined(sign, left, right), parts=tuple(side for side in (left, right) if isinstance(side, System))
    )


def _combined(sign: str, left: Value, right: Value) -> System:
    a = ratio(left)
    if sign == "^":
        power = whole(abs(matrix(right)))
        _require_degree(power * max(len(a.num) - 1, len(a.den) - 1, 1))
        num, den = (np.polynomial.polynomial.polypow(part[::-1], power, power)[::-1] for part in (a.num, a.den))
        result = Ratio(num, den, a.delay * power).system()
        return result if number(right) >= 0 else _combined("/", np.ones((1, 1)), result)
    b = ratio(right)
    if sign in ("+", "-"):
        if a.delay != b.delay:
            raise ModelError("a sum of terms with different delays has a delay inside, which orblocks does not model")
        other = b.num if sign == "+" else -b.num
        if np.array_equal(a.den, b.den):
            return Ratio(np.polyadd(a.num, other), a.den, a.delay).system()
        num = np.polyadd(np.convolve(a.num, b.den), np.convolve(other, a.den))
        return Ratio(num, np.convolve(a.den, b.den), a.delay).system()
    if sign not in ("*", "/"):
        raise ModelError(f"{sign} is not defined for a system")
    b = b if sign == "*" else Ratio(b.den, b.num, -b.delay)
    return Ratio(np.convolve(a.num, b.num), np.convolve(a.den, b.den), a.delay + b.delay).system()


def delay_of(exponent: System) -> System:
    """exp(-time * s)."""
    found = ratio(exponent)
    num, den = np.trim_zeros(found.num, "f"), np.trim_zeros(found.den, "f")
    if found.delay or len(den) != 1 or (num.size and (len(num) != 2 or num[1] or np.iscomplexobj(num))):
        raise ModelError(f"exp takes -time * s, but is given another transfer function ({spell(exponent)})")
    return Ratio(np.ones(1), np.ones(1), -float(num[0] / den[0].real) if num.size else 0.0).system()


def side_by_side(rows: list[list[Value]]) -> System:
    """A transfer matrix from its entries."""
    entries = [[ratio(value) for value in row] for row in rows]
    num, den = (cell([[getattr(entry, part)[None] for entry in row] for row in entries]) for part in ("num", "den"))
    delays = np.array([[entry.delay for entry in row] for row in entries])
    parts = tuple(value for row in rows for value in row if isinstance(value, System))
    return System("tf", {"num": num, "den": den, "iodelay": delays}, parts, gathered=True)


def entries(systems: Iterable[System]) -> set[System]:
    """The systems that only went into a transfer matrix."""
    pending, found = [part for system in systems if system.gathered for part in system.parts], set()
    while pending:
        if (part := pending.pop()) not in found:
            found.add(part)
            pending += part.parts
    return found


def has_poles(system: System) -> bool:
    """Whether it is more than s, a gain or a pure delay."""
    den = system.properties.get("den")
    return not isinstance(den, np.ndarray) or den.dtype == object or np.trim_zeros(den.ravel(), "f").size > 1

"""What the label of a column says: its name, its unit, and whether it holds the time."""

import re

from orblocks.errors import ModelError
from orblocks.signals.time_units import seconds_in

_WITH_UNIT = re.compile(r"(.*?)\s*(?:[\[(](?!:,|\d+,:)([^\[\]()]*)[\])]|\s(?:/|in)\s+(\S+))\s*")
_WORD = re.compile(r"[^\W\d_]+|(?<![\d(,])\d+")
_CAMEL_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")

_TIME_WORD = re.compile(r"t|ts|tout|(date|run|up)?time(stamp)?|elapsed|epoch|(uhr|mess|lauf)?zeit(stempel)?")
_DATE_WORD = re.compile(r"date|datum")
_OF_INSTRUMENTS = ("x_value", "x-axis")  # LabVIEW's, and Keysight's
_PLAIN_WORD = re.compile(r"in|and|of|since|start|stamp|rel|relative|abs|absolute|unix|utc|local|\d")
_COUNT_WORD = re.compile(r"ticks?|counts?|samples?|cycles?|steps?|frames?|index|sequence")


def name_and_unit(label: str) -> tuple[str, str]:
    """Split a label such as ``T1 (°C)``. The unit may be empty, as it is in MATLAB's ``data(:,1)``."""
    match = _WITH_UNIT.fullmatch(label)
    return (match[1], match[2] or match[3] or "") if match and match[1] else (label.strip(), "")


def words_of(name: str) -> list[str]:
    """The words and the numbers in a name, in lower case: ``TimeMs`` and ``TIME_MS`` both give time and ms."""
    return _WORD.findall(_CAMEL_HUMP.sub(" ", name).lower())


def names_a_date(label: str) -> bool:
    """Whether it is the label of a column of dates."""
    words = words_of(name_and_unit(label)[0])
    return len(words) == 1 and bool(_DATE_WORD.fullmatch(words[0]))


def names_the_time(label: str) -> bool:
    """Whether a label says that its column holds the time, as ``Time/ms`` and ``t [s]`` do."""
    name, unit = name_and_unit(label)
    words = [word for word in words_of(name) if not _PLAIN_WORD.fullmatch(word) or word.isdigit()]
    if name.lower() in _OF_INSTRUMENTS:
        return True
    if name.startswith("T") and words[0] in ("t", "ts") and not seconds_in(unit or name.partition("/")[2]):
        return False  # T is more often a temperature
    others = [word for word in words if not _TIME_WORD.fullmatch(word) and not _DATE_WORD.fullmatch(word)]
    return any(map(_TIME_WORD.fullmatch, words)) and all(map(seconds_in, others))


def names_a_unit_of_time(label: str) -> bool:
    """Whether a label is no more than such a unit, as ``seconds`` is. Those that have other meanings do not count."""
    return label.lower() not in ("s", "h", "d", "min", "std", "tag") and seconds_in(label) is not None


def unit_of_time(label: str) -> float | None:
    """The seconds in the unit that the label of a column of times states. It is None where it states none.

    A word after "time" that is not understood may be a unit, so it is refused.
    """
    name, unit = name_and_unit(label)
    words = [] if unit else [word for word in words_of(name) if not _PLAIN_WORD.fullmatch(word)]
    last_time_word = max((k for k, word in enumerate(words) if _TIME_WORD.fullmatch(word)), default=None)
    after = words[last_time_word + 1 :] if last_time_word is not None else []
    stated = [word for word in words if seconds_in(word) or _COUNT_WORD.fullmatch(word) or word.isdigit()]
    unit = unit or " ".join(after or stated)
    if not unit:
        return None
    if (seconds := seconds_in(unit.removeprefix("in "))) is None:
        raise ModelError(
            f"{unit!r:.40} in the name of the time {name!r:.60} is no known unit; state ns, us, ms, s, min, h or d in "
            f"brackets, as in {f'{name} [s]'!r:.70}, in the file or where you name the column"
        )
    return seconds

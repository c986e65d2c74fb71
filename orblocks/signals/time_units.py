"""Units of time, as people write them in English and German."""

import re

DAY = 86400.0

_SECOND = "(s|secs?|seconds?|sek|sekunden?)"
_UNITS = {
    f"(n|nano){_SECOND}|nanos": 1e-9,
    f"(u|µ|μ|micro|mikro){_SECOND}|micros": 1e-6,
    f"(m|milli){_SECOND}|millis": 1e-3,
    _SECOND: 1.0,
    "mins?|minutes?|minuten": 60.0,
    "h|hrs?|hours?|std|stunden?": 3600.0,
    "d|days?|tage?": DAY,
}


def seconds_in(unit: str) -> float | None:
    """The length of a unit such as "ms" or "Minutes", in seconds. It is None for any other text."""
    word = unit.strip(" .").lower()
    return next((seconds for pattern, seconds in _UNITS.items() if re.fullmatch(pattern, word)), None)

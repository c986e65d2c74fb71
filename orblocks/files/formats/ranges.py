"""The range first:step:last, which scripts and Octave's text format both hold.

The three numbers are rounded, so (1.9 - 1.8) / 0.05 comes out just under 2. As in MATLAB and Octave, an entry still
counts if it is beyond `last` by no more than rounding, and is then `last` itself.
"""

import numpy as np

from orblocks.errors import ModelError
from orblocks.hints import Array

_END_ROUNDING = 3 * np.finfo(float).eps


def range_length(first: float, step: float, last: float) -> float:
    """Return the number of entries, as a float, since it may be beyond any limit."""
    if not np.isfinite([first, step, last]).all():
        raise ModelError("a range needs finite numbers")
    if not step or (last - first) * np.sign(step) < 0:
        return 0.0
    if (last - (first + step)) * np.sign(step) < 0:
        return 1.0  # for the second entry, Octave allows for no rounding
    count = np.floor((last - first + step) / step * (1 + _END_ROUNDING))
    beyond = first + count * step
    ends_there = abs(beyond - last) < _END_ROUNDING * max(abs(beyond), abs(last))
    return float(count + ends_there)


def range_entries(first: float, step: float, last: float) -> Array:
    """Return the entries, as a row."""
    entries = first + step * np.arange(range_length(first, step, last))
    return entries.clip(min(first, last), max(first, last))[None]

"""The values of expressions, and the budget that bounds the time and the memory that a file can take.

Work is counted in entries of a matrix that are written, and is paid for before it is done.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.formats.nodes import MOST_MODEL_ORDER
from orblocks.hints import Array
from orblocks.problem.limits import Limits
from orblocks.signals.signal import Signal

MOST_WORK = 3e8
"""For one file, in entries written: a few seconds, or a dozen matrices of the largest order."""

STEP = 1000
"""What one operation costs in Python itself, in entries."""

PRODUCT = 0.01
"""What one multiplication within a matrix product costs, in entries."""


class NotUnderstood(ModelError):
    """A line of a script is beyond the reader, though Octave may run it."""


@dataclass(frozen=True, eq=False)
class System:
    """What ss, tf or zpk returns, with the properties under MATLAB's names in lower case."""

    kind: str
    properties: dict[str, "Value"]
    parts: tuple["System", ...] = ()
    """The systems that it was computed from."""
    gathered: bool = False
    """Whether it is a matrix of its parts."""


Value: TypeAlias = Array | str | Signal | Limits | System
"""Numbers are two-dimensional arrays, and so are cells, which hold values."""


class Budget:
    """The work that the expressions of one file may still do."""

    def __init__(self) -> None:
        self.left = MOST_WORK

    def spend(self, work: float) -> None:
        """Refuse work before it is done."""
        if work + STEP > self.left:
            raise ModelError("the expressions take more work than the limit; compute the matrices, and save those")
        self.left -= work + STEP

    def make(self, *shape: float) -> None:
        """Pay for a matrix before it takes memory."""
        if math.prod(shape) > MOST_MODEL_ORDER**2 or max(shape) > MOST_MODEL_ORDER**2:
            raise ModelError(f"a matrix of {' x '.join(f'{size:g}' for size in shape)} is over the limit on size")
        self.spend(math.prod(shape))


def matrix(value: Value) -> Array:
    """The value, which must be numbers."""
    if not isinstance(value, np.ndarray) or value.dtype == object:
        raise ModelError(f"numbers are needed, but {spell(value)} is given")
    return value


def number(value: Value) -> float:
    """The value, which must be one real number."""
    array = matrix(value)
    if array.size != 1 or array.imag.any():
        raise ModelError(f"one real number is needed, but {spell(value)} is given")
    return float(array.real.item())


def vector(value: Value) -> Array:
    """The value, which must be a row or a column, flat."""
    array = matrix(value)
    if min(array.shape) > 1:
        raise ModelError(f"a row or a column is needed, but {spell(value)} is given")
    return array.ravel()


def whole(value: Value) -> int:
    """The value, which must be a whole number, zero or more."""
    found = number(value)
    if not 0 <= found < 2**53 or found != int(found):
        raise ModelError(f"a whole number is needed, but {found:g} is given")
    return int(found)


def cell(rows: list[list[Value]]) -> Array:
    """A cell array."""
    if len({len(row) for row in rows}) > 1:
        raise ModelError("the rows of a cell array differ in length")
    result = np.empty((len(rows), len(rows[0]) if rows else 0), dtype=object)
    for i, j in np.ndindex(result.shape):
        result[i, j] = rows[i][j]
    return result


def spell(value: Value) -> str:
    """Write ``a 2 x 3 matrix``."""
    if isinstance(value, np.ndarray):
        kind = "cell array" if value.dtype == object else "complex matrix" if value.imag.any() else "matrix"
        return f"a {value.shape[0]} x {value.shape[1]} {kind}"
    return "text" if isinstance(value, str) else f"a value of the kind {type(value).__name__}"

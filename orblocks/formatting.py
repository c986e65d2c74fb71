"""How results are put into words."""

import math
import textwrap

import numpy as np

from orblocks.hints import Array

_MOST_ENTRIES_SHOWN = 60


def summary(title: str, facts: dict[str, str]) -> str:
    """A title above aligned lines."""
    width = max(map(len, facts)) + 4
    lines = [f"  {name}".ljust(width) + textwrap.indent(text, " " * width)[width:] for name, text in facts.items()]
    return "\n".join([title, *lines])


def show(matrix: Array | None) -> str:
    """A small matrix in full, a large one by its shape."""
    if matrix is None:
        return "none"
    if matrix.size > _MOST_ENTRIES_SHOWN:
        return f"{' x '.join(map(str, matrix.shape))}, largest entry {np.abs(matrix).max():.4g}"
    clean = np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(initial=0), matrix, 0.0)
    return np.array2string(clean, formatter={"float_kind": "{:9.4g}".format}, max_line_width=130)


def in_words(settling_time: float, overshoot: float) -> str:
    """A response."""
    if overshoot == math.inf:
        return "runs away"
    if math.isinf(settling_time):
        return "does not settle"
    return f"settles in {settling_time:.3g}" + (
        "" if math.isnan(overshoot) else f" with {100 * overshoot:.3g} % overshoot"
    )

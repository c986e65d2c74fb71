"""Regulating some of a model's outputs, while the others stay as sensors.

With the rows r of C chosen, e = C[r] x + D[r] u + Q[r] w is regulated, and the measurement y is what it was: all rows.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orblocks.arrays import as_matrix, as_optional, as_square
from orblocks.errors import ModelError
from orblocks.files.models.model import Model
from orblocks.problem.arguments import Arguments


def with_outputs(model: Model, outputs: Sequence[int] | None) -> Model:
    """Return the model with only some outputs regulated.

    Args:
        model: As it was read.
        outputs: The rows of C, from 0, or None for all. In a model without C they are states, and no other is measured.
    """
    whole = dict(model.variables)
    if outputs is None:
        if "C" not in whole:
            raise ModelError("C is missing; add it, or pick states to regulate with --outputs (in Python: outputs=)")
        return model
    n = len(as_square("A", whole["A"], allow_empty=True))
    if "C" not in whole:
        whole["C"] = np.eye(n)
        if "state_names" in whole:
            whole["output_names"] = whole["state_names"]
    p = len(as_matrix("C", whole["C"], columns=n))
    m = as_matrix("B", whole["B"], rows=n).shape[1]
    rows = _checked_rows(outputs, p)
    whole |= _matrices_by_output(whole, n, m, p)
    chosen = _only_rows(whole, rows, p)
    if len(rows) == p or "C" not in model.variables or "Cm" in whole:
        return replace(model, variables=chosen)
    if np.ndim(whole.get("delay", 0)) == 2 and np.ptp(whole["delay"], axis=0).any():
        note = "the other rows of C are not kept as sensors, since the outputs differ in their delays"
        return replace(model, variables=chosen, notes=(*model.notes, note))
    sensors = {f"{name}m": whole[name] for name in "CDQ" if name in whole}
    return replace(model, variables=sensors | chosen, error_rows=tuple(rows))


def _checked_rows(outputs: Sequence[int], p: int) -> list[int]:
    rows = list(outputs) if np.iterable(outputs) else [outputs]
    whole_numbers = all(isinstance(row, int | np.integer) and not isinstance(row, bool) for row in rows)
    if not rows or not whole_numbers or len(set(rows) & set(range(p))) < len(rows):
        raise ModelError(f"outputs must pick distinct rows out of the {p} that there are")
    return rows


def _matrices_by_output(variables: Arguments, n: int, m: int, p: int) -> Arguments:
    """The matrices that have a row for each of the p outputs, in their full shapes."""
    found = {"C": as_matrix("C", variables["C"], columns=n)}
    if "D" in variables:
        found["D"] = as_optional("D", variables["D"], p, m)
    if np.size(variables.get("delay", 0)) == p * m > 1:
        found["delay"] = as_matrix("delay", variables["delay"], p, m)
    for name in ("Q", "R"):
        if name in variables and "S" in variables:
            with contextlib.suppress(ModelError):  # Problem reports a Q that does not fit, unless signals replace it
                found[name] = as_optional(name, variables[name], p, len(as_square("S", variables["S"])))
    return found


def _only_rows(variables: Arguments, rows: list[int], p: int) -> Arguments:
    """The variables with only these rows of whatever has one for each of the p outputs."""
    chosen = dict(variables)
    for name in ("C", "D", "delay", "Q", "R"):
        if np.ndim(variables.get(name, 0)) == 2 and len(variables[name]) == p:
            chosen[name] = variables[name][rows]
    for name in ("output_names", "reference"):
        if isinstance(variables.get(name), list | tuple) and len(variables[name]) == p:
            chosen[name] = [variables[name][row] for row in rows]
    if np.size(variables.get("operating_y", ())) == p:
        chosen["operating_y"] = np.ravel(variables["operating_y"])[rows]
    return chosen

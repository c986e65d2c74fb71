"""Read a controller's file of format 1. It has the matrices, but neither the problem nor the shapes of empty ones."""

from collections.abc import Mapping

import numpy as np

from orblocks.arrays import as_array, as_count, as_matrix, as_positive, as_square, as_vector
from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Stored
from orblocks.laws.gain_table import GainTable
from orblocks.laws.law import Controller

_READABLE_SIGNALS = ("e", "y", "x", "w")


def controller_from(variables: Mapping[str, Stored]) -> Controller | GainTable:
    """Return the controller (A, B, C, D) as it stands in the file, or the schedule that stands in its place."""
    scheduled = "period" in variables and not variables.keys() & {*"ABCD"}
    needed = ("K", "times", "period", "Pis", "Gammas", "w0") if scheduled else (*"ABCD", "inputs", "widths")
    missing = [name for name in needed if name not in variables]
    if missing:
        raise ModelError(f"the controller lacks {', '.join(missing)}; restore the file, or save the design again")
    return _schedule(variables) if scheduled else _linear(variables)


def _linear(variables: Mapping[str, Stored]) -> Controller:
    """z' = A z + B v and u = C z + D v, where v stacks the signals in `inputs`. A static one has only D."""
    names = variables["inputs"]
    inputs = names if isinstance(names, tuple) else (str(names),)
    if not set(inputs) <= set(_READABLE_SIGNALS) or not 0 < len(set(inputs)) == len(inputs):
        raise ModelError(f"inputs must be distinct names out of {_READABLE_SIGNALS}, but is {names!r:.60}")
    widths = tuple(as_count("widths", width) for width in as_vector("widths", variables["widths"], len(inputs)))
    D = as_matrix("D", variables["D"], columns=sum(widths))
    if not any(np.size(variables[name]) for name in "ABC"):
        return Controller(np.zeros((0, 0)), D[:0], D[:, :0], D, inputs, widths)
    A = as_square("A", variables["A"])
    B, C = as_matrix("B", variables["B"], len(A), sum(widths)), as_matrix("C", variables["C"], len(D), len(A))
    return Controller(A, B, C, D, inputs, widths)


def _schedule(variables: Mapping[str, Stored]) -> GainTable:
    """u = -K x + (Gammas[k] + K Pis[k]) w from times[k] of each period on."""
    K = as_matrix("K", variables["K"])
    times, w0 = as_vector("times", variables["times"]), as_vector("w0", variables["w0"])
    Pis, Gammas = as_array("Pis", variables["Pis"]), as_array("Gammas", variables["Gammas"])
    for name, array, rows in (("Pis", Pis, K.shape[1]), ("Gammas", Gammas, len(K))):
        if array.shape != (len(times), rows, len(w0)):
            raise ModelError(f"{name} must have the shape {len(times), rows, len(w0)}, but has {array.shape}")
    period = as_positive("period", as_vector("period", variables["period"], 1)[0])
    return GainTable(K, Gammas + K @ Pis, times, period, w0)

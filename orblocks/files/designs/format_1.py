"""A controller's file of format 1, which has the law but not its problem, nor the shapes of what is empty."""

from collections.abc import Mapping

import numpy as np

from orblocks.arrays import as_array, as_count, as_matrix, as_positive, as_square, as_vector
from orblocks.design.pieces import Pieces
from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Stored
from orblocks.laws.linear import Controller

_SIGNALS = ("e", "y", "x", "w")


def controller_from(variables: Mapping[str, Stored]) -> Controller | Pieces:
    """A, B, C and D as they stand in the file; or, where it has a schedule in their place, that."""
    scheduled = "period" in variables and not variables.keys() & {*"ABCD"}
    needed = ("K", "times", "period", "Pis", "Gammas", "w0") if scheduled else (*"ABCD", "inputs", "widths")
    if missing := [name for name in needed if name not in variables]:
        raise ModelError(f"the controller lacks {', '.join(missing)}; restore the file, or save the design again")
    return _schedule(variables) if scheduled else _linear(variables)


def _linear(variables: Mapping[str, Stored]) -> Controller:
    names = variables["inputs"]
    inputs = names if isinstance(names, tuple) else (str(names),)
    if not set(inputs) <= set(_SIGNALS) or not 0 < len(set(inputs)) == len(inputs):
        raise ModelError(f"inputs must be distinct names out of {', '.join(_SIGNALS)}, but is {names!r:.60}")
    widths = tuple(as_count("widths", width) for width in as_vector("widths", variables["widths"], len(inputs)))
    D = as_matrix("D", variables["D"], columns=sum(widths))
    if not any(np.size(variables[name]) for name in "ABC"):
        return Controller(np.zeros((0, 0)), D[:0], D[:, :0], D, inputs, widths)
    A = as_square("A", variables["A"])
    B, C = as_matrix("B", variables["B"], len(A), sum(widths)), as_matrix("C", variables["C"], len(D), len(A))
    return Controller(A, B, C, D, inputs, widths)


def _schedule(variables: Mapping[str, Stored]) -> Pieces:
    K, times, w0 = as_matrix("K", variables["K"]), *(as_vector(name, variables[name]) for name in ("times", "w0"))
    Pis, Gammas = (as_array(name, variables[name]) for name in ("Pis", "Gammas"))
    for name, array, rows in (("Pis", Pis, K.shape[1]), ("Gammas", Gammas, len(K))):
        if array.shape != (len(times), rows, len(w0)):
            raise ModelError(f"{name} must have the shape {len(times), rows, len(w0)}, but has {array.shape}")
    return Pieces(K, Gammas + K @ Pis, times, as_positive("period", np.ravel(variables["period"])[0]), w0)

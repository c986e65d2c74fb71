"""Read a plant from a tuple, a scipy.signal or python-control system, or a Problem."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orblocks.arrays import as_matrix, as_optional, as_square, as_vector
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.linalg.scaling import balance
from orblocks.linalg.subspaces import reachable
from orblocks.linalg.tolerances import STAIRCASE


@dataclass(frozen=True)
class System:
    """Checked matrices, with the names that the source gave to states, inputs and outputs."""

    A: Array
    B: Array
    C: Array
    D: Array
    names: dict[str, Any]


def as_state_space(A: Any, B: Any, C: Any, D: Any = None) -> tuple[Array, Array, Array, Array]:
    """Four matrices whose shapes agree."""
    A = as_square("A", A)
    B = as_matrix("B", B, rows=len(A))
    C = as_matrix("C", C, columns=len(A))
    for name, matrix in (("B", B), ("C", C)):
        if not matrix.size:
            raise ModelError(f"{name} is empty")
    return A, B, C, as_optional("D", D, len(C), B.shape[1])


def as_system(plant: Any) -> System:
    """A continuous-time plant, in any of the forms that users have."""
    if isinstance(plant, tuple | list) and len(plant) in (3, 4):
        return System(*as_state_space(*plant), names={})
    if getattr(plant, "dt", None):
        raise ModelError(
            f"the plant is a discrete-time model (dt = {plant.dt}); orblocks designs in continuous time, "
            "so give the continuous-time model"
        )
    if all(hasattr(plant, name) for name in "ABC"):
        matrices = plant.A, plant.B, plant.C, getattr(plant, "D", None)
    elif hasattr(plant, "noutputs") and hasattr(plant, "num"):  # python-control
        matrices = _realize(plant.num, plant.den)
    elif hasattr(plant, "to_zpk"):  # scipy.signal: one input, and a numerator for each output
        transfer = plant.to_tf()
        numerators = [[row] for row in np.atleast_2d(transfer.num)]
        matrices = _realize(numerators, [[transfer.den]] * len(numerators))
    else:
        raise ModelError(
            "the plant must be (A, B, C), (A, B, C, D), or a scipy.signal or python-control system, "
            f"but is {plant!r:.60}"
        )
    return System(*as_state_space(*matrices), names=_names(plant))


def _names(plant: Any) -> dict[str, Any]:
    names = {}
    for kind in ("state", "input", "output"):
        labels = getattr(plant, f"{kind}_labels", None) or getattr(plant, f"{kind}_names", None)
        if labels and not all(re.fullmatch(r"[xuy]\[\d+\]", label) for label in labels):
            names[f"{kind}_names"] = labels
    return names


def _realize(numerators: Any, denominators: Any) -> tuple[Array, Array, Array, Array]:
    """A minimal realisation: one companion form for each entry, less the modes that entries share."""
    p, m = len(numerators), len(numerators[0])
    As, Bs, Cs, D = [], [], [], np.zeros((p, m))
    for i, j in np.ndindex(p, m):
        num = np.trim_zeros(as_vector("the numerator", numerators[i][j]), "f")
        den = np.trim_zeros(as_vector("the denominator", denominators[i][j]), "f")
        if len(num) > len(den):
            raise ModelError("the transfer function is improper: it has more zeros than poles")
        if not num.size:
            continue
        num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
        order, D[i, j] = len(den) - 1, num[0]
        As.append(np.eye(order, k=-1) - np.eye(order, 1) * den[1:])
        Bs.append(np.eye(order, 1) * np.eye(m)[j])
        Cs.append(np.outer(np.eye(p)[i], num[1:] - num[0] * den[1:]))
    if not sum(len(A) for A in As):
        raise ModelError("the transfer function is a constant gain; the plant needs at least one state")
    A, B, C = block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    if p == m == 1:  # a factor that the user wrote twice is a hidden mode, and must be reported as one
        return A, B, C, D
    b = balance(A, B, C, D)
    V = reachable(b.A, b.B, STAIRCASE * b.size)
    V = V @ reachable(V.T @ b.A.T @ V, V.T @ b.C.T, STAIRCASE * b.size)
    if V.shape[1] == len(A):
        return A, B, C, D
    return V.T @ b.A @ V, V.T @ b.B / b.u, b.y[:, None] * b.C @ V, D

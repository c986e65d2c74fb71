"""A plant without the states that nothing moves or that nothing shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.linalg.tolerances import STAIRCASE
from orblocks.lti.controllability import connected, lasting_unmoved, same_response, uncontrollable_subspace
from orblocks.lti.scaling import ScaledSystem, prescale
from orblocks.problem.arguments import Arguments, as_names


@dataclass(frozen=True)
class _Plant:
    """B stands for all that moves the states, and C for all that shows them."""

    A: Array
    B: Array
    C: Array
    names: tuple[str, ...]

    def only(self, kept: Array) -> "_Plant":
        return _Plant(self.A[np.ix_(kept, kept)], self.B[kept], self.C[:, kept], tuple(self.names[i] for i in kept))


def minimal(stated: Arguments) -> Arguments:
    """The arguments that change when the hidden states go; none if there are no such states."""
    n = len(stated["A"])
    moving = {name: stated[name].reshape(n, -1) for name in ("B", "P", "x0") if name in stated}
    showing = {name: stated[name] for name in ("C", "Cm") if name in stated}
    names = as_names("state_names", stated.get("state_names"), "x", n)
    plant = _Plant(stated["A"], np.hstack([*moving.values()]), np.vstack([*showing.values()]), names)
    plant = plant.only(np.flatnonzero(connected(plant.A, plant.B) & connected(plant.A.T, plant.C.T)))
    plant = _without(plant, lambda b: lasting_unmoved(b.A, b.B, b.size))
    # A slow mode of a stiff plant can look hidden. Keeping one that decays does no harm, so the response decides.
    smaller = _without(plant, lambda b: uncontrollable_subspace(b.A, b.B, b.size))
    if len(smaller.A) < len(plant.A) and same_response((plant.A, plant.B, plant.C), (smaller.A, smaller.B, smaller.C)):
        plant = smaller
    if not len(plant.A):
        raise ModelError("no state is both moved by an input and shown in an output; check B and C")
    if len(plant.A) == n:
        return {}
    columns = np.hsplit(plant.B, np.cumsum([part.shape[1] for part in moving.values()]))
    rows = np.vsplit(plant.C, np.cumsum([len(part) for part in showing.values()]))
    parts = dict(zip(moving, columns, strict=False)) | dict(zip(showing, rows, strict=False))
    return {"A": plant.A, "state_names": plant.names, **parts}


def _without(plant: _Plant, find: Callable[[ScaledSystem], Array]) -> _Plant:
    """`find` gives the directions that a system's inputs do not move."""
    if len(plant.A):  # What is not moved ties some states to the others, which keep their meaning.
        b = prescale(plant.A, plant.B, plant.C)
        kept, E = _solved(find(b), b.x)
        plant = _Plant(plant.A[kept] @ E, plant.B[kept], plant.C @ E, tuple(plant.names[i] for i in kept))
    if len(plant.A):  # What is not shown leaves the others counted from some states, as angles are from one rotor's.
        b = prescale(plant.A, plant.B, plant.C).dual()
        kept, E = _solved(find(b), b.x)
        names = tuple(_relative(plant.names, i, weights) for i, weights in zip(kept, E.T, strict=True))
        plant = _Plant(E.T @ plant.A[:, kept], E.T @ plant.B, plant.C[:, kept], names)
    return plant


def _solved(W: Array, units: Array) -> tuple[Array, Array]:
    """(kept, E): the solutions of W'(x / units) = 0 are x = E x[kept]."""
    n, count = W.shape
    if not count:
        return np.arange(n), np.eye(n)
    gone = scipy.linalg.qr(W.T, mode="r", pivoting=True)[1][:count]
    kept = np.setdiff1d(np.arange(n), gone)
    ties = -np.linalg.solve(W[gone].T, W[kept].T)
    E = np.eye(n)[:, kept]
    E[gone] = np.where(np.abs(ties) > 1e-3 * STAIRCASE, ties, 0.0) * units[gone, None] / units[kept]
    return kept, E


def _relative(names: Sequence[str], own: int, weights: Array) -> str:
    """The name of weights @ x, which holds the state `own` once."""
    others = np.setdiff1d(np.flatnonzero(weights), own)
    if len(others) != 1:
        return names[own] + (" + ..." if others.size else "")
    weight = weights[others[0]]
    factor = f"{abs(weight):.4g} "
    return f"{names[own]} {'-' if weight < 0 else '+'} {'' if factor == '1 ' else factor}{names[others[0]]}"

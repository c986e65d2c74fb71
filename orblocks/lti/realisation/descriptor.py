"""A descriptor system E x' = A x + B u, y = C x as an ordinary state-space system.

Where E is singular, the motions lie in one subspace V and the algebraic equations act in another, W. These are the
limits of Wong's sequences (1974). On (V, W) the equations take the quasi-Weierstrass form, with a nilpotent N:

    z' = J z + B1 u          N v' = v + B2 u
"""

import numpy as np
import scipy.linalg

from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.linalg.balancing import equilibrate
from orblocks.linalg.subspaces import split_rows
from orblocks.linalg.tolerances import NEGLIGIBLE_ENTRY, RANK, STAIRCASE


def explicit(E: Array, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array, Array | None]:
    """Return the ordinary A, B and C, the feedthrough to add to D, and the indices of the states that are kept.

    E and A are (n, n), B is (n, m) and C is (p, n). The indices are None if the new states are mixtures of the old.
    """
    n = len(A)
    rows = _inverse(np.abs(E).max(axis=1))
    columns = _inverse(np.abs(rows[:, None] * E).max(axis=0))
    if np.linalg.svd(rows[:, None] * E * columns, compute_uv=False)[-1] > RANK:
        solved = columns[:, None] * np.linalg.solve(rows[:, None] * E * columns, rows[:, None] * np.hstack([A, B]))
        return solved[:, :n], solved[:, n:], C, np.zeros((len(C), B.shape[1])), np.arange(n)
    rows, columns = _scales(E, A)
    rows = rows / (np.linalg.norm(rows[:, None] * E * columns, 2) or 1.0)
    Es, As, Bs, Cs = rows[:, None] * E * columns, rows[:, None] * A * columns, rows[:, None] * B, C * columns
    size = np.linalg.norm(As, 2) or 1.0
    V, W = _wong_limit(As / size, Es, np.eye(n)), _wong_limit(Es, As / size, np.zeros((n, 0)))
    k = V.shape[1]
    if k + W.shape[1] != n or np.linalg.cond(np.hstack([Es @ V, As @ W / size])) > 1 / RANK:
        raise ModelError(
            "the descriptor model's equations do not determine its states: s E - A is singular for every s"
        )
    if not k:
        raise ModelError("the descriptor model is a constant gain; the plant needs at least one state")
    kept = np.sort(scipy.linalg.qr(V.T, mode="r", pivoting=True)[1][:k])
    V = V @ np.linalg.inv(V[kept]) / columns[kept]
    parts = np.linalg.solve(np.hstack([Es @ V, As @ W]), np.hstack([As @ V, Es @ W, Bs]))
    J, N, B1, B2 = parts[:k, :k], size * parts[k:, k:n], parts[:k, n:], parts[k:, n:]
    terms = STAIRCASE * np.outer(np.linalg.norm(Cs, axis=1), np.linalg.norm(B2, axis=0))
    derivative = B2
    for _ in range(n - k):  # v = -(B2 u + N B2 u' + ...)
        derivative = N @ derivative
        if (np.abs(Cs @ W @ derivative) > terms).any():
            raise ModelError("the descriptor model is improper: an output follows the derivative of an input")
    direct = Cs @ W @ B2
    whole = np.abs(W[kept] @ B2).max() <= STAIRCASE * np.abs(B2).max()
    return J, B1, Cs @ V, np.where(np.abs(direct) > 1e-4 * terms, -direct, 0.0), kept if whole else None


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


def _scales(E: Array, A: Array) -> tuple[Array, Array]:
    """The scales of rows and columns that, with a unit of time, bring all entries nearest to 1 in the logarithm."""
    sizes = np.abs(np.stack([E, A]))
    present = sizes > NEGLIGIBLE_ENTRY * np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))
    return equilibrate(*(sizes * present))


def _wong_limit(M: Array, N: Array, X: Array) -> Array:
    """The limit of X <- {x: M x lies in N X}, for M and N of size 1."""
    while True:
        outside = split_rows((N @ X).T, RANK)[1] if X.size else np.eye(len(M))
        following = split_rows(outside.T @ M, RANK)[1] if outside.size else np.eye(len(M))
        if following.shape == X.shape:
            return following
        X = following

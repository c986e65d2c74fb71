"""The uncontrollable part of a system (A, B), and by transposing, the unobservable part of (A, C).

A mode s is uncontrollable if w'A = s w' and w'B = 0 for some w, which is the Popov-Belevitch-Hautus test. Whole
subspaces come from an orthogonal staircase. Below, A is (n, n), B is (n, m) and C is (p, n), and `size` is that of the
`ScaledSystem` from which they come.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from orblocks.hints import Array
from orblocks.linalg.block_diagonal import schur_eigenvalues
from orblocks.linalg.subspaces import complement, reachable
from orblocks.linalg.tolerances import RANK, STAIRCASE
from orblocks.lti.frequency_response import transfer_matrix
from orblocks.lti.pencil import unstabilisable_modes
from orblocks.lti.scaling import prescale
from orblocks.lti.statespace import StateSpace

_CLUSTER = 1e-4  # of the size of A: wider than rounding splits a triple eigenvalue
_SAME_RESPONSE = 1e-7  # above the rounding of a stiff plant's response, and far below what a model is good for


def structurally_reachable(A: Array, B: Array) -> Array:
    """Whether a chain of nonzero entries leads from an input to each state."""
    n = len(A)
    edges = np.block([[A.T != 0, np.zeros((n, 1), dtype=bool)], [np.abs(B).sum(axis=1) > 0, np.zeros(1, dtype=bool)]])
    return np.isin(np.arange(n), breadth_first_order(csr_array(edges), n, return_predecessors=False))


def uncontrollable_directions(A: Array, B: Array, s: complex, size: float) -> Array:
    """Real orthonormal w with w'A = s w' and w'B = 0, for a mode s of a balanced system that fails Hautus's test."""
    U, sigma, _ = np.linalg.svd(np.hstack([A - (s if s.imag else s.real) * np.eye(len(A)), B]), full_matrices=False)
    W = U[:, sigma <= max(sigma[-1], 1e-3 * STAIRCASE * size)]
    return np.linalg.qr(np.hstack([W.real, W.imag]))[0] if s.imag else W


def unstabilisable_subspace(A: Array, B: Array, size: float) -> Array:
    """Orthonormal W such that no input moves W'x, for the modes that make a balanced system unstabilisable."""
    V = np.eye(len(A))
    while V.size and (failing := unstabilisable_modes(V.T @ A @ V, V.T @ B, size)):
        V = V @ complement(uncontrollable_directions(V.T @ A @ V, V.T @ B, failing[0], size))
    return complement(V)


def uncontrollable_subspace(A: Array, B: Array, size: float) -> Array:
    """Orthonormal W such that no input moves W'x, for all the uncontrollable modes.

    Rounding grows along a long staircase. So each cluster of eigenvalues is moved to the end of a Schur form, where
    nothing but the inputs drives it, and has a short staircase of its own.
    """
    T, V = scipy.linalg.schur(A)
    values = np.linalg.eigvals(A)
    values = values.real + 1j * np.abs(values.imag)
    count, cluster = connected_components(csr_array(np.abs(values[:, None] - values) <= _CLUSTER * size))
    for label in range(count):
        now = schur_eigenvalues(T)
        others = np.abs(now[:, None] - values[cluster == label]).min(axis=1) > _CLUSTER * size / 2
        if others.all():
            continue
        ordered, U, _, _, k, _, _, failed = scipy.linalg.lapack.dtrsen(others, T, np.eye(len(T)), job="N")
        if failed:
            continue
        moved = reachable(ordered[k:, k:], U[:, k:].T @ (V.T @ B), RANK * size)
        if moved.shape[1] < len(moved):
            block = moved.T @ ordered[k:, k:] @ moved
            block, Z = scipy.linalg.schur(block) if block.size else (block, block)
            T = np.block([[ordered[:k, :k], ordered[:k, k:] @ moved @ Z], [np.zeros((len(block), k)), block]])
            V = V @ np.hstack([U[:, :k], U[:, k:] @ moved @ Z])
    return complement(V)


def kalman_minimal(A: Array, B: Array, C: Array, tol: float) -> tuple[Array, Array, Array]:
    """The controllable and observable part of a scaled (A, B, C). Singular values under `tol` count as zero."""
    V = reachable(A, B, tol)
    V = V @ reachable(V.T @ A.T @ V, V.T @ C.T, tol)
    return V.T @ A @ V, V.T @ B, C @ V


def same_response(whole: StateSpace, part: StateSpace) -> bool:
    """Whether two systems have the same C (sI - A)^-1 B, on each time scale of the first."""
    b = prescale(whole.A, whole.B, whole.C)
    rates = np.abs(np.linalg.eigvals(b.A))
    rates = rates[rates > 1e-12 * b.size]
    slowest, fastest = (rates.min(), rates.max()) if rates.size else (b.size, b.size)
    for rate in np.geomspace(slowest, fastest, 2 + int(np.log10(fastest / slowest))):
        s = rate * np.exp(1.3j)  # near the imaginary axis, but clear of any resonance
        X = transfer_matrix(s, b.A, b.B)
        found = transfer_matrix(s, part.A, part.B * b.u, part.C / b.y[:, None])
        G = b.C @ X
        # An entry that is zero is judged by its row and column, or else by the terms that cancel in it.
        scale = np.abs(G) + 1e-3 * np.minimum.outer(np.abs(G).max(axis=1), np.abs(G).max(axis=0))
        if (np.abs(found - G) > _SAME_RESPONSE * scale + 1e-12 * np.abs(b.C) @ np.abs(X)).any():
            return False
    return True

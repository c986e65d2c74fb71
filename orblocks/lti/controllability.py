"""The parts of a linear system that no input moves. By transposing, those that no output shows."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from orblocks.hints import Array
from orblocks.linalg.subspaces import complement, reachable
from orblocks.linalg.tolerances import RANK, STAIRCASE
from orblocks.lti.pencil import unstabilisable_modes
from orblocks.lti.scaling import prescale

_CLUSTER = 1e-4  # of the size of A: wider than rounding splits a triple eigenvalue
_SAME_RESPONSE = 1e-7  # above the rounding of a stiff plant's response, and far below what a model is good for


def connected(A: Array, B: Array) -> Array:
    """Whether a chain of nonzero entries leads from an input to each state."""
    n = len(A)
    edges = np.block([[A.T != 0, np.zeros((n, 1), dtype=bool)], [np.abs(B).sum(axis=1) > 0, np.zeros(1, dtype=bool)]])
    return np.isin(np.arange(n), breadth_first_order(csr_array(edges), n, return_predecessors=False))


def unmoved_at(A: Array, B: Array, s: complex, size: float) -> Array:
    """Real orthonormal w with w'A = s w' and w'B = 0, for a mode s of a balanced system that fails Hautus's test."""
    U, sigma, _ = np.linalg.svd(np.hstack([A - (s if s.imag else s.real) * np.eye(len(A)), B]), full_matrices=False)
    W = U[:, sigma <= max(sigma[-1], 1e-3 * STAIRCASE * size)]
    return np.linalg.qr(np.hstack([W.real, W.imag]))[0] if s.imag else W


def lasting_unmoved(A: Array, B: Array, size: float) -> Array:
    """Orthonormal W such that no input moves W'x, for the modes that make a balanced system unstabilisable."""
    V = np.eye(len(A))
    while V.size and (failing := unstabilisable_modes(V.T @ A @ V, V.T @ B, size)):
        V = V @ complement(unmoved_at(V.T @ A @ V, V.T @ B, failing[0], size))
    return complement(V)


def uncontrollable_subspace(A: Array, B: Array, size: float) -> Array:
    """The same for all modes.

    Rounding grows along a long staircase. So each cluster of eigenvalues is moved to the end of a Schur form, where
    nothing but the inputs drives it, and has a short staircase of its own.
    """
    T, V = scipy.linalg.schur(A)
    values = np.linalg.eigvals(A)
    values = values.real + 1j * np.abs(values.imag)
    count, cluster = connected_components(csr_array(np.abs(values[:, None] - values) <= _CLUSTER * size))
    for label in range(count):
        now = _diagonal(T)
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


def _diagonal(T: Array) -> Array:
    """The eigenvalues of a real Schur form in their order, those of a pair both in the upper half plane."""
    pairs = np.sqrt(np.abs(np.diag(T, 1) * np.diag(T, -1)))
    return np.diag(T) + 1j * (np.pad(pairs, (0, 1)) + np.pad(pairs, (1, 0)))[: len(T)]


def same_response(whole: tuple[Array, Array, Array], part: tuple[Array, Array, Array]) -> bool:
    """Whether two systems (A, B, C) have one transfer matrix, on each time scale of the first."""
    b = prescale(*whole)
    rates = np.abs(np.linalg.eigvals(b.A))
    rates = rates[rates > 1e-12 * b.size]
    slowest, fastest = (rates.min(), rates.max()) if rates.size else (b.size, b.size)
    A, B, C = part
    for rate in np.geomspace(slowest, fastest, 2 + int(np.log10(fastest / slowest))):
        s = rate * np.exp(1.3j)  # near the imaginary axis, but clear of any resonance
        X = np.linalg.solve(s * np.eye(len(b.A)) - b.A, b.B)
        found = (C / b.y[:, None]) @ np.linalg.solve(s * np.eye(len(A)) - A, B * b.u)
        G = b.C @ X
        # An entry that is zero is judged by its row and column, or else by the terms that cancel in it.
        scale = np.abs(G) + 1e-3 * np.minimum.outer(np.abs(G).max(axis=1), np.abs(G).max(axis=0))
        if (np.abs(found - G) > _SAME_RESPONSE * scale + 1e-12 * np.abs(b.C) @ np.abs(X)).any():
            return False
    return True

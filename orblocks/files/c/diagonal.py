"""A real block-diagonal form, by well-conditioned steps alone (Bavely and Stewart, 1979).

Modes that cannot be parted safely, such as a Jordan chain or a tight cluster, share a quasi-triangular block. Rounding
the entries of such a block moves each mode by a rounding of its own size, however sensitive it was before.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dtrexc, dtrsyl

from orblocks.hints import Array
from orblocks.linalg.spectrum import coupled_groups


def block_diagonal(A: Array, condition: float) -> tuple[list[Array], Array, Array]:
    """(blocks, V, W) with A = V diag(blocks) W and W V = I. A block is split off if its projector is this small."""
    blocks: list[Array] = []
    V, W, done = np.zeros(A.shape), np.zeros(A.shape), 0
    for group in coupled_groups(A != 0) if A.size else []:
        own = slice(done, done := done + len(group))
        found, V[group, own], W[own, group] = _split(A[np.ix_(group, group)], condition)
        blocks += found
    return blocks, V, W


def _split(A: Array, condition: float) -> tuple[list[Array], Array, Array]:
    """Take one block after another off the Schur form. A block takes in its nearest mode until that is safe."""
    T, V = scipy.linalg.schur(A)
    W, n, blocks, a = V.T.copy(), len(A), [], 0
    while a < n:
        b = _next(T, a)
        while b < n:
            X, scale, _ = dtrsyl(T[a:b, a:b], T[b:, b:], -T[a:b, b:], isgn=-1)
            rows = W[a:b] - X @ W[b:]
            if scale == 1 and np.linalg.norm(V[:, a:b] @ rows) <= condition:
                V[:, b:] += V[:, a:b] @ X
                W[a:b], T[a:b, b:] = rows, 0
                break
            values = _modes(T)
            nearest = b + int(np.abs(values[a:b, None] - values[b:]).min(axis=0).argmin())
            T, turn, _ = dtrexc(T, np.eye(n), nearest + 1, b + 1)  # if it stops short, the modes between join too
            V, W, b = V @ turn, turn.T @ W, _next(T, b)
        blocks.append(T[a:b, a:b].copy())
        a = b
    return blocks, V, W


def _next(T: Array, row: int) -> int:
    """Where the mode, or the conjugate pair, that starts at this row of a Schur form ends."""
    return row + 2 if row + 1 < len(T) and T[row + 1, row] else row + 1


def _modes(T: Array) -> Array:
    """For each row of a Schur form, its eigenvalue in the upper half plane."""
    imaginary = np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
    return T.diagonal() + 1j * (np.append(imaginary, 0) + np.append(0, imaginary))

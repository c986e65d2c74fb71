"""Block diagonalisation by well-conditioned transformations.

If X solves the Sylvester equation T11 X - X T22 = -T12, the similarity [I X; 0 I] clears the corner of a Schur form:

    [T11 T12]      [T11  0 ]
    [ 0  T22]  ->  [ 0  T22].

Where X is too large, T11 takes in the nearest eigenvalue of T22 and the split is tried again. So a Jordan chain or a
tight cluster keeps one triangular block (Bavely and Stewart, "An Algorithm for Computing Reducing Subspaces by Block
Diagonalization", SIAM Journal on Numerical Analysis 16, 1979).
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.spectrum import coupled_groups


def block_diagonal(A: Array, condition: float) -> tuple[list[Array], Array, Array]:
    """Return real quasi-triangular `blocks`, V and W = V^-1 with A = V diag(blocks) W.

    Args:
        A: (n, n), real and balanced. States that it does not couple are not mixed.
        condition: the largest Frobenius norm that the spectral projector of a block may have.
    """

    def is_safe(basis: Array, X: Array) -> bool:
        return bool(np.linalg.norm(np.hstack([basis, basis @ X])) <= condition)

    blocks: list[Array] = []
    V, W, done = np.zeros(A.shape), np.zeros(A.shape), 0
    for group in coupled_groups(A != 0):
        T, basis = scipy.linalg.schur(A[np.ix_(group, group)])
        T, basis, parts = bavely_stewart(T, basis, is_safe)
        own = slice(done, done + len(group))
        V[group, own], W[own, group] = basis, np.linalg.inv(basis)
        blocks += [T[part, part] for part in parts]
        done = own.stop
    return blocks, V, W


def bavely_stewart(
    T: Array,
    V: Array,
    is_safe: Callable[[Array, Array], bool],
    distance: Callable[[Array, Array], Array] = lambda own, rest: np.abs(own - rest),
) -> tuple[Array, Array, list[slice]]:
    """Return a block-diagonal T, a V with the same V T V^-1, and the rows of each block.

    Args:
        T, V: (n, n), a real or a complex Schur form and its unitary basis. Both may be overwritten.
        is_safe: whether a block may be split off, given its columns of V (n, k) and the X (k, rest) that does it.
        distance: between a block's eigenvalues (k, 1) and the later ones (rest,). Eigenvalues that are infinitely
            far apart are separated whatever X is.
    """
    trsyl, trexc = scipy.linalg.get_lapack_funcs(("trsyl", "trexc"), (T,))
    T, V = np.asfortranarray(T), np.asfortranarray(V)
    parts, start = [], 0
    while start < len(T):
        end = _end_of_eigenvalue(T, start)
        while end < len(T):
            own, rest = slice(start, end), slice(end, None)
            values = schur_eigenvalues(T)
            gaps = distance(values[own, None], values[rest]).min(axis=0)
            X, scale, _ = trsyl(T[own, own], T[rest, rest], -T[own, rest], isgn=-1)
            if scale == 1 and (np.isinf(gaps).all() or is_safe(V[:, own], X)):  # a lower scale means overflow
                V[:, rest] += V[:, own] @ X
                T[own, rest] = 0
                break
            # LAPACK counts from 1. If it cannot move the eigenvalue all the way, those between join the block too.
            T, V, _ = trexc(T, V, end + gaps.argmin() + 1, end + 1, overwrite_a=True, overwrite_q=True)
            end = _end_of_eigenvalue(T, end)
        parts.append(slice(start, end))
        start = end
    return T, V, parts


def schur_eigenvalues(T: Array) -> Array:
    """The eigenvalue of each row of a Schur form. Both rows of a real 2 x 2 block get the one above the real axis."""
    pairs = np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
    values = T.diagonal().astype(complex)
    values[:-1] += 1j * pairs
    values[1:] += 1j * pairs
    return values


def _end_of_eigenvalue(T: Array, row: int) -> int:
    """The row after the eigenvalue, or the conjugate pair, that starts at this row of a Schur form."""
    return row + 2 if row + 1 < len(T) and T[row + 1, row] else row + 1

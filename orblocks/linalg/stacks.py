"""Products, inverses and singular values for stacks of small matrices, such as one for each frequency.

numpy calls LAPACK or BLAS once for each matrix of a stack. For one or two rows the closed forms are many times faster.
All arrays have the shape (..., rows, columns).
"""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.tolerances import TINY


def product(A: Array, B: Array) -> Array:
    """A @ B. It is written out for the long stacks of a whole grid; for a few matrices, use @ itself.

    numpy 2.0 rounds a product of small complex arrays by where they lie in memory, so a search would not repeat.
    """
    if A.shape[-1] > 2:
        return A @ B
    first = A[..., :, :1] * B[..., :1, :]
    return first if A.shape[-1] == 1 else first + A[..., :, 1:] * B[..., 1:, :]


def inverse_and_determinant(M: Array) -> tuple[Array, Array]:
    """The inverse and the determinant of each square matrix. A singular one raises numpy's LinAlgError."""
    if M.shape[-1] > 2:
        return np.linalg.inv(M), np.linalg.det(M)
    if M.shape[-1] == 1:
        adjugate, determinant = np.ones_like(M), M[..., 0, 0]
    else:
        a, b, c, d = M[..., 0, 0], M[..., 0, 1], M[..., 1, 0], M[..., 1, 1]
        adjugate, determinant = np.stack([d, -b, -c, a], axis=-1).reshape(M.shape), a * d - b * c
    if not determinant.all():
        raise np.linalg.LinAlgError("Singular matrix")
    return adjugate * (1 / determinant)[..., None, None], determinant


def block_resolvent(A: Array, s: Array) -> Array:
    """(s I - A)^-1 at each of the points s (k,), for a block diagonal A (n, n) with blocks of one or two rows."""
    diagonal = np.diag(A)
    coupling = A - np.diag(diagonal)
    rows, columns = np.nonzero((coupling != 0) | (coupling.T != 0))  # of the entries off the diagonal of each block
    own = s[:, None] - diagonal
    determinants = own[:, rows] * own[:, columns] - A[rows, columns] * A[columns, rows]
    resolvent, each = np.zeros((len(s), *A.shape), dtype=complex), np.arange(len(A))
    resolvent[:, each, each] = 1 / own
    resolvent[:, rows, rows] = own[:, columns] / determinants
    resolvent[:, rows, columns] = A[rows, columns] / determinants
    return resolvent


def largest_gain(M: Array) -> Array:
    """The largest singular value of each matrix."""
    if M.shape[-2] > M.shape[-1]:
        M = M.swapaxes(-1, -2)
    if M.shape[-2] > 2:
        return np.sqrt(np.linalg.eigvalsh(M @ M.conj().swapaxes(-1, -2))[..., -1])
    if M.shape[-2] == 1:
        return np.sqrt(_inner(M[..., 0, :], M[..., 0, :]).real)
    first, second, coupling = _gram_matrix(M)
    return np.sqrt((first + second) / 2 + np.hypot((first - second) / 2, np.abs(coupling)))


def leading_singular_vectors(M: Array) -> tuple[Array, Array]:
    """The unit vectors a (..., rows) and b (..., columns) for which a* M b is the largest singular value.

    One of them is zero where M is.
    """
    if M.shape[-2] > M.shape[-1]:
        b, a = leading_singular_vectors(M.conj().swapaxes(-1, -2))
        return a, b
    if M.shape[-2] == 1:
        a = np.ones(M.shape[:-1])
    elif M.shape[-2] == 2:  # the Jacobi rotation that makes M M* diagonal
        first, second, coupling = _gram_matrix(M)
        angle = np.arctan2(2 * np.abs(coupling), first - second) / 2
        a = np.stack([np.cos(angle), np.sin(angle) * np.exp(-1j * np.angle(coupling))], axis=-1)
    else:
        a = np.linalg.eigh(M @ M.conj().swapaxes(-1, -2))[1][..., -1]
    b = (a[..., None, :] @ M.conj())[..., 0, :]
    return a, b / (np.sqrt(_inner(b, b).real)[..., None] + TINY)


def _gram_matrix(M: Array) -> tuple[Array, Array, Array]:
    """The two diagonal entries of M M*, and the one above them, for matrices of two rows."""
    upper, lower = M[..., 0, :], M[..., 1, :]
    return _inner(upper, upper).real, _inner(lower, lower).real, _inner(upper, lower)


def _inner(a: Array, b: Array) -> Array:
    """The sum of a times the conjugate of b, over the last axis."""
    return np.asarray(np.einsum("...i,...i->...", a, b.conj()))

"""The spectral projector onto some modes of a matrix: V (W V)^-1 W, from their right and left eigenvectors V and W."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from orblocks.hints import Array


def spectral_projector(A: Array, select: Callable[[Array], Array]) -> Array:
    """The real matrix (n, n) that keeps some modes of A (n, n), and removes the others.

    Args:
        A: The matrix. The chosen modes must have no Jordan chain.
        select: It turns the eigenvalues into a mask of the chosen ones, which holds conjugates together.
    """
    values, left, right = scipy.linalg.eig(A, left=True)
    chosen = select(values)
    V, W = right[:, chosen], left[:, chosen].conj().T
    return np.asarray((V @ np.linalg.solve(W @ V, W)).real)

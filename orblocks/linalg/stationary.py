"""The poles of x' = A x + P w and, where they are stable, the motion x = Pi w that it settles to."""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.spectrum import balance_square
from orblocks.linalg.tolerances import RANK


def not_decaying(poles: Array, size: float = 0.0) -> Array:
    """The poles that rounding cannot tell from the imaginary axis, or that lie right of it."""
    return poles[poles.real >= -0.1 * RANK * np.abs(poles).max(initial=size)]


def settle(A: Array, P: Array, S: Array) -> tuple[Array, Array | None]:
    """(poles, Pi) from one Schur form. S has no decaying mode; Pi is None unless A is stable."""
    if not A.size:
        return np.zeros(0, dtype=complex), P
    Ab, d = balance_square(A)
    T, U = scipy.linalg.schur(Ab)
    poles = np.sort_complex(np.linalg.eigvals(T))
    if not_decaying(poles).size:
        return poles, None
    Pi = np.zeros(P.shape)
    if P.size:
        Sb, e = balance_square(S)
        R, V = scipy.linalg.schur(Sb)
        for _ in range(2):  # the second pass refines
            left = (A @ Pi + P - Pi @ S) / d[:, None] * e
            Y, scale, _ = scipy.linalg.lapack.dtrsyl(T, R, -U.T @ left @ V, isgn=-1)
            Pi += d[:, None] * (U @ Y @ V.T) / (scale * e)
    return poles, Pi

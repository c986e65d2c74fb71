"""The poles of x' = A x + P w and, where they are stable, the motion x = Pi w that it settles to."""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.eigenvalues import eigenvalues
from orblocks.linalg.similarity import balance_exosystem, balance_square
from orblocks.linalg.tolerances import RANK

_MOST_PASSES = 6  # each gains the digits that the first found, so more would not help


def unstable_poles(poles: Array, size: float = 0.0) -> Array:
    """The poles that rounding cannot tell from the imaginary axis, or that lie right of it."""
    return poles[poles.real >= -0.1 * RANK * np.abs(poles).max(initial=size)]


def steady_state_map(A: Array, P: Array, S: Array) -> tuple[Array, Array | None]:
    """(poles, Pi) from one Schur form. S has no decaying mode; Pi is None unless A is stable."""
    if not A.size:
        return np.zeros(0, dtype=complex), P
    Ab, d = balance_square(A)
    T, U = scipy.linalg.schur(Ab)
    poles = np.sort_complex(eigenvalues(Ab, (T, U)))
    if unstable_poles(poles).size:
        return poles, None
    Pi = np.zeros(P.shape)
    if P.size:
        Sb, e = balance_exosystem(S, np.abs(poles).min())  # a larger link would drown that pole
        R, V = scipy.linalg.schur(Sb)
        for _ in range(_MOST_PASSES):
            # With the residual in extended precision, even an entry far below the others gets all its digits.
            wide = Pi.astype(np.longdouble)
            left = (A @ wide + P - wide @ S).astype(float) / d[:, None] * e
            Y, scale, _ = scipy.linalg.lapack.dtrsyl(T, R, -U.T @ left @ V, isgn=-1)
            step = d[:, None] * (U @ Y @ V.T) / (scale * e)
            Pi += step
            if np.abs(step / d[:, None] * e).max() <= np.finfo(float).eps * np.abs(Pi / d[:, None] * e).max():
                break
    return poles, Pi

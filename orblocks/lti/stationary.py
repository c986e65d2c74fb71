"""The steady state x = Pi w of a stable system x' = A x + P w that is driven by w' = S w.

Pi solves the Sylvester equation A Pi + P = Pi S. It is found by the method of Bartels and Stewart on the balanced
matrices, and refined iteratively.
"""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.eigenvalues import eigenvalues
from orblocks.linalg.similarity import balance_exosystem, balance_square
from orblocks.linalg.tolerances import EPS
from orblocks.lti.timebase import unstable_poles

_MOST_SYLVESTER_SOLVES = 6  # each gains the digits that the first found, so more would not help


def steady_state_map(A: Array, P: Array, S: Array) -> tuple[Array, Array | None]:
    """Return the poles of A and the n x q matrix Pi, which is None unless A is stable.

    Args:
        A: The n x n matrix of a continuous system.
        P: The n x q matrix through which w drives it.
        S: The q x q matrix of w, which has no decaying mode.
    """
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
        for _ in range(_MOST_SYLVESTER_SOLVES):
            # With the residual in extended precision, even an entry far below the others gets all its digits.
            wide = Pi.astype(np.longdouble)
            left = (A @ wide + P - wide @ S).astype(float) / d[:, None] * e
            Y, scale, _ = scipy.linalg.lapack.dtrsyl(T, R, -U.T @ left @ V, isgn=-1)
            step = d[:, None] * (U @ Y @ V.T) / (scale * e)
            Pi += step
            if np.abs(step / d[:, None] * e).max() <= EPS * np.abs(Pi / d[:, None] * e).max():
                break
    return poles, Pi

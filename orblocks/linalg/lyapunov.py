"""Lyapunov and Sylvester equations, on real Schur forms."""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.threads import threads_for

_LEAF = 64  # LAPACK's solver goes entry by entry; beyond this order, halving it into matrix products is faster


class Lyapunov:
    """Solves A W + W A' + Q = 0 for any number of Q, from one Schur form of A."""

    _T: Array
    _U: Array

    def __init__(self, A: Array) -> None:
        self._T, self._U = scipy.linalg.schur(A) if A.size else (A, A)

    @property
    def abscissa(self) -> float:
        """The largest real part of an eigenvalue of A."""
        return float(self._T.diagonal().max(initial=-np.inf))

    def solve(self, Q: Array) -> Array:
        """The symmetric W."""
        T, U = self._T, self._U
        W = U @ triangular_sylvester(T, T, -U.T @ Q @ U) @ U.T
        return (W + W.T) / 2


def solve_lyapunov(A: Array, Q: Array) -> Array:
    """The symmetric W with A W + W A' + Q = 0, for a stable A."""
    with threads_for(len(A)):
        return Lyapunov(A).solve(Q)


def triangular_sylvester(T: Array, R: Array, C: Array) -> Array:
    """Y with T Y + Y R' = C, for real Schur forms T and R (Jonsson and Kågström's recursion)."""
    if not C.size:
        return C
    if max(C.shape) <= _LEAF:
        Y, scale, _ = scipy.linalg.lapack.dtrsyl(T, R, C, tranb="T")
        return Y / scale
    if len(T) < len(R):
        return triangular_sylvester(R, T, C.T).T
    k = len(T) // 2
    k += bool(T[k, k - 1])  # a complex pair stays together
    lower = triangular_sylvester(T[k:, k:], R, C[k:])
    return np.vstack([triangular_sylvester(T[:k, :k], R, C[:k] - T[:k, k:] @ lower), lower])

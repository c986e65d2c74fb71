"""Gramians, and the balanced realisation in which states can be truncated (Moore, 1981).

    A Wc + Wc A' + B B' = 0          A' Wo + Wo A + C' C = 0

With the factors Wc = R R' and Wo = L L', the Hankel singular values are those of L' R = U diag(sigma) Z'. The
balanced state is z = W x, with x = V z, V = R Z sigma^(-1/2) and W = sigma^(-1/2) U' L' (the square-root method).
"""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.balancing import balance_square
from orblocks.linalg.lyapunov import triangular_sylvester
from orblocks.linalg.tolerances import TINY

_GRAMIAN_ROUNDING = 1e-15  # of the largest eigenvalue


def gramians(A: Array, B: Array, C: Array, least_decay: float = 0.0) -> tuple[Array, Array]:
    """Return Wc and Wo (n, n) for A (n, n), B (n, m) and C (p, n), from one Schur form.

    With `least_decay`, A is first shifted left until all its modes decay by at least that rate.
    """
    Ab, d = balance_square(A)
    T, U = scipy.linalg.schur(Ab)
    if least_decay:
        T -= max(2 * np.diag(T).max(), 0.0) * np.eye(len(T)) + least_decay * np.eye(len(T))
    B, C = U.T @ (B / d[:, None]), (C * d) @ U
    Wc = triangular_sylvester(T, T, -B @ B.T)
    flipped = np.ascontiguousarray(T.T[::-1, ::-1])  # upper triangular again
    Wo = triangular_sylvester(flipped, flipped, -(C.T @ C)[::-1, ::-1])[::-1, ::-1]
    return U @ Wc @ U.T * np.outer(d, d), U @ Wo @ U.T / np.outer(d, d)


def balancing(Wc: Array, Wo: Array) -> tuple[Array, Array, Array]:
    """Return the Hankel singular values (k,), largest first, with V (n, k) and W (k, n).

    Values at the level of rounding are left out.
    """
    tiny = TINY**0.25
    unit = ((np.abs(np.diag(Wc)) + tiny) / (np.abs(np.diag(Wo)) + tiny)) ** 0.25
    unit = np.where((np.diag(Wc) > 0) & (np.diag(Wo) > 0), unit, np.median(unit))
    right, left = _factor(Wc / np.outer(unit, unit)), _factor(Wo * np.outer(unit, unit))
    U, sigma, Vh = np.linalg.svd(left.T @ right, full_matrices=False)
    kept = sigma > 100 * _GRAMIAN_ROUNDING * sigma.max(initial=0)
    root = np.sqrt(sigma[kept])
    return sigma[kept], unit[:, None] * (right @ Vh[kept].T) / root, (left @ U[:, kept] / root).T / unit


def _factor(W: Array) -> Array:
    values, vectors = np.linalg.eigh((W + W.T) / 2)
    kept = values > _GRAMIAN_ROUNDING * values.max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept])

"""Gramians, and the balanced coordinates in which states can be dropped (Moore, 1981)."""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.lyapunov import triangular_sylvester
from orblocks.linalg.similarity import balance_square

_ROUNDING = 1e-15


def gramians(A: Array, B: Array, C: Array, rest: float = 0.0) -> tuple[Array, Array]:
    """The controllability and observability Gramians, from one Schur form.

    With `rest`, A is first shifted left until all its modes decay by at least that rate.
    """
    Ab, d = balance_square(A)
    T, U = scipy.linalg.schur(Ab)
    if rest:
        T -= max(2 * np.diag(T).max(), 0.0) * np.eye(len(T)) + rest * np.eye(len(T))
    B, C = U.T @ (B / d[:, None]), (C * d) @ U
    reached = triangular_sylvester(T, T, -B @ B.T)
    flipped = np.ascontiguousarray(T.T[::-1, ::-1])  # upper triangular again
    shown = triangular_sylvester(flipped, flipped, -(C.T @ C)[::-1, ::-1])[::-1, ::-1]
    return U @ reached @ U.T * np.outer(d, d), U @ shown @ U.T / np.outer(d, d)


def balancing(reached: Array, shown: Array) -> tuple[Array, Array, Array]:
    """(Hankel values, V, W), largest first: x = V z and z = W x make both Gramians their diagonal.

    Values at the level of rounding are left out.
    """
    tiny = np.finfo(float).tiny ** 0.25
    unit = ((np.abs(np.diag(reached)) + tiny) / (np.abs(np.diag(shown)) + tiny)) ** 0.25
    unit = np.where((np.diag(reached) > 0) & (np.diag(shown) > 0), unit, np.median(unit))
    right, left = _factor(reached / np.outer(unit, unit)), _factor(shown * np.outer(unit, unit))
    U, sigma, Vh = np.linalg.svd(left.T @ right, full_matrices=False)
    kept = sigma > 100 * _ROUNDING * sigma.max(initial=0)
    root = np.sqrt(sigma[kept])
    return sigma[kept], unit[:, None] * (right @ Vh[kept].T) / root, (left @ U[:, kept] / root).T / unit


def _factor(W: Array) -> Array:
    values, vectors = np.linalg.eigh((W + W.T) / 2)
    kept = values > _ROUNDING * values.max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept])

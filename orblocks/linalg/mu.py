"""The upper bound of the structured singular value for independent complex changes of all channels:

    mu(M) <= min over positive diagonal D of the largest singular value of D M D^-1.

The bound is mu itself up to three channels, and no change of the channels' units alters it.
"""

import numpy as np

from orblocks.hints import Array

_SWEEPS = 6
_MOST_STEPS = 80
_FLAT = 1e-7  # a step that promises to lower the bound by less than this share ends the search
_NEGLIGIBLE = 1e-18  # a squared entry this far below the invariant ones need not be scaled down further


def quick_mu(M: Array) -> Array:
    """For a stack of matrices: the least bound up to two channels; beyond, a bound near it."""
    if M.shape[1] == 1:
        return np.abs(M[:, 0, 0])
    if M.shape[1] == 2:  # D leaves the determinant alone, so the least Frobenius norm gives the least bound
        a, b, c, d = M[:, 0, 0], M[:, 0, 1], M[:, 1, 0], M[:, 1, 1]
        half = (np.abs(a) ** 2 + np.abs(d) ** 2) / 2 + np.abs(b * c)
        return np.sqrt(half + np.sqrt(np.maximum(half**2 - np.abs(a * d - b * c) ** 2, 0.0)))
    M = _least_frobenius(M)
    return np.sqrt(np.linalg.eigvalsh(M.conj().transpose(0, 2, 1) @ M)[:, -1])


def mu(M: Array, floor: float = 0.0) -> Array:
    """The least bound of each matrix, except that none is pursued below `floor`."""
    bounds = quick_mu(M)
    if M.shape[1] > 2 and (open_ := bounds > floor).any():
        bounds[open_] = _descend(_least_frobenius(M[open_]), floor)
    return bounds


def _least_frobenius(M: Array) -> Array:
    """Osborne's balancing."""
    k = M.shape[1]
    W = np.abs(M) ** 2
    tiny = _NEGLIGIBLE * np.sqrt(W * W.transpose(0, 2, 1)).max(axis=(1, 2)) + np.finfo(float).tiny ** 0.25
    W[:, np.arange(k), np.arange(k)] = 0.0
    squares = np.ones((len(M), k))
    for i in np.tile(np.arange(k), _SWEEPS):
        column, row = (W[:, :, i] * squares).sum(axis=1), (W[:, i] / squares).sum(axis=1)
        squares[:, i] = np.sqrt((column + tiny * squares[:, i]) / (row + tiny / squares[:, i]))
    d = np.sqrt(squares)
    return d[:, :, None] * M / d[:, None, :]


def _log_bound(M: Array, x: Array) -> tuple[Array, Array]:
    """The logarithm of the bound at D = exp(x), which is convex in x, and its gradient."""
    U, sigma, Vh = np.linalg.svd(M * np.exp(x[:, :, None] - x[:, None, :]))
    return np.log(sigma[:, 0]), np.abs(U[:, :, 0]) ** 2 - np.abs(Vh[:, 0]) ** 2


def _descend(M: Array, floor: float) -> Array:
    """BFGS on all matrices at once, with a weak Wolfe search, which copes where singular values tie."""
    count, k = M.shape[:2]
    x, H = np.zeros((count, k)), np.tile(np.eye(k), (count, 1, 1))
    value, slope = _log_bound(M, x)
    best, step, low, high = value.copy(), np.ones(count), np.zeros(count), np.full(count, np.inf)
    for _ in range(_MOST_STEPS):
        way = -np.einsum("fij,fj->fi", H, slope)
        promise = -(way * slope).sum(axis=1)
        at = np.flatnonzero((promise * step > _FLAT) & (np.exp(best) > floor))
        if not at.size:
            break
        move = np.clip(step[at, None] * way[at], -5, 5)
        new, new_slope = _log_bound(M[at], x[at] + move)
        best[at] = np.minimum(best[at], new)
        expected = (move * slope[at]).sum(axis=1)
        too_far = new > value[at] + 1e-4 * expected
        too_short = ~too_far & ((move * new_slope).sum(axis=1) < 0.9 * expected)
        high[at[too_far]], low[at[too_short]] = step[at[too_far]], step[at[too_short]]
        step[at] = np.where(np.isinf(high[at]), 2 * step[at], (low[at] + high[at]) / 2)
        taken = ~too_far & ~too_short
        at, s, y = at[taken], move[taken], new_slope[taken] - slope[at[taken]]
        curvature = np.maximum((s * y).sum(axis=1), 1e-30)[:, None, None]
        turn = np.eye(k) - s[:, :, None] * y[:, None, :] / curvature
        H[at] = turn @ H[at] @ turn.transpose(0, 2, 1) + s[:, :, None] * s[:, None, :] / curvature
        x[at], value[at], slope[at] = x[at] + s, new[taken], new_slope[taken]
        step[at], low[at], high[at] = 1.0, 0.0, np.inf
    return np.exp(best)

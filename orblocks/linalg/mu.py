"""The upper bound of the structured singular value for independent complex changes of all channels:

    mu(M) <= min over positive diagonal D of the largest singular value of D M D^-1.

The bound is mu itself up to three channels, and no change of the channels' units alters it.
"""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.stacks import largest_gain
from orblocks.linalg.tolerances import TINY

_OSBORNE_SWEEPS = 6
_MOST_BFGS_STEPS = 80
_LEAST_PROGRESS = 1e-7  # a step that promises to lower the bound by less than this fraction ends the search
_NEGLIGIBLE_SQUARE = 1e-18  # a squared entry this far below the invariant ones need not be scaled down further


def quick_mu(M: Array) -> Array:
    """A bound for each matrix of M (count, k, k). It is the least for k <= 2, and near the least beyond."""
    if M.shape[1] == 1:
        return np.abs(M[:, 0, 0])
    if M.shape[1] == 2:  # D leaves the determinant alone, so the least Frobenius norm gives the least bound
        a, b, c, d = M[:, 0, 0], M[:, 0, 1], M[:, 1, 0], M[:, 1, 1]
        half = (np.abs(a) ** 2 + np.abs(d) ** 2) / 2 + np.abs(b * c)
        return np.sqrt(half + np.sqrt(np.maximum(half**2 - np.abs(a * d - b * c) ** 2, 0.0)))
    return largest_gain(_least_frobenius(M))


def mu(M: Array, floor: float = 0.0) -> Array:
    """The least bound for each matrix of M (count, k, k). The search stops for one that is under `floor`."""
    bounds = quick_mu(M)
    above = bounds > floor
    if M.shape[1] > 2 and above.any():
        bounds[above] = _minimised_bound(_least_frobenius(M[above]), floor)
    return bounds


def _least_frobenius(M: Array) -> Array:
    d = osborne_scales(np.abs(M) ** 2)
    return d[:, :, None] * M / d[:, None, :]


def osborne_scales(squared: Array) -> Array:
    """The diagonals (count, k) of the D that give D M D^-1 the least Frobenius norm, from |M|² by entries."""
    W, k = squared.copy(), squared.shape[1]
    tiny = _NEGLIGIBLE_SQUARE * np.sqrt(W * W.transpose(0, 2, 1)).max(axis=(1, 2)) + TINY**0.25
    W[:, np.arange(k), np.arange(k)] = 0.0
    squares = np.ones((len(W), k))
    for i in np.tile(np.arange(k), _OSBORNE_SWEEPS):
        column, row = (W[:, :, i] * squares).sum(axis=1), (W[:, i] / squares).sum(axis=1)
        squares[:, i] = np.sqrt((column + tiny * squares[:, i]) / (row + tiny / squares[:, i]))
    return np.sqrt(squares)


def _log_bound(M: Array, x: Array) -> tuple[Array, Array]:
    """The logarithm of the bound at D = exp(x), which is convex in x, and its gradient."""
    U, sigma, Vh = np.linalg.svd(M * np.exp(x[:, :, None] - x[:, None, :]))
    return np.log(sigma[:, 0]), np.abs(U[:, :, 0]) ** 2 - np.abs(Vh[:, 0]) ** 2


def _minimised_bound(M: Array, floor: float) -> Array:
    """BFGS on all matrices at once, with a weak Wolfe search, which copes where singular values tie."""
    count, k = M.shape[:2]
    x, H = np.zeros((count, k)), np.tile(np.eye(k), (count, 1, 1))
    value, gradient = _log_bound(M, x)
    best, step, low, high = value.copy(), np.ones(count), np.zeros(count), np.full(count, np.inf)
    for _ in range(_MOST_BFGS_STEPS):
        direction = -np.einsum("fij,fj->fi", H, gradient)
        descent = -(direction * gradient).sum(axis=1)
        at = np.flatnonzero((descent * step > _LEAST_PROGRESS) & (np.exp(best) > floor))
        if not at.size:
            break
        move = np.clip(step[at, None] * direction[at], -5, 5)
        new, new_gradient = _log_bound(M[at], x[at] + move)
        best[at] = np.minimum(best[at], new)
        expected = (move * gradient[at]).sum(axis=1)
        too_far = new > value[at] + 1e-4 * expected
        too_short = ~too_far & ((move * new_gradient).sum(axis=1) < 0.9 * expected)
        high[at[too_far]], low[at[too_short]] = step[at[too_far]], step[at[too_short]]
        step[at] = np.where(np.isinf(high[at]), 2 * step[at], (low[at] + high[at]) / 2)
        taken = ~too_far & ~too_short
        at, s, y = at[taken], move[taken], new_gradient[taken] - gradient[at[taken]]
        curvature = np.maximum((s * y).sum(axis=1), 1e-30)[:, None, None]
        update = np.eye(k) - s[:, :, None] * y[:, None, :] / curvature
        H[at] = update @ H[at] @ update.transpose(0, 2, 1) + s[:, :, None] * s[:, None, :] / curvature
        x[at], value[at], gradient[at] = x[at] + s, new[taken], new_gradient[taken]
        step[at], low[at], high[at] = 1.0, 0.0, np.inf
    return np.exp(best)

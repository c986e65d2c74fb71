"""The steady motion with the least error, where none makes it vanish."""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.similarity import balance_exosystem
from orblocks.linalg.spectrum import chain_levels, persistent_part, restricted
from orblocks.linalg.tolerances import CONSISTENT
from orblocks.lti.constrained_sylvester import solve_regulator_equations
from orblocks.lti.scaling import prescale
from orblocks.problem import Problem


def least_error_motion(problem: Problem) -> tuple[Array, Array, Array]:
    """(Pi, Gamma, E): x = Pi w and u = Gamma w leave e = E w, whose mean square is least for every w0.

    With the error as p more inputs the regulator equations are always solvable, and their solutions are all the
    steady motions. Different modes do not meet in a mean square, so the error of each is made least by itself.
    Along a Jordan chain the highest power of t outweighs the others, and so goes first.
    """
    b, (V, W) = problem.balanced, persistent_part(problem.S)
    n, m, p = problem.n, problem.m, problem.p
    S, d = balance_exosystem(restricted(problem.S, V, W), b.size)
    V, W = V * d, W / d[:, None]
    widened = prescale(b.A, np.hstack([b.B, np.zeros((n, p))]), b.C, np.hstack([b.D, -b.size * np.eye(p)]))
    found = solve_regulator_equations(widened, problem.P @ V / b.x[:, None], problem.Q @ V / b.y[:, None], S)
    X, free = np.vstack([found.Pi, found.Gamma]), found.basis()
    for level in chain_levels(S):
        effect = _real(free[:, n + m :] @ level).reshape(len(free), 2 * p * level.shape[1])
        U, sigma, Vh = np.linalg.svd(effect)
        rank = int((sigma > CONSISTENT).sum())
        weights = np.repeat(b.y / b.y.max(), 2 * level.shape[1])  # the mean square is in the user's units
        error = _real(X[n + m :] @ level).ravel()
        step = _weighted_least_squares(Vh[:rank].T, -error, weights)
        X = X + np.tensordot(U[:, :rank] @ (step / sigma[:rank]), free, axes=1)
        free = np.tensordot(U[:, rank:].T, free, axes=1)
    E = np.where(np.abs(X[n + m :]) > 1e-3 * CONSISTENT * np.abs(X).max(axis=0), X[n + m :], 0.0)
    return b.x[:, None] * X[:n] @ W, b.u[:, None] * X[n : n + m] @ W, b.size * b.y[:, None] * E @ W


def _real(M: Array) -> Array:
    return np.concatenate([M.real, M.imag], axis=-1)


def _weighted_least_squares(M: Array, target: Array, weights: Array) -> Array:
    """Heavy rows go first, which keeps QR accurate however far apart the weights are."""
    order = np.argsort(-weights)
    Q, R = np.linalg.qr((weights[:, None] * M)[order])
    return np.linalg.solve(R, Q.T @ (weights * target)[order])

"""The steady state with the least mean-square error, for a plant whose regulator equations have no solution.

With the error as p more inputs, the equations can always be solved::

    Pi S = A Pi + B Gamma + P,    0 = C Pi + D Gamma + Q - E

Their solutions are all the steady states x = Pi w, u = Gamma w of the plant, and each leaves the error e = E w.
Different modes of S are orthogonal in a mean square, so the error at each is minimised by itself. Along a Jordan chain
the highest power of t outweighs the others, so it is minimised first, and the lower ones use what freedom is left.
"""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.similarity import balance_exosystem
from orblocks.linalg.spectrum import chain_levels, persistent_part, restricted
from orblocks.linalg.tolerances import CONSISTENT
from orblocks.lti.constrained_sylvester import solve_regulator_equations
from orblocks.lti.scaling import prescale
from orblocks.problem import Problem


def least_error_motion(problem: Problem) -> tuple[Array, Array, Array]:
    """Return Pi (n x q), Gamma (m x q) and E (p x q), such that the mean square of e = E w is least for every w0."""
    plant, n, m, p = problem.balanced, problem.n, problem.m, problem.p
    V, W = persistent_part(problem.S)
    S, w_units = balance_exosystem(restricted(problem.S, V, W), plant.size)
    V, W = V * w_units, W / w_units[:, None]
    B = np.hstack([plant.B, np.zeros((n, p))])
    D = np.hstack([plant.D, -plant.size * np.eye(p)])
    P, Q = problem.P @ V / plant.x[:, None], problem.Q @ V / plant.y[:, None]
    found = solve_regulator_equations(prescale(plant.A, B, plant.C, D, plant.dt), P, Q, S)

    # X stacks Pi, Gamma and E. Any combination of the matrices in `free` may be added to it.
    X, free = np.vstack([found.Pi, found.Gamma]), found.basis()
    for level in chain_levels(S):
        effect = _real(free[:, n + m :] @ level).reshape(len(free), 2 * p * level.shape[1])
        U, sigma, Vh = np.linalg.svd(effect)
        rank = int((sigma > CONSISTENT).sum())
        weights = np.repeat(plant.y / plant.y.max(), 2 * level.shape[1])  # the mean square is in the user's units
        error = _real(X[n + m :] @ level).ravel()
        step = _weighted_least_squares(Vh[:rank].T, -error, weights)
        X = X + np.tensordot(U[:, :rank] @ (step / sigma[:rank]), free, axes=1)
        free = np.tensordot(U[:, rank:].T, free, axes=1)

    Pi, Gamma, E = np.split(X, [n, n + m])
    E = np.where(np.abs(E) > 1e-3 * CONSISTENT * np.abs(X).max(axis=0), E, 0.0)  # drop what is only rounding
    return plant.x[:, None] * Pi @ W, plant.u[:, None] * Gamma @ W, plant.size * plant.y[:, None] * E @ W


def _real(M: Array) -> Array:
    """Put the real and imaginary parts side by side."""
    return np.concatenate([M.real, M.imag], axis=-1)


def _weighted_least_squares(M: Array, target: Array, weights: Array) -> Array:
    """Minimise |weights (M x - target)|. Heavy rows go first, which keeps QR accurate for any spread of weights."""
    order = np.argsort(-weights)
    Q, R = np.linalg.qr((weights[:, None] * M)[order])
    return np.linalg.solve(R, Q.T @ (weights * target)[order])

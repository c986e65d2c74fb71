"""The stabilising solution of a Riccati equation, checked.

It spans the stable invariant subspace of the Hamiltonian, which an ordered Schur form gives (Laub).
Newton's method polishes it, and it is returned only if it solves the equation and stabilises.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from orblocks.errors import DesignError
from orblocks.guard import muted
from orblocks.hints import Array
from orblocks.linalg.lyapunov import Lyapunov, solve_lyapunov
from orblocks.linalg.similarity import balance_square
from orblocks.linalg.threads import threads_for
from orblocks.linalg.tolerances import NOISE, RESIDUAL

_POLISHED = 2e-15  # ten roundings: Newton's method gains nothing below this residual
_MOST_POLISHES = 8  # it converges quadratically from a good start
_MOST_DESCENTS = 60  # from a poor start it halves the error, which takes a step for each bit
_SHIFTS = (1e-6, 1e-4, 1e-2)  # rounding moves a k-fold eigenvalue by eps^(1/k); these clear k = 2, 4 and 8


def solve_lqr(A: Array, B: Array, Q: Array, R: Array, N: Array | None = None) -> tuple[Array, Array]:
    """(K, X) with A'X + XA + Q = K'RK, K = R^-1 (B'X + N') and A - BK stable, in any units.

    The caller has checked stabilisability, so a failure here is numerical.
    """
    n, m = B.shape
    if n == 0:
        return np.zeros((m, 0)), np.zeros((0, 0))
    # With R = I and no cross term, the inputs' units no longer matter.
    unit = np.linalg.inv(np.linalg.cholesky(R)).T
    B, N = B @ unit, np.zeros((n, m)) if N is None else N @ unit
    A, Q = A - B @ N.T, Q - N @ N.T
    with threads_for(n), np.errstate(all="ignore"):
        X = _solve(A, B, (Q + Q.T) / 2)
    if X is None:
        raise DesignError(
            "the Riccati equation has no accurate stabilising solution: a mode on or right of the imaginary "
            "axis is barely reached by the inputs, or barely seen by the weights; change the weights, or "
            "remove such modes from the model"
        )
    return unit @ (B.T @ X + N.T), X


def _solve(A: Array, B: Array, Q: Array) -> Array | None:
    """The first answer that holds up, from the fastest method to the most patient."""
    if not np.isfinite(A.sum() + (B * B).sum() + Q.sum()):
        return None
    methods: tuple[Callable[[Array, Array, Array], Array], ...] = (_by_schur, _by_pencil, _by_descent)
    for d, rate in (_units(A, B @ B.T, Q), (np.ones(len(A)), 1.0)):
        dd = np.outer(d, d)
        scaled = A * d / d[:, None] / rate, B / d[:, None] / np.sqrt(rate), Q * dd / rate
        for method in methods:
            try:
                X = _polished(*scaled, method(*scaled))
            except ValueError:  # LinAlgError is one
                continue
            if X is not None:
                return X / dd
    return None


def _units(A: Array, G: Array, Q: Array) -> tuple[Array, float]:
    """The units of the states and of time that balance the Hamiltonian, and keep it Hamiltonian (Benner)."""
    n = len(A)
    g, q = np.abs(G).max(), np.abs(Q).max()
    # The unit of the cost is common to all states, so balancing them one by one would not find it.
    cost = np.sqrt(g / q) if g and q else (g / (np.abs(A).max() or 1.0) or 1.0)
    H = np.abs(_hamiltonian(A, G / cost, Q * cost))
    np.fill_diagonal(H, 0.0)
    scale = balance_square(H)[1]
    d = np.exp2(np.round(np.log2(scale[:n] / scale[n:] * cost) / 2))
    dd = np.outer(d, d)
    rate = max(np.abs(A * d / d[:, None]).max(), np.abs(G / dd).max(), np.abs(Q * dd).max())
    return d, float(4.0 ** np.round(np.log2(rate or 1.0) / 2))


def _hamiltonian(A: Array, G: Array, Q: Array) -> Array:
    n = len(A)
    H = np.empty((2 * n, 2 * n), order="F")
    H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, -G, -Q, -A.T
    return H


def _by_schur(A: Array, B: Array, Q: Array) -> Array:
    n = len(A)
    _, U, stable = scipy.linalg.schur(_hamiltonian(A, B @ B.T, Q), sort="lhp", overwrite_a=True, check_finite=False)
    if stable != n:
        raise np.linalg.LinAlgError("the Hamiltonian has eigenvalues on the imaginary axis")
    X = np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    return (X + X.T) / 2


def _by_pencil(A: Array, B: Array, Q: Array) -> Array:
    """scipy's method. It never forms B B', and so keeps the digits of a weak input beside a strong one."""
    if not B.any():
        return solve_lyapunov(A.T, Q)
    with muted():
        return scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]), balanced=False)


def _by_descent(A: Array, B: Array, Q: Array) -> Array:
    """Kleinman's iteration, for poles so near the axis that the Schur form cannot tell them from their mirror images.

    It converges from any stabilising gain, and the equation for A shifted to the right gives one.
    """
    for shift in _SHIFTS:
        try:
            X = _by_schur(A + shift * np.eye(len(A)), B, Q)
        except ValueError:
            continue
        slowest = np.inf
        for _ in range(_MOST_DESCENTS):
            loop = Lyapunov((A - B @ (B.T @ X)).T)
            left, error = _residual(A, B, Q, X)
            if loop.abscissa >= -NOISE:
                break
            # Where no stabilising solution exists the residual vanishes too, but a pole keeps halving.
            if error <= RESIDUAL and abs(loop.abscissa / slowest - 1) < 1e-3:
                return X
            X, slowest = X + loop.solve(left), loop.abscissa
    raise np.linalg.LinAlgError("no stabilising gain to start from")


def _polished(A: Array, B: Array, Q: Array, X: Array) -> Array | None:
    """X after Newton's method; None if it then does not solve the equation, or does not stabilise."""
    left, error = _residual(A, B, Q, X)
    for _ in range(_MOST_POLISHES):  # at least once: a residual that is small in norm may not be so in each row
        better = X + Lyapunov((A - B @ (B.T @ X)).T).solve(left)
        better_left, better_error = _residual(A, B, Q, better)
        if not better_error < max(error, _POLISHED):
            break
        X, left, error = better, better_left, better_error
        if error <= _POLISHED:
            break
    return X if error <= RESIDUAL and np.linalg.eigvals(A - B @ (B.T @ X)).real.max() < 0 else None


def _residual(A: Array, B: Array, Q: Array, X: Array) -> tuple[Array, float]:
    """What X leaves of the equation, and its size beside the terms that cancel in it."""
    XA, XB = X @ A, X @ B
    left = XA + XA.T + Q - XB @ XB.T
    terms = np.abs(X) @ np.abs(A) + np.abs(Q) + np.abs(X) @ np.abs(B) @ np.abs(XB.T)
    # With Q = 0 and a stable A the solution is zero, and all that is left is rounding.
    floor = 0.0 if Q.any() else np.finfo(float).eps * np.linalg.norm(A) ** 2 / (np.linalg.norm(B) ** 2 or 1.0)
    return left, float(np.linalg.norm(left) / (np.linalg.norm(terms) + floor or 1.0))


def square_root(Q: Array) -> Array:
    """F with F'F = Q, for a positive semidefinite Q, with a row for each direction that Q weighs."""
    scale = np.sqrt(np.maximum(np.diag(Q), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(Q / np.outer(safe, safe))
    keep = values > NOISE * values.max(initial=0)
    return np.sqrt(values[keep])[:, None] * vectors[:, keep].T * scale

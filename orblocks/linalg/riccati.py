"""The stabilising solution of a Riccati equation, checked."""

import warnings

import numpy as np
import scipy.linalg

from orblocks.errors import DesignError
from orblocks.hints import Array
from orblocks.linalg.spectrum import abscissa
from orblocks.linalg.threads import threads_for
from orblocks.linalg.tolerances import RESIDUAL


def solve_lqr(A: Array, B: Array, Q: Array, R: Array, N: Array | None = None) -> tuple[Array, Array]:
    """(K, X) with A'X + XA + Q = K'RK, K = R^-1 (B'X + N') and A - BK stable.

    The caller balances the states and has checked stabilisability, so a failure here is numerical.
    """
    n, m = B.shape
    if n == 0:
        return np.zeros((m, 0)), np.zeros((0, 0))
    # With R = I and no cross term, the weights' units no longer matter to the solver.
    unit = np.linalg.inv(np.linalg.cholesky(R)).T
    B, N = B @ unit, np.zeros((n, m)) if N is None else N @ unit
    A, Q = A - B @ N.T, Q - N @ N.T
    Q = (Q + Q.T) / 2
    for balanced in (True, False):
        with threads_for(n):
            X = _attempt(A, B, Q, balanced)
        if X is not None:
            return unit @ (B.T @ X + N.T), X
    raise DesignError(
        "the Riccati equation has no accurate stabilising solution: a mode on or right of the imaginary "
        "axis is barely reached by the inputs, or barely seen by the weights; change the weights, or "
        "remove such modes from the model"
    )


def _attempt(A: Array, B: Array, Q: Array, balanced: bool) -> Array | None:
    """scipy's answer, polished by Newton's method where needed; None if it does not hold up."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            if B.any():
                X = scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]), balanced=balanced)
            else:
                X = solve_lyapunov(A.T, Q)
            left, error = _residual(A, B, Q, X)
            for _ in range(8):
                if error <= 2e-15:
                    break
                better = X + solve_lyapunov((A - B @ (B.T @ X)).T, left)
                better_left, better_error = _residual(A, B, Q, better)
                if not better_error < error:
                    break
                X, left, error = better, better_left, better_error
            return X if error <= RESIDUAL and abscissa(A - B @ (B.T @ X)) < 0 else None
        except (np.linalg.LinAlgError, ValueError):
            return None


def _residual(A: Array, B: Array, Q: Array, X: Array) -> tuple[Array, float]:
    XA, XB = X @ A, X @ B
    left = XA + XA.T + Q - XB @ XB.T
    terms = np.abs(X) @ np.abs(A) + np.abs(Q) + np.abs(X) @ np.abs(B) @ np.abs(XB.T)
    # With Q = 0 and a stable A the solution is zero, and all that is left is rounding.
    floor = np.finfo(float).eps * np.linalg.norm(A) ** 2 / max(np.linalg.norm(B) ** 2, 1e-300) * (not Q.any())
    return left, float(np.linalg.norm(left) / (np.linalg.norm(terms) + floor or 1.0))


def solve_lyapunov(A: Array, Q: Array) -> Array:
    """The symmetric W with A W + W A' + Q = 0, for a stable A."""
    with threads_for(len(A)):
        W = scipy.linalg.solve_continuous_lyapunov(A, -Q)
    return (W + W.T) / 2


def square_root(Q: Array) -> Array:
    """F with F'F = Q, for a positive semidefinite Q, with a row for each direction that Q weighs."""
    scale = np.sqrt(np.maximum(np.diag(Q), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(Q / np.outer(safe, safe))
    keep = values > 1e-14 * values.max(initial=0)
    return np.sqrt(values[keep])[:, None] * vectors[:, keep].T * scale

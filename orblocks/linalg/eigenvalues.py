"""Eigenvalues that stay accurate where the entries of a matrix are far larger than they are.

A computed Schur form T is exact for a matrix within eps |A| of A, which then moves the eigenvalues visibly. But

    U' A U = T + U' (A U - U T)

is still similar to A if the residual A U - U T is worked out without rounding error. That matrix is nearly
triangular, so balancing shrinks it, and its own Schur form is the more accurate for it.
"""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.similarity import balance_square

_NEARLY_NORMAL = 100.0  # a matrix within this factor of its largest eigenvalue has nothing left to gain
_MOST_SCHUR_REFINEMENTS = 5  # each gains some six digits, and `_exact_product` has no more than twenty-six
_CONVERGED = 1e-6  # a refinement that moves no real part by more than this fraction is the last


def eigenvalues(A: Array, schur: tuple[Array, Array] | None = None) -> Array:
    """The eigenvalues of A (n, n). If A is balanced and its real Schur form (T, U) is at hand, pass that as `schur`."""
    if schur is None:
        A = balance_square(A)[0]
        schur = scipy.linalg.schur(A)
    return refined_schur(A, *schur)[0]


def refined_schur(A: Array, T: Array, U: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """Refine the real Schur form U T U' of a balanced A; all are (n, n).

    Returns the eigenvalues, the better T, and a list of steps (d, U). With V the product of diag(d) U over the
    steps, A = V T V^-1.
    """
    values, steps = np.linalg.eigvals(T), [(np.ones(len(A)), U)]
    for _ in range(_MOST_SCHUR_REFINEMENTS):
        if np.abs(T).max() <= _NEARLY_NORMAL * np.abs(values).max():
            break
        residual = _exact_product(np.hstack([A, -U]), np.vstack([U, T]))
        A, d = balance_square(T + U.T @ residual)
        T, U = scipy.linalg.schur(A)
        steps.append((d, U))
        last, values = values, np.linalg.eigvals(T)
        if np.allclose(np.sort(values.real), np.sort(last.real), rtol=_CONVERGED, atol=0):
            break
    return values, T, steps


def _exact_product(L: Array, R: Array) -> Array:
    """L R, accurate even where its terms cancel.

    The factors are cut into slices with so few bits that their products do not round (Ozaki, Ogita, Oishi and Rump,
    Numerical Algorithms 59, 2012).
    """
    bits = (np.finfo(float).nmant - len(R).bit_length()) // 2
    products = [left @ right.T for left in _slices(L, bits) for right in _slices(R.T, bits)]
    return np.sum(products, axis=0, dtype=np.longdouble).astype(float)


def _slices(M: Array, bits: int) -> list[Array]:
    """Three matrices that add up to M: the leading bits of each row, the next ones, and the rest."""
    _, exponents = np.frexp(np.abs(M).max(axis=1, keepdims=True))
    unit = np.exp2(exponents.astype(float) - bits)
    first = np.round(M / unit) * unit
    second = np.round((M - first) / unit * 2.0**bits) * unit / 2.0**bits
    return [first, second, M - first - second]

"""Eigenvalues that stay accurate under high gain.

A Schur form is that of a matrix within eps |A| of A, and where |A| is far above the eigenvalues that moves them
visibly. But U'AU, with what it has below the diagonal worked out exactly, is still similar to A. Balancing shrinks
that one, and its Schur form is the better for it.
"""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.similarity import balance_square
from orblocks.linalg.tolerances import STEADY_STATE

_NEARLY_NORMAL = 100.0  # a matrix this near the size of its eigenvalues has nothing left to gain
_MOST_ROUNDS = 5  # each gains some six digits, and the products below have no more than twenty-six


def eigenvalues(A: Array, schur: tuple[Array, Array] | None = None) -> Array:
    """Those of A. If it is balanced and its real Schur form (T, U) is at hand, that saves the first."""
    if schur is None:
        A = balance_square(A)[0]
    return refined(A, *(schur or scipy.linalg.schur(A)))[0]


def refined(A: Array, T: Array, U: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """(eigenvalues, T, steps) from a real Schur form of a balanced A.

    T is the better Schur form. It is similar to A by the product of diag(d) U over the steps (d, U).
    """
    values, steps = np.linalg.eigvals(T), [(np.ones(len(A)), U)]
    for _ in range(_MOST_ROUNDS):
        if np.abs(T).max() <= _NEARLY_NORMAL * np.abs(values).max():
            break
        A, d = balance_square(T + U.T @ _exact_product(np.hstack([A, -U]), np.vstack([U, T])))
        T, U = scipy.linalg.schur(A)
        steps.append((d, U))
        last, values = values, np.linalg.eigvals(T)
        if np.allclose(np.sort(values.real), np.sort(last.real), rtol=STEADY_STATE, atol=0):
            break
    return values, T, steps


def _exact_product(L: Array, R: Array) -> Array:
    """L R where its terms cancel: a sum of products whose factors are so short that none rounds (Ozaki et al.)."""
    bits = (np.finfo(float).nmant - len(R).bit_length()) // 2
    products = (left @ right.T for left in _slices(L, bits) for right in _slices(R.T, bits))
    return np.sum(list(products), axis=0, dtype=np.longdouble).astype(float)


def _slices(M: Array, bits: int) -> list[Array]:
    """The leading bits of each row, the next ones, and the rest."""
    unit = np.exp2(np.frexp(np.abs(M).max(axis=1, keepdims=True))[1].astype(float) - bits)
    first = np.round(M / unit) * unit
    second = np.round((M - first) / unit * 2.0**bits) * unit / 2.0**bits
    return [first, second, M - first - second]

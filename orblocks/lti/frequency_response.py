"""The frequency response of a state-space system, and frequencies that miss none of its peaks."""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.eigenvalues import refined
from orblocks.linalg.similarity import balance_square

_A_DECADE = 20  # resolves any pole with a damping above _LIGHT to a fraction of a percent
_LIGHT = 0.3
_ACROSS = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])  # a resonance, in units of its decay rate
_BEYOND = 100.0  # so far outside its poles, a response is within 1 % of its limit
_MOST_ENTRIES = 2**22  # held at once: 64 MB


class Resolvent:
    """(s I - A)^-1 at many s, from one Schur form."""

    def __init__(self, A: Array) -> None:
        Ab, d = balance_square(A)
        T, self._into, self._back = Ab, np.diag(1 / d), np.diag(d)
        if A.size:
            _, T, steps = refined(Ab, *scipy.linalg.schur(Ab))
            T, turn = _triangular(T)
            for d, U in steps:
                self._into, self._back = U.T / d @ self._into, self._back * d @ U
            self._into, self._back = turn.conj().T @ self._into, self._back @ turn
        self._T = T
        self.eigenvalues: Array = np.diag(T)

    def __call__(self, C: Array, B: Array, s: Array) -> Array:
        """C (s I - A)^-1 B, with one matrix for each s."""
        n, m = B.shape
        if len(s) > 1 and len(s) * n * m > _MOST_ENTRIES:
            return np.concatenate([self(C, B, half) for half in np.array_split(s, 2)])
        X = np.repeat(self._into @ B, len(s), axis=1)
        if n:
            _substitute(self._T, np.tile(1 / (s - self.eigenvalues[:, None]), m), X)
        return ((C @ self._back) @ X).reshape(len(C), m, len(s)).transpose(2, 0, 1)


def _triangular(T: Array) -> tuple[Array, Array]:
    """(U' T U, U) for the unitary U that makes each 2 x 2 block of a real Schur form triangular, all at once."""
    i = np.flatnonzero(np.diag(T, -1))
    top, below = 1j * np.sqrt(np.abs(T[i, i + 1])) * np.sign(T[i + 1, i]), np.sqrt(np.abs(T[i + 1, i]))
    top, below = top / np.hypot(np.abs(top), below), below / np.hypot(np.abs(top), below)
    U = np.eye(len(T), dtype=complex)
    U[i, i], U[i + 1, i], U[i, i + 1], U[i + 1, i + 1] = top, below, -below, top.conj()
    return np.triu(U.conj().T @ T @ U), U


def _substitute(T: Array, inverses: Array, X: Array) -> None:
    """Back substitution in place, by halves, so that the work is in matrix products."""
    if len(T) == 1:
        X *= inverses
        return
    k = len(T) // 2
    _substitute(T[k:, k:], inverses[k:], X[k:])
    X[:k] += T[:k, k:] @ X[k:]
    _substitute(T[:k, :k], inverses[:k], X[:k])


def frequency_grid(poles: Array, highest: float = np.inf) -> Array:
    """0, a logarithmic grid about the poles, and points across each light resonance, which such a grid misses."""
    speeds = np.abs(poles[poles != 0])
    speeds = speeds if speeds.size else np.array([1.0 if np.isinf(highest) else highest])
    low, high = min(speeds.min(), highest) / _BEYOND, highest if np.isfinite(highest) else speeds.max() * _BEYOND
    light = poles[(poles.imag > 0) & (np.abs(poles.real) < _LIGHT * np.abs(poles))]
    across = (light.imag[:, None] + light.real[:, None] * _ACROSS).ravel()
    plain = np.geomspace(low, high, int(_A_DECADE * np.log10(high / low)) + 2)
    grid = np.sort(np.concatenate([[0.0], plain, across[(across > 0) & (across < high)]]))
    return grid[np.diff(grid, prepend=-1.0) > 1e-13 * grid]  # repeated poles would repeat their points

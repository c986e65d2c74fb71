"""The frequency response of a state-space system, and frequencies that miss none of its peaks."""

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.spectrum import balance_square

_A_DECADE = 20  # resolves any pole with a damping above _LIGHT to a fraction of a percent
_LIGHT = 0.3
_ACROSS = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])  # a resonance, in units of its decay rate
_BEYOND = 100.0  # so far outside its poles, a response is within 1 % of its limit
_MOST_ENTRIES = 2**22  # held at once: 64 MB


class Resolvent:
    """(s I - A)^-1 at many s, from one Schur form."""

    def __init__(self, A: Array) -> None:
        Ab, d = balance_square(A)
        T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(Ab)) if len(A) > 40 else _complex_schur(Ab)
        self._T, self._into, self._back = T, U.conj().T / d, d[:, None] * U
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


def _complex_schur(A: Array) -> tuple[Array, Array]:
    return scipy.linalg.schur(A.astype(complex), check_finite=False) if A.size else (A, A)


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

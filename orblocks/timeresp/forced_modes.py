"""The motion that sources force on a stable loop, mode by mode, with what rounding can do to it.

The matrix G is that of z' = G z or, for a step z+ = M z of a period h, (M - I) / h. The equations are the same.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy.linalg

from orblocks.hints import Array
from orblocks.linalg.similarity import balance_square
from orblocks.linalg.spectrum import triangular_form

_CANCELLED = 1e-10  # of the terms of a sum: what design and solves leave of an error that should vanish
_PERTURBED = 1e-14  # of each entry of G: the rounding of the products that made it
_LEAKED = 2e-16  # of the balanced loop's norm: an entry that should be 0, such as an integrator's pole
_GROWING = 1e3  # an error is called unbounded only when it is this far above rounding
_STILL = 1e-11  # of a period: a rate under this is the rounding of M


@dataclass(frozen=True)
class Decaying:
    """A mode that decays. V W projects the sources on it."""

    rate: complex
    V: Array
    W: Array


@dataclass(frozen=True)
class Forced:
    """One persistent mode of the sources: z = Z y, where y' = (rate + N) y with a nilpotent N, and y = W z."""

    rate: complex
    N: Array
    Z: Array
    W: Array
    _loop: Array
    _resolvent: Array
    _residual: Array
    """What rounding may leave of the equation of Z's rows for the loop."""

    def rounding(self, C: Array) -> Array:
        """How much of each entry of C Z may be rounding."""
        first = C[:, self._loop] @ self._resolvent
        doubt, along = np.abs(first) @ self._residual, self._residual
        for _ in range(len(self.N) - 1):  # each column of a chain inherits from those before it
            first, along = first @ self._resolvent, along @ np.abs(self.N)
            doubt += np.abs(first) @ along
        return _CANCELLED * np.abs(C) @ np.abs(self.Z) + doubt

    def gain(self, C: Array, leniency: float = 1.0) -> Array:
        """C Z, where the entries that rounding could have made are zero."""
        E = C @ self.Z
        return np.where(np.abs(E) > leniency * self.rounding(C), E, 0)

    def sizes(self, z: Array, time: float) -> Array:
        """How large y gets along its chain within a time."""
        total = term = np.abs(self.W @ z)
        for power in range(1, len(self.N)):
            term = np.abs(self.N) @ term * time / power
            total = total + term
        return total

    def amplitude(self, C: Array, z: Array) -> Array:
        """The complex amplitude of C z in this mode; infinite where it grows without bound."""
        E, y, terms = self.gain(C), self.W @ z, np.abs(self.W) @ np.abs(z)
        amplitude = E @ y
        amplitude[np.abs(amplitude) <= _CANCELLED * np.abs(E) @ terms] = 0
        if self.rate.real > 0 or self.N.any():
            E = self.gain(C, _GROWING)
            for power in range(len(y)):
                grows = np.abs(E @ y) > _GROWING * _CANCELLED * np.abs(E) @ terms
                if power or self.rate.real > 0:
                    amplitude = np.where(grows, np.inf, 0 if self.rate.real > 0 and not power else amplitude)
                y, terms = self.N @ y, np.abs(self.N) @ terms
        return amplitude


def forced_modes(G: Array, loop: Array, period: float | None, cancelled: Array) -> tuple[list[Forced], list[Decaying]]:
    """(the sources' persistent modes, the others). The loop must not drive the sources.

    `cancelled` holds the size of terms that are meant to cancel within the entries of G.
    """
    sources = np.setdiff1d(np.arange(len(G)), loop)
    (A, d), P, S = balance_square(G[np.ix_(loop, loop)]), G[np.ix_(loop, sources)], G[np.ix_(sources, sources)]
    doubt = _PERTURBED * (np.abs(G) + np.eye(len(G)) / (period or np.inf))[loop] + _CANCELLED * cancelled[loop]
    forced, decaying = [], []
    inverses: dict[complex, Array] = {}
    for value, N, V, W in _modes(S.tobytes(), len(S)):
        rate = rate_of(np.array([value]), period)[0]
        if period is not None:
            rate = complex(*(part * (abs(part) * period > _STILL) for part in (rate.real, rate.imag)))
        if rate.real < 0:
            decaying.append(Decaying(rate, V, W))
            continue
        if value.conjugate() in inverses:
            resolvent = inverses[value.conjugate()].conj()
        else:
            resolvent = inverses[value] = np.linalg.inv(value * np.eye(len(A)) - A) * d[:, None] / d
        Z, left = np.zeros((len(G), len(N)), dtype=complex), np.zeros((len(N), len(G)), dtype=complex)
        Z[sources], left[:, sources] = V, W
        for _ in range(len(N) + 1 if N.any() else 2):  # a pass settles one more link of a chain; the last refines
            Z[loop] += resolvent @ (P @ V + G[np.ix_(loop, loop)] @ Z[loop] - Z[loop] @ N - value * Z[loop])
        residual = doubt @ np.abs(Z) + _PERTURBED * np.abs(Z[loop]) @ (np.abs(N) + abs(value) * np.eye(len(N)))
        residual += (
            _LEAKED * np.abs(A).sum(axis=1).max(initial=0) * np.outer(d, np.abs(Z[loop].T / d).max(1, initial=0))
        )
        forced.append(Forced(rate, N, Z, left, loop, resolvent, residual))
    return forced, decaying


def rate_of(values: Array, period: float | None) -> Array:
    """Eigenvalues of G as modes in continuous time. One that dies in a step gets the rate that leaves 1e-16."""
    if period is None:
        return values.astype(complex)
    factors = 1 + values.astype(complex) * period
    return np.log(np.where(np.abs(factors) > 1e-16, factors, 1e-16)) / period


@lru_cache(maxsize=8)  # the cases of a study share their sources
def _modes(data: bytes, order: int) -> list[tuple[complex, Array, Array, Array]]:
    """(value, N, V, W) for each distinct eigenvalue of S: S V = V (value + N), and W V = I."""
    if not order:
        return []
    T, V, W = triangular_form(np.frombuffer(data).reshape(order, order))
    values = T.diagonal()
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1), order]
    blocks = [slice(a, b) for a, b in pairwise(edges)]
    X = np.eye(order, dtype=complex)
    for block in blocks[1:]:
        before = slice(block.start)
        Y, scale, _ = scipy.linalg.lapack.ztrsyl(T[before, before], T[block, block], -T[before, block], isgn=-1)
        X[before, block] = Y / scale
    V, W = V @ X, scipy.linalg.solve_triangular(X, W)
    return [(complex(values[b.start]), np.triu(T[b, b], 1), V[:, b], W[b]) for b in blocks]

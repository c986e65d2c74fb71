"""One copy of the poles that the entries of a transfer matrix share, at any order.

A staircase on all states at once drowns in its own rounding. So each entry is split into partial fractions, one for
each cluster of poles, and each cluster has a short staircase of its own, on the cluster's time scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array
from orblocks.linalg.spectrum import coupled_groups
from orblocks.linalg.subspaces import reachable
from orblocks.lti.realisation.sections import Factored, cascade

# Near poles in different clusters have large fractions that cancel. So the clusters widen until the response is kept.
_RADII = (1e-4, 1e-2, 0.3, np.inf)
_TOLERANCES = (1e-7, 1e-10)  # shared poles and residues agree only as well as the coefficients give them
_SAME = 1e-6

Triple = tuple[Array, Array, Array]


@dataclass(frozen=True)
class _Matrix:
    entries: Mapping[tuple[int, int], Factored]
    D: Array

    def __call__(self, s: complex) -> Array:
        G = np.zeros(self.D.shape, dtype=complex)
        for at, entry in self.entries.items():
            G[at] = entry(s)
        return G

    def scales(self, s: complex) -> tuple[Array, Array]:
        """The sizes of the outputs and the inputs at s."""
        G = np.abs(self(s))
        rows = np.where(G.any(axis=1), G.max(axis=1), 1.0)
        return rows, np.where(G.any(axis=0), (G / rows[:, None]).max(axis=0), 1.0)


def shared_once(entries: Mapping[tuple[int, int], Factored], D: Array) -> Triple | None:
    """(A, B, C) for the nonzero entries; None if they share nothing, or if it cannot be had accurately."""
    G = _Matrix(entries, D)
    poles = np.concatenate([entry.poles for entry in entries.values()])
    poles = np.unique(poles.real + 1j * np.abs(poles.imag))
    sizes, decays = np.abs(poles), poles.real < 0
    slowest = sizes[sizes > 0].min() if sizes.any() else 1.0
    rates = np.unique(np.round(np.log([slowest / 100, *sizes[sizes > 0], 3 * sizes.max() or 1.0]), 2))
    points = np.exp(rates + 1.52j)  # where the resonances show, but on none
    for radius in _RADII:
        near = np.abs(poles[:, None] - poles) <= min(radius, 0.3) * np.maximum.outer(sizes, sizes)
        clusters = [poles[group] for group in coupled_groups(near | (np.outer(decays, decays) & np.isinf(radius)))]
        for tol in _TOLERANCES:
            with np.errstate(all="ignore"):
                parts = [_cluster(G, cluster, np.abs(cluster).max() or slowest, tol) for cluster in clusters]
            if sum(len(A) for A, _, _ in parts) == sum(len(entry.poles) for entry in entries.values()):
                return None
            if _agrees(G, parts, points):
                As, Bs, Cs = zip(*parts, strict=True)
                return block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    return None


def _cluster(G: _Matrix, cluster: Array, rate: float, tol: float) -> Triple:
    """The fraction of f(s) / d(s) at the roots of d is c f(A) (sI - A)^-1 b, where (A, b, c) realises 1 / d."""
    (p, m), (rows, columns) = G.D.shape, G.scales(rate * np.exp(1.3j))
    As, Bs, Cs = [np.zeros((0, 0))], [np.zeros((0, m))], [np.zeros((p, 0))]
    for (i, j), entry in G.entries.items():
        own = np.isin(entry.poles.real + 1j * np.abs(entry.poles.imag), cluster)
        if not own.any():
            continue
        A, b, c, _ = cascade(Factored(np.zeros(0), entry.poles[own] / rate, 1.0, 0.0))
        c, log_gain = c.astype(complex), entry.log_gain + (len(entry.zeros) - len(entry.poles)) * np.log(rate)
        for roots, is_zero in ((entry.zeros, True), (entry.poles[~own], False)):
            for root in roots / rate:
                factor = A - root * np.eye(len(A))
                c = c @ factor if is_zero else np.linalg.solve(factor.T, c.T).T
                size = np.abs(c).max() or 1.0
                c, log_gain = c / size, log_gain + np.log(size)
        As.append(A)
        Bs.append(b / np.abs(b).max() * np.eye(m)[j])
        Cs.append(np.eye(p)[:, [i]] * c.real * entry.sign * np.abs(b).max() * np.exp(log_gain) / (rows[i] * columns[j]))
    A, B, C = block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    if np.isfinite(C).all():
        V = reachable(A, B, tol)
        V = V @ reachable(V.T @ A.T @ V, V.T @ C.T, tol)
        A, B, C = V.T @ A @ V, V.T @ B, C @ V
    return rate * A, rate * B * columns, rows[:, None] * C


def _agrees(G: _Matrix, parts: list[Triple], points: Array) -> bool:
    """Entry by entry. Far below an entry's neighbours in frequency, or in its row and column, rounding is allowed."""
    wanted = np.array([G(s) for s in points])
    found = np.array([sum(C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for A, B, C in parts) + G.D for s in points])
    floor = 1e-6 * np.abs(wanted[1:]).max(axis=0) + 1e-3 * np.array([np.outer(*G.scales(s)) for s in points])
    return bool((np.abs(found - wanted) <= _SAME * (np.abs(wanted) + floor)).all())

"""Balancing: the diagonal similarity diag(d)^-1 A diag(d) that evens out the rows and columns of a square matrix."""

import numpy as np
from scipy.linalg import lapack

from orblocks.hints import Array
from orblocks.linalg.negligible import without_negligible
from orblocks.linalg.osborne import node_scales, on_cycles
from orblocks.linalg.tolerances import DOUBLE_EIGENVALUE, FEW_ROUNDINGS, NEGLIGIBLE_ENTRY, ZERO_RATE

MODERATE_LINK = 1e3
"""A link of a Jordan chain within this factor of the other rates is far above the rank tolerance."""


def balance_square(A: Array) -> tuple[Array, Array]:
    """Return the balanced Ab and the scales d (n,) with A = diag(d) Ab diag(d)^-1.

    Negligible entries do not steer d, unless they are no longer negligible once the others are balanced.
    """
    clean = without_negligible(A)
    d = _lapack_scales(clean)
    if (clean != A).any():
        scaled = np.abs(A * d / d[:, None])
        if scaled[clean != A].max() > NEGLIGIBLE_ENTRY * scaled[clean == A].max(initial=0):
            d = _lapack_scales(A)
    return A * d / d[:, None], d


def balance_exosystem(S: Array, rate: float | None = None) -> tuple[Array, Array]:
    """As `balance_square`, for a matrix whose Jordan structure matters.

    The links of its Jordan chains, which are the entries that join their states, are brought to `rate`. By default
    they are brought to the size of the modes, if they are far from it.
    """
    S = without_negligible(S)
    if not S.any():
        return S, np.ones(len(S))
    Sb, d = _balance_chains(S, rate)
    # A computed S shows its rounding on the diagonal, which no units change. Its other small entries are
    # rounding too, then, and believing them would split a Jordan block or join two.
    rounding = (np.abs(S) < FEW_ROUNDINGS * np.abs(S).max()) & (S != 0)
    if (rounding.diagonal() & (np.abs(Sb.diagonal()) < DOUBLE_EIGENVALUE * np.abs(Sb).max())).any():
        return _balance_chains(np.where(rounding, 0.0, S), rate)
    return Sb, d


def _balance_chains(S: Array, rate: float | None) -> tuple[Array, Array]:
    """Balance each set of states that drive one another, then scale the sets as wholes for the links between them."""
    together = on_cycles(S != 0)
    d = _lapack_scales(S * together)
    Sb = S * d / d[:, None]
    sizes = np.abs(Sb * together).max(axis=1)
    static = (together * sizes).max(axis=1) < ZERO_RATE
    if sizes[static].any():  # a cycle that rounding has closed: open it at its least entries
        negligible = together & static & (np.abs(S) < ZERO_RATE) & (S != 0)
        if negligible.any():
            return _balance_chains(np.where(negligible, 0.0, S), rate)
    i, j = np.nonzero(Sb * ~together)
    links = np.abs(Sb[i, j])
    target = rate or sizes.max() or links.max(initial=0)
    if links.size and (rate or np.abs(np.log(links / target)).max() > np.log(MODERATE_LINK)):
        first, label = np.unique(together.argmax(axis=1), return_inverse=True)
        graph = np.zeros((len(first),) * 2)
        np.add.at(graph, (label[i], label[j]), (links / target) ** 2)
        d = d * np.exp2(np.round(node_scales(graph) / np.log(2)))[label]
    return S * d / d[:, None], d


def nearest_power_of_two(scales: Array) -> Array:
    """The powers of two that are nearest in the logarithm. Scaling by them does not round."""
    return np.exp2(np.round(np.log2(scales)))


def _lapack_scales(A: Array) -> Array:
    return lapack.dgebal(A, scale=1)[3] if A.size else np.ones(0)

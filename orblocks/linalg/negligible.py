"""Tell the entries of a system that are rounding from those that its units make small.

A scaling that believed an entry of 1e-17 would shrink the true entries on its cycle to meet it. But only the
user's units tell such an entry from a true one. So what looks like rounding is first kept from steering the
scaling, and is believed after all if the scaling that the others give shows it to matter.
"""

from dataclasses import dataclass

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.osborne import on_cycles
from orblocks.linalg.tolerances import NEGLIGIBLE_ENTRY, ZERO_ENTRY, ZERO_RATE


def own_rates(A: Array) -> Array:
    """For each state, the fastest of its cycles of length one and two, which no scaling changes."""
    root = np.sqrt(np.abs(A))
    rates = (root * root.T).max(axis=1, initial=0)
    return np.where(rates > ZERO_RATE, rates, 0.0)


def without_negligible(M: Array) -> Array:
    """M with zeros for the entries that are too small, beside its largest, for any choice of units to explain."""
    return np.where(np.abs(M) > ZERO_ENTRY * np.abs(M).max(initial=0), M, 0.0)


@dataclass(frozen=True)
class NegligibleEntries:
    """Boolean masks over [A B; C 0] of the entries that may be rounding error."""

    below_neighbours: Array
    """Negligible beside the largest entry both of its row and of its column."""
    below_rate: Array
    """Negligible beside the system's fastest rate, and either on a cycle of its graph or in `zero`."""
    zero: Array
    """Too small for any choice of units to explain."""

    @property
    def either(self) -> Array:
        return self.below_neighbours | self.below_rate

    def after(self, balanced: Array, size: float, n: int) -> "NegligibleEntries":
        """The entries that are still negligible in `balanced`, which is [A B; C 0] scaled without regard to them."""
        sizes = np.abs(balanced) / size
        kept = NegligibleEntries(
            self.below_neighbours & (sizes < 1), self.below_rate & (sizes < NEGLIGIBLE_ENTRY), self.zero
        )
        edges = sizes > 0
        if (_driven(edges & ~kept.either, n) != _driven(edges & ~self.zero, n)).any():
            # All that drives some output is in doubt: that is a small gain, which is a matter of units.
            return NegligibleEntries(kept.below_neighbours & self.zero, kept.below_rate & self.zero, self.zero)
        return kept


def negligible_entries(A: Array, B: Array, C: Array) -> NegligibleEntries:
    """The entries that may be rounding. The units of time, inputs and outputs do not affect the result."""
    n = len(A)
    rate = own_rates(A).max(initial=0) or np.abs(A).max(initial=0) or 1.0
    M = np.abs(np.block([[A / rate, _unit_columns(B)], [_unit_columns(C.T).T, np.zeros((len(C), B.shape[1]))]]))
    entries = M > 0
    entries[range(n), range(n)] = False
    neighbours = np.minimum.outer(M.max(axis=1, initial=0), M.max(axis=0, initial=0))
    below_neighbours = entries & (NEGLIGIBLE_ENTRY * neighbours > M)
    below_rate, zero = entries & (M < NEGLIGIBLE_ENTRY), entries & (M < ZERO_ENTRY)
    if below_rate.any():
        rows, columns = np.minimum(np.arange(len(M)), n), np.minimum(np.arange(M.shape[1]), n)
        graph = np.zeros((n + 1, n + 1), dtype=bool)  # with one node for the outside
        i, j = np.nonzero(entries)
        graph[rows[i], columns[j]] = True
        below_rate &= on_cycles(graph)[np.ix_(rows, columns)] | zero
    return NegligibleEntries(below_neighbours, below_rate & ~below_neighbours, zero)


def _unit_columns(B: Array) -> Array:
    largest = np.abs(B).max(axis=0, initial=0)
    return B / np.where(largest > 0, largest, 1.0)


def _driven(edges: Array, n: int) -> Array:
    """Which outputs a path leads to from some input."""
    states = edges[:n, n:].any(axis=1)
    while (more := states | edges[:n, :n][:, states].any(axis=1)).sum() > states.sum():
        states = more
    return np.asarray(edges[n:, :n][:, states].any(axis=1))

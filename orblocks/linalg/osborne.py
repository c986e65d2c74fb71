"""Scale the nodes of a graph so that its edges are as even as they can be.

Minimising the sum of the squared edges is Osborne's balancing. It has no minimum where an edge lies on
no cycle, so such edges are drawn towards 1 instead. Both the starting point and the iteration commute
with a scaling of the nodes, and hence so does the result.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from orblocks.hints import Array
from orblocks.linalg.threads import threads_for

_MOST_BALANCING_STEPS = 100  # a damped step shrinks an edge at least e-fold, and no edge is e^100 out
_EVEN = 0.2  # the iteration ends once no edge changes by a tenth; ranks and Schur forms need no more


def on_cycles(edges: Array) -> Array:
    """Which pairs of nodes lie on a common cycle."""
    _, component = connected_components(csr_array(edges), connection="strong")
    return component[:, None] == component


def node_scales(W: Array, s: Array | None = None) -> Array:
    """The logarithmic scales s (n,) of the nodes, for the squared edges W (n, n). A given `s` is the starting point.

    Newton's method minimises sum(W_ij exp(2 (s_j - s_i))) / 2, less the sum of s_j - s_i over the edges on no cycle.
    """
    edges = W > 0
    pull = np.zeros(len(W))
    if not (edges[-1, :-1].all() and edges[:-1, -1].all()):  # or every edge is on a cycle through the last node
        acyclic = edges & ~on_cycles(edges)
        pull = acyclic.sum(axis=0) - acyclic.sum(axis=1)
    with threads_for(len(W)):
        if s is None:
            logs = np.log(W, where=edges, out=np.zeros_like(W)) / 2
            s = _laplacian_solve(edges.astype(float), logs.sum(axis=1) - logs.sum(axis=0))
        for _ in range(_MOST_BALANCING_STEPS):
            squares = np.exp(2 * (s - s.mean()))
            flow = W * squares / squares[:, None]
            step = _laplacian_solve(2 * flow, (flow - flow.T).sum(axis=1) + pull)
            stretch = 2 * np.abs((step - step[:, None]) * edges).max()
            s = s + step * (np.log1p(stretch) / stretch if stretch > 1 else 1.0)
            if stretch < _EVEN:
                break
    return s


def _laplacian_solve(weights: Array, right: Array) -> Array:
    """Solve with a graph's Laplacian, shifted just enough to fix the free constant of each component."""
    L = -(weights + weights.T)
    degree = -L.sum(axis=1)
    np.fill_diagonal(L, np.where(degree > 0, degree * (1 + 1e-11), 1.0))
    factor = scipy.linalg.cho_factor(L.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, right, check_finite=False)

"""Balance a system, so that what is decided about it does not depend on its units.

The system is a graph with a node for each state and one for the outside. Scaling the nodes to
minimise the sum of the squared edges is Osborne's balancing. It has no minimum where an edge lies
on no cycle, so such edges are drawn towards the system's own rate instead. Both the starting
point and the iteration commute with a change of the states' units, and hence so does the result.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from orblocks.hints import Array
from orblocks.linalg.threads import threads_for
from orblocks.linalg.tolerances import NOISE

_MOST_PASSES = 3
_MOST_STEPS = 100


@dataclass(frozen=True)
class Balanced:
    """A balanced system. The original state is `x * x_balanced`, and likewise for u and y."""

    A: Array
    B: Array
    C: Array
    D: Array
    x: Array
    u: Array
    y: Array
    size: float
    """The size of A, which is also that of each column of B and each row of C."""

    def dual(self) -> "Balanced":
        """The transposed system."""
        return Balanced(self.A.T, self.C.T, self.B.T, self.D.T, 1 / self.x, 1 / self.y, 1 / self.u, self.size)

    def gain(self, K: Array) -> Array:
        """A state feedback for the balanced system, in the original units."""
        return self.u[:, None] * K / self.x

    def balanced_gain(self, K: Array) -> Array:
        """The inverse of `gain`."""
        return K * self.x / self.u[:, None]


def balance(A: Array, B: Array, C: Array | None = None, D: Array | None = None) -> Balanced:
    """Scale states, inputs and outputs by diagonal matrices."""
    n, m = B.shape
    C = np.zeros((0, n)) if C is None else C
    D = np.zeros((len(C), m)) if D is None else D
    A2, B2, C2 = _squares_above_noise(A, B, C)
    rate, fastest = _own_rates(A2)
    u, y = np.ones(m), np.ones(len(C))
    log_x = None
    # Inputs and outputs in extreme units would distort the states between them, so they are brought
    # towards the size of A and the states are balanced again.
    for _ in range(_MOST_PASSES):
        graph = np.block([[A2, (B2 @ u**2)[:, None]], [(y**-2 @ C2)[None, :], np.zeros((1, 1))]])
        np.fill_diagonal(graph, 0.0)
        with threads_for(n):
            log_x = _node_scales(graph / rate**2, log_x)
        x = np.exp(log_x[:-1] - log_x[-1])
        Ab, Bb, Cb = A * x / x[:, None], B / x[:, None], C * x
        lengths = np.linalg.norm(Bb, axis=0), np.linalg.norm(Cb, axis=1)
        before = np.concatenate([u, y])
        u, y = _ratio(fastest, lengths[0]), 1 / _ratio(fastest, lengths[1])
        if np.abs(np.log10(np.concatenate([u, y]) / before)).max(initial=0) < 2:
            break
    size = _size(Ab) or rate
    u, y = _ratio(size, lengths[0]), 1 / _ratio(size, lengths[1])
    u, y = _share_feedthrough(Bb, Cb, D, u, y, size)
    return Balanced(Ab, Bb * u, Cb / y[:, None], D * u / y[:, None], x, u, y, size)


def _share_feedthrough(B: Array, C: Array, D: Array, u: Array, y: Array, size: float) -> tuple[Array, Array]:
    """Take D into the scales of inputs and outputs: it may outweigh B and C, or be all there is."""
    if D.any():
        y = 1 / _ratio(size, np.linalg.norm(np.hstack([C, D * u]), axis=1))
        u = _ratio(size, np.linalg.norm(np.vstack([B, D / y[:, None]]), axis=0))
    return u, y


def _ratio(size: float, norms: Array) -> Array:
    return size / np.where(norms > 0, norms, size)


def _size(A: Array) -> float:
    """The largest row or column norm: within a factor of sqrt(n) of the 2-norm."""
    squares = A * A
    return float(np.sqrt(max(squares.sum(axis=0).max(initial=0), squares.sum(axis=1).max(initial=0))))


def _squares_above_noise(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    n = len(A)
    M = np.block([[A, B], [C, np.zeros((len(C), B.shape[1]))]]) ** 2
    M[NOISE**2 * np.minimum.outer(M.max(axis=1, initial=0), M.max(axis=0, initial=0)) > M] = 0.0
    return M[:n, :n], M[:n, n:], M[n:, :n]


def _own_rates(A2: Array) -> tuple[float, float]:
    """A typical rate and the fastest, from the cycles of length one and two, which no scaling changes."""
    rates = (A2 * A2.T).max(axis=1, initial=0) ** 0.25
    rates = rates[rates > 1e-7 * rates.max(initial=1e-7)]
    return (float(np.exp(np.log(rates).mean())), float(rates.max())) if rates.size else (1.0, 1.0)


def _node_scales(W: Array, s: Array | None) -> Array:
    """Minimise sum(W_ij exp(2 (s_j - s_i))) / 2 - sum over acyclic edges of (s_j - s_i), by Newton."""
    edges = W > 0
    if s is None:
        logs = np.log(W, where=edges, out=np.zeros_like(W)) / 2
        s = _laplacian_solve(edges.astype(float), logs.sum(axis=1) - logs.sum(axis=0))
    pull = np.zeros(len(W))
    if not (edges[-1, :-1].all() and edges[:-1, -1].all()):
        _, component = connected_components(csr_array(edges), connection="strong")
        acyclic = edges & (component[:, None] != component)
        pull = acyclic.sum(axis=0) - acyclic.sum(axis=1)
    for _ in range(_MOST_STEPS):
        squares = np.exp(2 * (s - s.mean()))
        flow = W * squares / squares[:, None]
        step = _laplacian_solve(2 * flow, (flow - flow.T).sum(axis=1) + pull)
        stretch = 2 * np.abs((step - step[:, None]) * edges).max()
        s = s + step * (np.log1p(stretch) / stretch if stretch > 1 else 1.0)
        if stretch < 0.2:
            break
    return s


def _laplacian_solve(weights: Array, right: Array) -> Array:
    """Solve with a graph's Laplacian, shifted just enough to fix the free constant of each component."""
    L = -(weights + weights.T)
    degree = -L.sum(axis=1)
    np.fill_diagonal(L, np.where(degree > 0, degree * (1 + 1e-11), 1.0))
    factor = scipy.linalg.cho_factor(L.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, right, check_finite=False)

"""The least-peak program (23) and (24) of Galeani et al., with its grid refined until it is exact.

The program on a grid bounds the peak from below. Each round adds the times at which the true input
exceeds that bound, until the two meet (an exchange method).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from orblocks.design.allocation.periodic import Waves
from orblocks.design.convex import solve_program
from orblocks.errors import DesignError
from orblocks.hints import Array
from orblocks.linalg.subspaces import split_rows
from orblocks.linalg.tolerances import STAIRCASE

GAP = 1e-5
"""The largest relative distance between the peak and its lower bound."""

_UNEXCITED = 1e-12  # directions of theta that w0 shows less than this are left at zero
_MOST_ROUNDS = 40
_PATIENCE = 3  # rounds without progress
_ROUNDING = 2e-9  # of the solver, in units of the peak at theta = 0
_SETTINGS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_REMEDY = "give a smaller bound, fewer pieces, or leave bound out"


@dataclass(frozen=True)
class PeakProgram:
    """Minimise alpha² + sum |penalty @ (theta_k, 1)|² + jump_penalty² sum |delta_k|².

    alpha is the peak of (Gamma + sum_i theta_i Gammas[i]) w, and is about 1 at theta = 0.
    `Pis` is in the coordinates of R*, and None without the continuity condition (14).
    """

    waves: Waves
    edges: Array
    Gamma: Array
    Gammas: Array
    Pis: Array | None
    bound: Array
    jump_bound: Array
    penalty: Array
    jump_penalty: float

    def extrema(self, thetas: Array) -> tuple[Array, Array, Array, Array]:
        return self.waves.extrema(self.Gamma + np.tensordot(thetas, self.Gammas, axes=1), self.edges)

    def solve(self, aim: float) -> tuple[Array, float]:
        """(thetas, lower bound). Refinement stops at the absolute gap `aim`, or where it stalls within GAP."""
        pieces, m = len(self.edges) - 1, len(self.Gamma)
        piece, t = self.waves.grid(self.edges, density=2)
        ties = self._ties()
        changes = [self._whitening(self.waves(t[piece == k]), ties, k) for k in range(pieces)]
        to_theta = scipy.sparse.block_diag([scipy.sparse.coo_array(T) for T in changes], format="csr")
        equalities = self._equalities(ties, changes)
        piece, row, t = np.repeat(piece, m), np.tile(np.arange(m), len(t)), np.repeat(t, m)
        cuts = [self._cuts(piece, row, t, np.full(len(t), sign)) for sign in (1.0, -1.0)]
        rounds: list[tuple[float, Array, float]] = []
        while len(rounds) < _MOST_ROUNDS:
            thetas, alpha = self._solve_on_grid(cuts, to_theta, equalities)
            piece, row, t, value = self.extrema(thetas)
            rounds.append((np.abs(value).max() - alpha, thetas, alpha))
            best = int(np.argmin([gap for gap, _, _ in rounds]))
            stalled = len(rounds) - best > _PATIENCE and rounds[best][0] <= GAP * alpha
            if stalled or rounds[best][0] <= max(min(aim, GAP * alpha / 10), _ROUNDING):
                break
            over = np.abs(value) > alpha
            cuts.append(self._cuts(piece[over], row[over], t[over], np.sign(value[over])))
        gap, thetas, alpha = rounds[best]
        if gap > GAP * alpha + _ROUNDING:
            raise DesignError(f"the solver failed to bring the peak within {GAP:g} of its lower bound; {_REMEDY}")
        return thetas, alpha

    def _cuts(self, piece: Array, row: Array, t: Array, sign: Array) -> tuple[Any, Array]:
        """(M, c) such that M @ thetas + c is the signed input at the given points."""
        s, pieces = len(self.Gammas), len(self.edges) - 1
        w = sign[:, None] * self.waves(t)
        entries = np.einsum("stq,tq->ts", self.Gammas[:, row], w)
        layout = (entries.ravel(), (s * piece[:, None] + np.arange(s)).ravel(), s * np.arange(len(t) + 1))
        return scipy.sparse.csr_array(layout, shape=(len(t), s * pieces)), (self.Gamma[row] * w).sum(axis=1)

    def _ties(self) -> list[Array]:
        """For each jump, independent rows of (23c). They lie in R*, so there are fewer than n."""
        if self.Pis is None or len(self.edges) == 2:
            return []
        # theta's basis is orthonormal in the user's units, so ranks are decided in one that is so in the motions.
        motions = np.concatenate([self.Pis, self.Gammas], axis=1) @ self.waves.root_mean_square()
        _, sigma, Vh = np.linalg.svd(motions.reshape(len(motions), -1).T, full_matrices=False)
        excited = sigma > _UNEXCITED * sigma[0]
        sigma, Vh = sigma[excited], Vh[excited]
        rows = [(self.Pis @ w).T @ Vh.T / sigma for w in self.waves(self.edges[:-1])]
        return [split_rows(M, 10 * STAIRCASE)[0].T * sigma @ Vh for M in rows]

    def _whitening(self, w: Array, ties: list[Array], k: int) -> Array:
        """T such that theta_k = T phi_k makes all that acts on phi_k about as large as phi_k itself.

        On a short piece some directions of theta barely show in u, which would defeat the solver.
        """
        s = len(self.Gammas)
        acting = [
            np.einsum("siq,tq->tis", self.Gammas, w).reshape(-1, s) / np.sqrt(len(w)),
            *(ties[j % len(ties)] for j in (k, k + 1) if ties),
            self.penalty[:, :s],
            np.diag(1 / self.bound + 1 / self.jump_bound + self.jump_penalty),
        ]
        _, sigma, Vh = np.linalg.svd(np.vstack(acting), full_matrices=False)
        return Vh.T / np.where(sigma > _UNEXCITED * sigma[0], sigma, sigma[0] or 1.0)

    def _equalities(self, ties: list[Array], changes: list[Array]) -> Any:
        """The continuity conditions on the whitened variables, with orthonormal rows for each jump."""
        s, pieces = len(self.Gammas), len(changes)
        blocks = [scipy.sparse.csr_array((0, s * pieces))]
        for k, tie in enumerate(ties):
            rows = np.linalg.qr(np.hstack([-tie @ changes[k - 1], tie @ changes[k]]).T)[0].T
            columns = np.arange(s * (k - 1), s * (k + 1)) % (s * pieces)
            layout = (rows.ravel(), np.tile(columns, len(rows)), 2 * s * np.arange(len(rows) + 1))
            blocks.append(scipy.sparse.csr_array(layout, shape=(len(rows), s * pieces)))
        return scipy.sparse.vstack(blocks, format="csr")

    def _solve_on_grid(self, cuts: list[tuple[Any, Array]], to_theta: Any, equalities: Any) -> tuple[Array, float]:
        import cvxpy as cp  # slow to import

        pieces, s = len(self.edges) - 1, len(self.Gammas)
        to_jump = to_theta - to_theta[np.roll(np.arange(pieces * s), s)]
        phi, alpha = cp.Variable(pieces * s), cp.Variable()
        inputs = scipy.sparse.vstack([M for M, _ in cuts]) @ to_theta
        constraints = [inputs @ phi + np.concatenate([c for _, c in cuts]) <= alpha]
        if equalities.shape[0]:
            constraints.append(equalities @ phi == 0)
        for matrix, bound in ((to_theta, self.bound), (to_jump, self.jump_bound)):
            limit = np.tile(bound, pieces)
            if np.isfinite(limit).any():
                scaled = scipy.sparse.diags_array(1 / limit) @ matrix
                share = scaled.tocsr()[np.flatnonzero(np.isfinite(limit))] @ phi
                constraints += [share <= 1, share >= -1]
        costs = []
        if self.penalty.size:
            each = scipy.sparse.block_diag([scipy.sparse.coo_array(self.penalty[:, :s])] * pieces) @ to_theta
            costs.append(cp.sum_squares(each @ phi + np.tile(self.penalty[:, s], pieces)))
        if self.jump_penalty:
            costs.append(cp.sum_squares(self.jump_penalty * to_jump @ phi))
        objective = cp.square(alpha) + sum(costs) if costs else alpha
        solve_program(cp.Problem(cp.Minimize(objective), constraints), f"the allocation; {_REMEDY}", **_SETTINGS)
        return (to_theta @ phi.value).reshape(pieces, s), max(float(alpha.value), 0.0)

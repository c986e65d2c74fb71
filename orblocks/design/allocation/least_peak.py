"""The least-peak program (23) and (24) of Galeani et al., with its grid refined until it is exact.

The program on a grid bounds the peak from below. Each round adds the times at which the true input
exceeds that bound, until the two meet (an exchange method).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from orblocks.design.allocation.periodic import Waves, root_mean_square
from orblocks.errors import DesignError
from orblocks.hints import Array
from orblocks.linalg.convex import solve_program
from orblocks.linalg.subspaces import split_rows
from orblocks.linalg.tolerances import STAIRCASE

GAP = 1e-5
"""The largest relative distance between the peak and its lower bound."""

_UNEXCITED = 1e-12  # directions of theta that w0 shows less than this are left at zero
_MOST_ROUNDS = 40
_PATIENCE = 3  # rounds without progress
_ROUNDING = 2e-9  # of the solver, in units of the peak at theta = 0
_WALL_WEIGHT = 100  # a wall is a limit itself, so it is kept this much more closely than the peak
_SETTINGS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_REMEDY = "give a smaller bound, fewer pieces, or leave bound out"


class OutOfReach(DesignError):
    """No thetas within their bounds keep to the walls."""


Cuts = tuple[csr_array, Array, Array]
"""(M, c, wall): M @ thetas + c is at most alpha, or at most 0 at a wall."""


@dataclass(frozen=True)
class PeakProgram:
    """Minimise alpha² + sum |penalty @ (theta_k, 1)|² + jump_penalty² sum |delta_k|².

    Along each of the `signals`, each row of (Gamma + sum_i theta_i Gammas[i]) w + offsets is at most alpha, or at
    most 0 if it is one of the `walls`. The rows are about 1 in size at theta = 0. `Pis` is in the coordinates of R*,
    and None without the continuity condition (14). `bound` and `jump_bound` have a lower and an upper row.
    """

    signals: Sequence[Waves]
    edges: Array
    Gamma: Array
    Gammas: Array
    offsets: Array
    walls: Array
    Pis: Array | None
    bound: Array
    jump_bound: Array
    penalty: Array
    jump_penalty: float

    def solve(self, aim: float) -> tuple[Array, float]:
        """(thetas, lower bound). Refinement stops at the absolute gap `aim`, or where it stalls within GAP."""
        pieces, rows = len(self.edges) - 1, len(self.Gamma)
        piece, t = self.signals[0].grid(self.edges, density=2)
        ties = self._ties()
        changes = [self._whitening(t[piece == k], ties, k) for k in range(pieces)]
        to_theta = csr_array(scipy.sparse.block_diag([scipy.sparse.coo_array(T) for T in changes]))
        equalities = self._equalities(ties, changes)
        grid = np.repeat(piece, rows), np.tile(np.arange(rows), len(t)), np.repeat(t, rows)
        cuts = [self._cuts(waves, *grid) for waves in self.signals]
        rounds: list[tuple[float, Array, float]] = []
        while len(rounds) < _MOST_ROUNDS:
            thetas, alpha = self._solve_on_grid(cuts, to_theta, equalities)
            gains, gap = self.Gamma + np.tensordot(thetas, self.Gammas, axes=1), 0.0
            for waves in self.signals:
                piece, row, t, value = waves.extrema(gains, self.edges)
                value += self.offsets[row]
                excess = np.where(self.walls[row], _WALL_WEIGHT * (value - _ROUNDING), value - alpha)
                gap, over = max(gap, excess.max()), excess > 0
                cuts.append(self._cuts(waves, piece[over], row[over], t[over]))
            rounds.append((gap, thetas, alpha))
            best = int(np.argmin([gap for gap, _, _ in rounds]))
            stalled = len(rounds) - best > _PATIENCE and rounds[best][0] <= GAP * alpha
            if stalled or rounds[best][0] <= max(min(aim, GAP * alpha / 10), _ROUNDING):
                break
        gap, thetas, alpha = rounds[best]
        if gap > GAP * alpha + _ROUNDING:
            raise DesignError(f"the solver failed to bring the peak within {GAP:g} of its lower bound; {_REMEDY}")
        return thetas, alpha

    def _cuts(self, waves: Waves, piece: Array, row: Array, t: Array) -> Cuts:
        s, pieces, w = len(self.Gammas), len(self.edges) - 1, waves(t)
        entries = np.einsum("stq,tq->ts", self.Gammas[:, row], w)
        layout = (entries.ravel(), (s * piece[:, None] + np.arange(s)).ravel(), s * np.arange(len(t) + 1))
        constant = (self.Gamma[row] * w).sum(axis=1) + self.offsets[row]
        return csr_array(layout, shape=(len(t), s * pieces)), constant, self.walls[row]

    def _ties(self) -> list[Array]:
        """For each jump, independent rows of (23c). They lie in R*, so there are fewer than n for a signal."""
        if self.Pis is None or len(self.edges) == 2:
            return []
        # theta's basis is orthonormal in the user's units, so ranks are decided in one that is so in the motions.
        motions = np.concatenate([self.Pis, self.Gammas], axis=1) @ root_mean_square(self.signals)
        _, sigma, Vh = np.linalg.svd(motions.reshape(len(motions), -1).T, full_matrices=False)
        excited = sigma > _UNEXCITED * sigma[0]
        sigma, Vh = sigma[excited], Vh[excited]
        at_jumps = np.stack([waves(self.edges[:-1]) for waves in self.signals], axis=2)
        rows = [(self.Pis @ w).reshape(len(motions), -1).T @ Vh.T / sigma for w in at_jumps]
        return [split_rows(M, 10 * STAIRCASE)[0].T * sigma @ Vh for M in rows]

    def _whitening(self, t: Array, ties: list[Array], k: int) -> Array:
        """T such that theta_k = T phi_k makes all that acts on phi_k about as large as phi_k itself.

        On a short piece some directions of theta barely show in u, which would defeat the solver.
        """
        s, w = len(self.Gammas), np.vstack([waves(t) for waves in self.signals])
        acting = [
            np.einsum("siq,tq->tis", self.Gammas, w).reshape(-1, s) / np.sqrt(2 * len(w)),  # an input has two rows
            *(ties[j % len(ties)] for j in (k, k + 1) if ties),
            self.penalty[:, :s],
            np.diag(1 / _reach(self.bound)),
        ]
        _, sigma, Vh = np.linalg.svd(np.vstack(acting), full_matrices=False)
        return Vh.T / np.where(sigma > _UNEXCITED * sigma[0], sigma, sigma[0] or 1.0)

    def _equalities(self, ties: list[Array], changes: list[Array]) -> csr_array:
        """The continuity conditions on the whitened variables, with orthonormal rows for each jump."""
        s, pieces = len(self.Gammas), len(changes)
        blocks = [csr_array((0, s * pieces))]
        for k, tie in enumerate(ties):
            rows = np.linalg.qr(np.hstack([-tie @ changes[k - 1], tie @ changes[k]]).T)[0].T
            columns = np.arange(s * (k - 1), s * (k + 1)) % (s * pieces)
            layout = (rows.ravel(), np.tile(columns, len(rows)), 2 * s * np.arange(len(rows) + 1))
            blocks.append(csr_array(layout, shape=(len(rows), s * pieces)))
        return scipy.sparse.vstack(blocks, format="csr")

    def _solve_on_grid(self, cuts: list[Cuts], to_theta: csr_array, equalities: csr_array) -> tuple[Array, float]:
        import cvxpy as cp  # slow to import

        pieces, s = len(self.edges) - 1, len(self.Gammas)
        to_jump = to_theta - to_theta[np.roll(np.arange(pieces * s), s)]
        phi, alpha = cp.Variable(pieces * s), cp.Variable()
        matrices, constants, walls = zip(*cuts, strict=True)
        rows = scipy.sparse.vstack(matrices) @ to_theta @ phi + np.concatenate(constants)
        constraints = [rows <= alpha * (1.0 - np.concatenate(walls))]
        if equalities.shape[0]:
            constraints.append(equalities @ phi == 0)
        for matrix, bounds in ((to_theta, self.bound), (to_jump, self.jump_bound)):
            for sign, bound in zip((-1, 1), np.tile(bounds, pieces), strict=True):
                if (held := np.flatnonzero(np.isfinite(bound))).size:
                    entries = matrix[held]
                    scale = sign / np.maximum(np.abs(bound[held]), abs(entries).sum(axis=1) + np.finfo(float).tiny)
                    constraints.append(scipy.sparse.diags_array(scale) @ entries @ phi <= scale * bound[held])
        costs = []
        if self.penalty.size:
            each = scipy.sparse.block_diag([scipy.sparse.coo_array(self.penalty[:, :s])] * pieces) @ to_theta
            costs.append(cp.sum_squares(each @ phi + np.tile(self.penalty[:, s], pieces)))
        if self.jump_penalty:
            costs.append(cp.sum_squares(self.jump_penalty * to_jump @ phi))
        objective = cp.square(alpha) + sum(costs) if costs else cp.pos(alpha)
        program = cp.Problem(cp.Minimize(objective), constraints)
        try:
            solve_program(program, f"the allocation; {_REMEDY}", **_SETTINGS)
        except DesignError:
            if self.walls.any() and program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                raise OutOfReach from None
            raise
        return (to_theta @ phi.value).reshape(pieces, s), max(float(alpha.value), 0.0)


def _reach(bounds: Array) -> Array:
    """Half the room between a lower and an upper row."""
    return (bounds[1] - bounds[0]) / 2

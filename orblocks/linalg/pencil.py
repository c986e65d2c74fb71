"""The system matrix [A - sI, B; C, D] at one point s: its rank, null spaces and solutions."""

import numpy as np
import scipy.linalg

from orblocks.arrays import Array
from orblocks.linalg.scaling import Balanced
from orblocks.linalg.spectrum import persistent_modes
from orblocks.linalg.tolerances import DELICATE, RANK

_SMALL = 40  # up to this many rows a singular value decomposition costs nothing
_MOST_LIFT = 1e3  # equilibration lifts a row or column no further, or it would lift rounding too


class Pencil:
    """A factorisation of the system matrix of a balanced system.

    `margin` is its relative distance from losing row rank, `null` spans its kernel, and the rows
    of `obstruction` span its left kernel: M X = R is solvable when obstruction @ R = 0.
    """

    def __init__(self, A: Array, B: Array, C: Array, D: Array, s: complex, size: float) -> None:
        n = len(A)
        M = np.empty((n + len(C), n + B.shape[1]), dtype=complex if s.imag else float)
        M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:] = A, B, C, D
        diagonal = np.arange(n)
        bound = np.abs(M.real)  # of the terms, so that a cancellation in A - sI stays visible
        bound[diagonal, diagonal] += abs(s)
        M[diagonal, diagonal] -= s if s.imag else s.real
        self._rows = 1 / np.maximum(bound.max(axis=1, initial=0), size / _MOST_LIFT)[:, None]
        bound *= self._rows
        self._columns = 1 / np.maximum(bound.max(axis=0, initial=0), 1 / _MOST_LIFT)[:, None]
        M *= self._rows * self._columns.T
        self._M = M
        self._inverse: Array | None = None
        if not (_SMALL < len(M) <= M.shape[1] and self._factor_by_lu()):
            self._factor_by_svd()

    def _factor_by_lu(self) -> bool:
        """Factor the square part that pivoting picks. False where that is too ill-conditioned to judge."""
        M, rows = self._M, len(self._M)
        getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (M,))
        lu, swaps, singular = getrf(M.T)
        if singular:
            return False
        order = list(range(M.shape[1]))
        for i, j in enumerate(swaps.tolist()):
            order[i], order[j] = order[j], order[i]
        self._lu, self._picked, spare = np.asfortranarray(lu[:rows]), np.array(order[:rows]), order[rows:]
        self.margin = float(gecon(self._lu, 1.0)[0])  # the rows are equilibrated: their norm is about 1
        if not self.margin > DELICATE:
            return False
        null = -self._apply_inverse(M[:, spare])
        null[spare, range(len(spare))] = 1.0
        self.null = self._columns * null
        self.obstruction = np.zeros((0, rows))
        return True

    def _factor_by_svd(self) -> None:
        U, sigma, Vh = np.linalg.svd(self._M)
        rank = int((sigma > RANK).sum())
        self.margin = min(float(sigma.min(initial=1.0)), 1.0) if len(sigma) == len(U) else 0.0
        self._inverse = Vh[:rank].conj().T / sigma[:rank] @ U[:, :rank].conj().T
        self.null = self._columns * Vh[rank:].conj().T
        self.obstruction = U[:, rank:].conj().T * self._rows.T

    def _apply_inverse(self, R: Array) -> Array:
        if self._inverse is not None:
            return self._inverse @ R
        X = np.zeros((self._M.shape[1], R.shape[1]), dtype=np.result_type(R, self._M))
        if R.size:
            unswapped = np.arange(len(R), dtype=np.int32)
            X[self._picked] = scipy.linalg.lu_solve((self._lu, unswapped), R, trans=1, check_finite=False)
        return X

    def solve(self, R: Array) -> Array:
        """One solution of M X = R, refined once."""
        R = self._rows * R
        X = self._apply_inverse(R)
        X += self._apply_inverse(R - self._M @ X)
        return self._columns * X

    def size_of(self, R: Array) -> Array:
        """The column norms of R, in the scale in which `obstruction` has unit rows."""
        return np.linalg.norm(self._rows * R, axis=0)


def zero_margin(system: Balanced, s: complex) -> float:
    """How far s is from being a zero, or the system from having too few independent inputs."""
    return Pencil(system.A, system.B, system.C, system.D, s, system.size).margin


def reach_margin(A: Array, B: Array, s: complex, size: float) -> float:
    """The Hautus test at s: how far [A - sI, B] is from losing rank."""
    return Pencil(A, B, np.zeros((0, len(A))), np.zeros((0, B.shape[1])), s, size).margin


def reach_margins(A: Array, B: Array, size: float) -> dict[complex, float]:
    """The Hautus margin of each mode of a balanced A that does not decay."""
    return {mode.value: reach_margin(A, B, mode.value, size) for mode in persistent_modes(A, size)}


def unreachable_modes(A: Array, B: Array, size: float, *, on_axis: bool = False) -> list[complex]:
    """The modes that do not decay (or those on the imaginary axis alone) and that B cannot move."""
    return [s for s, margin in reach_margins(A, B, size).items() if margin <= RANK and not (on_axis and s.real)]

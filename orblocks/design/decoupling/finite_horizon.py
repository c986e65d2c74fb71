"""The finite-horizon optimum (Bernhard and Adamy, Lemma 3), in closed form.

The difference between the Riccati solution and its limit obeys a Bernoulli equation, which one
matrix exponential solves. So nothing is integrated backwards, stored or interpolated, and the law
holds for every w0.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from orblocks.guard import guarded
from orblocks.hints import Array
from orblocks.linalg.tolerances import DUST


@dataclass(frozen=True, eq=False)
class FiniteHorizon:
    """Call it with a time for the gains (K, L). Past the horizon they are the static optimal ones."""

    horizon: float
    K: Array
    L: Array
    loop: Array
    """The static optimal loop on the balanced (x, w)."""
    moved: Array
    """An orthonormal basis of states that holds all that the free input moves."""
    costate: Array
    """[P_s, Pi_v] in those rows: the limit of the costate's dependence on the balanced (x, w)."""
    gramian: Array
    """The static loop's controllability Gramian from the free input, in that basis."""
    to_input: Array
    """From the costate to u."""
    scale: Array
    """The balanced states' units."""
    growth: float
    """That of the signals. It is moved from one exponential to the other, which decays faster, so neither overflows."""

    @guarded
    def __call__(self, t: float) -> tuple[Array, Array]:
        n, V, left = len(self.scale), self.moved, self.horizon - t
        if left < 0 or not V.size:
            return self.K, self.L
        fading = scipy.linalg.expm((V.T @ self.loop[:n, :n] @ V + self.growth * np.eye(V.shape[1])) * left)
        if not np.abs(fading).max() > DUST:
            return self.K, self.L
        motion = scipy.linalg.expm((self.loop - self.growth * np.eye(len(self.loop))) * left)
        W = self.gramian - fading @ self.gramian @ fading.T * np.exp(-2 * self.growth * left)
        shortfall = fading.T @ np.linalg.solve(np.eye(len(W)) - self.costate[:, :n] @ V @ W, self.costate @ motion)
        change = self.to_input @ shortfall
        return self.K - change[:, :n] / self.scale, self.L + change[:, n:]

"""The finite-horizon optimum (Bernhard and Adamy, Lemma 3), in closed form.

The difference between the Riccati solution and its limit obeys a Bernoulli equation, which one
matrix exponential solves. So nothing is integrated backwards, stored or interpolated, and the law
holds for every w0.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from orblocks.hints import Array


@dataclass(frozen=True, eq=False)
class FiniteHorizon:
    """Call it with a time for the gains (K, L). Past the horizon they are the static optimal ones."""

    horizon: float
    K: Array
    L: Array
    loop: Array
    """The static optimal loop on the balanced (x, w)."""
    costate: Array
    """[P_s, Pi_v]: the limit of the costate's dependence on the balanced (x, w)."""
    gramian: Array
    """The static loop's controllability Gramian from the free input."""
    to_input: Array
    """From the costate to u."""
    scale: Array
    """The balanced states' units."""

    def __call__(self, t: float) -> tuple[Array, Array]:
        if t > self.horizon:
            return self.K, self.L
        n = len(self.scale)
        E = scipy.linalg.expm(self.loop * (self.horizon - t))
        W = self.gramian - E[:n, :n] @ self.gramian @ E[:n, :n].T
        shortfall = E[:n, :n].T @ np.linalg.solve(np.eye(n) - self.costate[:, :n] @ W, self.costate @ E)
        change = self.to_input @ shortfall
        return self.K - change[:, :n] / self.scale, self.L + change[:, n:]

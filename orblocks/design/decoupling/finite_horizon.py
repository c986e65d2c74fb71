"""The optimal use of the free inputs over a finite horizon, in closed form.

The optimum (13) is z = -B' (P(t) x + v(t)), where the costate's terms solve the differential equations (14) and (15)
backwards from zero at the horizon. On the state (x, w) the two are one Riccati equation, and the difference between
its solution and its limit [Ps, Pi_v] obeys a Bernoulli equation. With the time `left` to the horizon, that gives::

    [P(t), Pi_v(t)] = [Ps, Pi_v] - exp(Ac' left) (I - Ps W(left))^-1 [Ps, Pi_v] exp(Aj left)

Ac is the static optimal loop, Aj the same loop together with the exosystem, and W(left) the controllability Gramian of
(Ac, B) over that time. So nothing is integrated backwards, stored or interpolated, and the law holds for every w0.

Source of the problem: Bernhard and Adamy, "Static Optimal Decoupling Control for Linear Over-Actuated Systems
Regarding Time-Varying References", Lemma 3.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from orblocks.guard import guarded
from orblocks.hints import Array
from orblocks.linalg.tolerances import ZERO_ENTRY


@dataclass(frozen=True, eq=False)
class FiniteHorizon:
    """Call it with a time for the gains (K, L). Past the horizon they are the static optimal ones."""

    horizon: float
    K: Array
    L: Array
    loop: Array
    """Aj: the static optimal loop on the scaled (x, w)."""
    moved: Array
    """An orthonormal basis V of the k internal states that the free inputs move, n x k."""
    costate: Array
    """V' [Ps, Pi_v], k x (n + q)."""
    gramian: Array
    """The static loop's controllability Gramian from the free inputs over all time, k x k."""
    to_input: Array
    """The gain from the costate to -u, m x k."""
    scale: Array
    """The units of the scaled states."""
    growth: float
    """The signals' growth rate. It is moved from exp(Aj left) into exp(Ac left), so that neither overflows."""

    @guarded
    def __call__(self, t: float) -> tuple[Array, Array]:
        n, V, left = len(self.scale), self.moved, self.horizon - t
        if left < 0 or not V.size:
            return self.K, self.L
        fading = scipy.linalg.expm((V.T @ self.loop[:n, :n] @ V + self.growth * np.eye(V.shape[1])) * left)
        if not np.abs(fading).max() > ZERO_ENTRY:
            return self.K, self.L
        motion = scipy.linalg.expm((self.loop - self.growth * np.eye(len(self.loop))) * left)
        W = self.gramian - fading @ self.gramian @ fading.T * np.exp(-2 * self.growth * left)
        Ps = self.costate[:, :n] @ V
        shortfall = fading.T @ np.linalg.solve(np.eye(len(W)) - Ps @ W, self.costate @ motion)
        change = self.to_input @ shortfall
        return self.K - change[:, :n] / self.scale, self.L + change[:, n:]

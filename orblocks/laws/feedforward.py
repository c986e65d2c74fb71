"""Feedforward from a model, for a reference that is known ahead: optimal preview control.

With r the reference, s[k] = r[k + 1] - r[k] its slope and x the model's state less its steady state for r,

    ξ    = x - Π s                                  the distance from the steady state of a ramp
    a    = -K ξ + Σ_j G_j (s[k + j + 1] - s[k + j])
    u    = a + U (r, s)                             the input
    v    = C ξ + V (r, s)                           what the controller would read of the model
    x   <- A ξ + B a + Π s

This minimises the sum of |e|² and a small multiple of |a|², with the changes of slope known for some samples ahead
(Tomizuka, "Optimal Continuous Finite Preview Problem", IEEE Trans. Automatic Control 20, 1975). It needs no inverse, so
delays and unstable zeros are no special case. The feedback reads its sensors less v, and so acts only on what the model
does not foresee.
"""

from dataclasses import dataclass, replace

import numpy as np

from orblocks.hints import Array
from orblocks.laws.law import WrappedLaw
from orblocks.laws.linear import Controller, Limited, Stored
from orblocks.problem import Problem


@dataclass(frozen=True, eq=False)
class Feedforward:
    """The matrices above, at the sample time `dt`. G has the shape (taps, m, p)."""

    dt: float
    A: Array
    B: Array
    C: Array
    Pi: Array
    K: Array
    G: Array
    U: Array
    V: Array

    @property
    def preview(self) -> int:
        """How many samples of the reference it needs, after the present one."""
        return len(self.G) + 1

    @property
    def width(self) -> int:
        """The number of entries of v and u together."""
        return len(self.V) + len(self.U)

    def plan(self, problem: Problem, count: int) -> Array:
        """The rows (v, u) of the first samples, for the tables in the problem's reference."""
        r = problem.table_values(self.dt * np.arange(count + self.preview)) @ problem.R.T
        s = np.diff(r, axis=0)
        bends = np.diff(s, axis=0)
        ahead = sum(bends[j : j + count] @ gain.T for j, gain in enumerate(self.G))
        driven, closed = ahead @ self.B.T - bends[:count] @ self.Pi.T, self.A - self.B @ self.K
        distances = np.empty((count, len(closed)))
        distance = -self.Pi @ s[0]
        for k in range(count):
            distances[k] = distance
            distance = closed @ distance + driven[k]
        steady = np.hstack([r[:count], s[:count]])
        return np.hstack([distances @ self.C.T + steady @ self.V.T, ahead - distances @ self.K.T + steady @ self.U.T])


@dataclass(frozen=True, eq=False)
class FeedforwardLaw(WrappedLaw):
    """A linear controller with a feedforward. Its poles and margins are those of the controller."""

    inner: Controller
    feedforward: Feedforward

    @property
    def time_invariant(self) -> bool:
        return False

    def with_plan_input(self) -> Controller:
        """The controller with one more input, "plan" = (v, u): it reads its signals less v, and adds u."""

        def extended(law: Controller | Limited) -> dict[str, Array]:
            B = np.hstack([law.B, -law.B, np.zeros((len(law.A), len(law.C)))])
            return {"B": B, "D": np.hstack([law.D, -law.D, np.eye(len(law.C))])}

        c = self.inner
        limited = c.limited and replace(c.limited, **extended(c.limited))  # type: ignore[arg-type]
        B, D = extended(c).values()
        inputs, widths = (*c.inputs, "plan"), (*c.widths, self.feedforward.width)
        return Controller(c.A, B, c.C, D, inputs, widths, c.dt, c.latency, limited)

    def equations(self) -> tuple[str, dict[str, Array]]:
        text, matrices = self.inner.equations()
        return f"{text}. A feedforward from the table adds to u, and what it expects is taken from v", matrices

    def variables(self) -> dict[str, Stored]:
        return self.inner.variables()

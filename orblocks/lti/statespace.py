"""A little algebra of state-space systems."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array


class StateSpace(NamedTuple):
    """x' = A x + B u,  y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def gain(cls, D: Array) -> "StateSpace":
        """y = D u."""
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    def then(self, second: "StateSpace") -> "StateSpace":
        """This system's output drives the second. This one's states come first."""
        n, k = len(self.A), len(second.A)
        A = np.zeros((n + k, n + k))
        A[:n, :n], A[n:, :n], A[n:, n:] = self.A, second.B @ self.C, second.A
        B, C = np.vstack([self.B, second.B @ self.D]), np.hstack([second.D @ self.C, second.C])
        return StateSpace(A, B, C, second.D @ self.D)

    def beside(self, other: "StateSpace") -> "StateSpace":
        """The two with their states, inputs and outputs stacked."""
        return StateSpace(*(block_diag(mine, theirs) for mine, theirs in zip(self, other, strict=True)))

    def scaled(self, outputs: Array | float = 1.0, inputs: Array | float = 1.0) -> "StateSpace":
        """diag(outputs) G diag(inputs)."""
        rows = np.reshape(outputs, (-1, 1))
        return StateSpace(self.A, self.B * inputs, rows * self.C, rows * self.D * inputs)

    def to_w_plane(self, dt: float) -> "StateSpace":
        """For a sampled system: the continuous one with the same response at s = (2 / dt) (z - 1) / (z + 1)."""
        n = len(self.A)
        inverse = np.linalg.inv(self.A + np.eye(n))
        A, B, C = 2 / dt * inverse @ (self.A - np.eye(n)), 4 / dt * inverse @ self.B, self.C @ inverse
        return StateSpace(A, B, C, self.D - C @ self.B)

    def from_w_plane(self, dt: float) -> "StateSpace":
        """The inverse of `to_w_plane`: Tustin's rule."""
        n = len(self.A)
        inverse = np.linalg.inv(np.eye(n) - dt / 2 * self.A)
        B = dt * inverse @ self.B
        return StateSpace(np.eye(n) + dt * inverse @ self.A, B, self.C @ inverse, self.D + self.C @ B / 2)

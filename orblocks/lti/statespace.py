"""A linear time-invariant system in state space, which knows its time base."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array
from orblocks.lti.frequency_response import Resolvent
from orblocks.lti.timebase import TimeBase


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = A x + B u and y = C x + D u. With a sample time `dt`, x[k + 1] stands in place of x'.

    A is n x n, B is n x m, C is p x n and D is p x m. The system unpacks as ``A, B, C, D = system``. It does not check
    its matrices: `lti.conversion` makes one from a user's input.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = field(default=None, kw_only=True)

    @staticmethod
    def gain(D: Array, dt: float | None = None) -> "StateSpace":
        """The system y = D u, which has no state."""
        return StateSpace(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D, dt=dt)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.A, self.B, self.C, self.D))

    @property
    def time_base(self) -> TimeBase:
        """Continuous or discrete time, with its stability test and its frequency contour."""
        return TimeBase(self.dt)

    def poles(self) -> Array:
        """The poles as rates in 1/s, sorted. Those of a discrete system are log(z) / dt."""
        return np.sort_complex(self.time_base.poles_of(np.linalg.eigvals(self.A)))

    def is_stable(self) -> bool:
        """Whether every mode decays."""
        return self.time_base.is_stable(np.linalg.eigvals(self.A))

    def frequency_response(self, frequencies: Array) -> Array:
        """The transfer function at k frequencies in rad/s, as a k x p x m array."""
        return Resolvent(self.A)(self.C, self.B, self.time_base.contour(frequencies)) + self.D

    def series(self, second: "StateSpace") -> "StateSpace":
        """The system in which this one's output drives `second`. This one's states come first."""
        n, k = len(self.A), len(second.A)
        A = np.zeros((n + k, n + k))
        A[:n, :n], A[n:, :n], A[n:, n:] = self.A, second.B @ self.C, second.A
        B = np.vstack([self.B, second.B @ self.D])
        C = np.hstack([second.D @ self.C, second.C])
        return StateSpace(A, B, C, second.D @ self.D, dt=self.shared_dt(second))

    def append(self, other: "StateSpace") -> "StateSpace":
        """The two systems side by side, with their states, inputs and outputs stacked."""
        A, B, C, D = (block_diag(mine, theirs) for mine, theirs in zip(self, other, strict=True))
        return StateSpace(A, B, C, D, dt=self.shared_dt(other))

    def scaled(self, outputs: Array | float = 1.0, inputs: Array | float = 1.0) -> "StateSpace":
        """The system diag(outputs) G diag(inputs), where G is this one."""
        rows = np.reshape(outputs, (-1, 1))
        return StateSpace(self.A, self.B * inputs, rows * self.C, rows * self.D * inputs, dt=self.dt)

    def shared_dt(self, other: "StateSpace") -> float | None:
        """The sample time of a connection of the two systems. A plain gain with no dt suits any time base."""
        own = {system.dt for system in (self, other) if system.dt is not None or len(system.A)}
        if len(own) > 1:
            raise ValueError(f"systems with dt={self.dt} and dt={other.dt} cannot be connected")
        return own.pop() if own else None

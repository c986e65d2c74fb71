"""The time base of a system: continuous, or discrete with a sample time dt.

All that differs between the two is decided here, so that other code does not branch on dt.

    continuous                  discrete
    x' = A x + B u              x[k + 1] = A x[k] + B u[k]
    eigenvalue s                eigenvalue z = exp(s dt)
    stable where Re s < 0       stable where |z| < 1
    response at s = j omega     response at z = exp(j omega dt), up to omega = pi / dt

Throughout the package a *pole* is a rate s in 1/s, for a discrete system too. An *eigenvalue* is that of A.
"""

from dataclasses import dataclass

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.tolerances import RANK
from orblocks.linalg.transition import StateTransition


def unstable_poles(poles: Array, size: float = 0.0) -> Array:
    """The poles that lie right of the imaginary axis, or that rounding cannot tell from it.

    Args:
        poles: Rates in 1/s.
        size: The size of the matrix that the poles come from, where it may be larger than the largest of them.
    """
    return poles[poles.real >= -0.1 * RANK * np.abs(poles).max(initial=size)]


@dataclass(frozen=True)
class TimeBase:
    """Continuous time where `dt` is None, and otherwise samples that are `dt` apart."""

    dt: float | None = None

    @property
    def is_discrete(self) -> bool:
        """Whether time goes in samples."""
        return self.dt is not None

    @property
    def nyquist_frequency(self) -> float:
        """Half the sampling rate, in rad/s. It is infinite in continuous time."""
        return np.inf if self.dt is None else np.pi / self.dt

    def eigenvalues_of(self, poles: Array) -> Array:
        """The eigenvalues that a system with these poles has: s itself, or exp(s dt)."""
        return poles if self.dt is None else np.exp(poles * self.dt)

    def poles_of(self, eigenvalues: Array) -> Array:
        """The poles of a system with these eigenvalues: s itself, or log(z) / dt.

        An eigenvalue at z = 0 is left out. Its mode is gone after one sample, so it has no rate.
        """
        eigenvalues = eigenvalues.astype(complex)
        if self.dt is None:
            return eigenvalues
        return np.log(eigenvalues[np.abs(eigenvalues) > RANK]) / self.dt

    def unstable_poles(self, eigenvalues: Array, size: float = 0.0) -> Array:
        """The poles of the modes that do not decay. `size` is as in the function `unstable_poles`."""
        return unstable_poles(self.poles_of(eigenvalues), size)

    def is_stable(self, eigenvalues: Array, size: float = 0.0) -> bool:
        """Whether every mode decays."""
        return not self.unstable_poles(eigenvalues, size).size

    def contour(self, frequencies: Array) -> Array:
        """The points at which a transfer function gives the response at these frequencies, in rad/s."""
        return self.eigenvalues_of(1j * frequencies)

    def transition(self, A: Array, duration: float) -> Array:
        """The matrix that advances the free motion of A by `duration`, which is rounded to whole samples."""
        if self.dt is None:
            return StateTransition(A).transition(duration)
        return np.linalg.matrix_power(A, round(duration / self.dt))

    def from_continuous(self, S: Array) -> Array:
        """The matrix that has, on this time base, the free motion of w' = S w: S itself, or exp(S dt)."""
        return S if self.dt is None or not S.size else StateTransition(S).transition(self.dt)


CONTINUOUS = TimeBase()

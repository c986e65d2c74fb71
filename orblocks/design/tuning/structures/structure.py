"""What the tuner knows of a controller: a fixed internal model, and a matrix that depends on the parameters.

The controller reads v, which stacks e, and then y and r where it has them::

    z' = Phi z + Psi e                      the internal model, which is never tuned

    [x']              [x]
    [u ] = T(theta) @ [z]                   all the rest
                      [v]

The block of T that takes x to x' is block diagonal, with blocks of one or two states.
Whatever theta is, the controller holds the internal model, so every stable loop regulates. A sampled controller is
stated in the w-plane, and Tustin's rule then gives it exactly.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from orblocks.hints import Array
from orblocks.laws.law import Controller
from orblocks.lti.statespace import StateSpace, tustin

_COMPLEX_STEP = 1e-30


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure(ABC):
    """A form of controller, at one value of its parameters.

    Attributes:
        Phi, Psi: The internal model, of shapes (k, k) and (k, p).
        inputs, widths: The names of the signals in v, and their sizes.
        theta: The parameters.
    """

    Phi: Array
    Psi: Array
    inputs: tuple[str, ...]
    widths: tuple[int, ...]
    theta: Array

    @property
    @abstractmethod
    def states(self) -> int:
        """The size of x."""

    @abstractmethod
    def step_scales(self, sizes: Array) -> Array:
        """For each parameter, 1 over the change that counts as large; or 0 where only its effect on the loop counts.

        `sizes` has the size in the loop of each signal that T reads.
        """

    @abstractmethod
    def matrix(self, theta: Array) -> Array:
        """T for each row of theta (count, parameters). It must be analytic, and take complex parameters too."""

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The matrix G and the vector h of the linear bounds G theta <= h."""

    @property
    def order(self) -> int:
        """The number of states of the controller."""
        return len(self.Phi) + self.states

    def at(self, theta: Array) -> Self:
        """The same form with other parameters."""
        return replace(self, theta=theta)

    def jacobian(self, theta: Array) -> Array:
        """The derivatives (entries, parameters) of T's entries. A complex step gives them exactly, up to rounding."""
        moved = self.matrix(theta + 1j * _COMPLEX_STEP * np.eye(len(theta)))
        return moved.imag.reshape(len(theta), -1).T / _COMPLEX_STEP

    def system(self) -> StateSpace:
        """The controller from v to u, in continuous time or in the w-plane. Its state is z, and then x."""
        T, n, (k, p) = self.matrix(self.theta[None])[0], self.states, self.Psi.shape
        on_x, on_z, on_v = np.split(T, [n, n + k], axis=1)
        A = np.block([[self.Phi, np.zeros((k, n))], [on_z[:n], on_x[:n]]])
        B = np.vstack([np.pad(self.Psi, ((0, 0), (0, on_v.shape[1] - p))), on_v[:n]])
        return StateSpace(A, B, np.hstack([on_z[n:], on_x[n:]]), on_v[n:])

    def controller(self, dt: float | None, latency: int) -> Controller:
        """The controller as it is to run."""
        law, k = self.system(), len(self.Phi)
        if dt is not None:
            model = tustin(StateSpace(law.A[:k, :k], law.B[:k], law.C[:, :k], law.D), dt)
            law = tustin(law, dt)
            law.A[:k], law.B[:k] = np.pad(model.A, ((0, 0), (0, self.states))), model.B  # free of the others' rounding
        return Controller(law.A, law.B, law.C, law.D, self.inputs, self.widths, dt, latency)

"""From continuous to discrete time and back: the zero-order hold, and Tustin's bilinear map."""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.similarity import balance_square
from orblocks.linalg.transition import StateTransition, augment
from orblocks.lti.statespace import StateSpace


def zero_order_hold(system: StateSpace, dt: float, input_dynamics: Array | None = None) -> StateSpace:
    """The discrete system that equals a continuous one at the samples, when the input is held between them.

    Its A and B are the top rows of exp([[A, B], [0, 0]] dt) (Van Loan, "Computing Integrals Involving the Matrix
    Exponential", IEEE TAC 23, 1978). So each pole s becomes exactly exp(s dt).

    Args:
        system: A continuous system with m inputs.
        dt: The sample time.
        input_dynamics: An m x m matrix F, for inputs that are not held but follow u' = F u between the samples.
    """
    n, m = system.B.shape
    F = np.zeros((m, m)) if input_dynamics is None else input_dynamics
    step = StateTransition(augment(system.A, system.B, F)).transition(dt)
    return StateSpace(step[:n, :n], step[:n, n:], system.C, system.D, dt=dt)


def tustin(system: StateSpace, dt: float) -> StateSpace:
    """The discrete system whose response at z is that of a continuous one at s = (2 / dt) (z - 1) / (z + 1)."""
    A, B, C, D = system
    identity = np.eye(len(A))
    inverse = np.linalg.inv(identity - dt / 2 * A)
    B = dt * inverse @ B
    return StateSpace(identity + dt * inverse @ A, B, C @ inverse, D + C @ B / 2, dt=dt)


def inverse_tustin(system: StateSpace) -> StateSpace:
    """The continuous system that `tustin` maps to a discrete one: its image in the w-plane.

    Stability and peak gains carry over, so a method for continuous systems can be applied there. A continuous system
    is returned as it is.
    """
    if system.dt is None:
        return system
    (A, B, C, D), dt = system, system.dt
    identity, (balanced, scales) = np.eye(len(A)), balance_square(A)  # so that the units of the states cost no digits
    inverse, units = np.linalg.inv(balanced + identity), scales[:, None] / scales
    A, inverse = inverse @ (balanced - identity) * units, inverse * units
    C = C @ inverse
    return StateSpace(2 / dt * A, 4 / dt * inverse @ B, C, D - C @ B)

"""The PID controller, with a resonant term for each sinusoid. With y the output, and e = y - r::

    u = kp (b r - y) + ki ∫(r - y) - kd s / (tf s + 1) y + Σ (kr s + kq w) / (s² + w²) (r - y)

The gains are m x p matrices, and tf and b are numbers. The parameters are the free entries of the gains, then log tf,
then b. In place of kd stands kd / tf, the gain of the derivative term at high frequency.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from orblocks.design.tuning.structures.structure import Structure
from orblocks.hints import Array


def pid_model(integral: bool, values: list[complex], p: int) -> tuple[Array, Array]:
    """Phi and Psi. The states are the integral of e, then s / (s² + w²) e and w / (s² + w²) e for each value j w."""
    cells = [np.zeros((1, 1))] * integral + [np.array([[s.real, -s.imag], [s.imag, s.real]]) for s in values]
    into = np.vstack([np.eye(len(cell), 1) for cell in cells])
    return np.kron(block_diag(*cells), np.eye(p)), np.kron(into, np.eye(p))


@dataclass(frozen=True, eq=False, kw_only=True)
class Pid(Structure):
    """See the module. It reads e and r.

    Attributes:
        pattern: An m x p mask of the gains that may differ from zero.
        derivative: Whether there is a derivative term.
        filter_times: The least and the greatest tf.
        signs: For each free entry of a gain, the sign that its kp and kd must have, or 0 for any.
    """

    pattern: Array
    derivative: bool
    filter_times: tuple[float, float]
    signs: Array

    @property
    def states(self) -> int:
        return self.widths[0] * self.derivative

    @cached_property
    def terms(self) -> int:
        """The number of gains: kp, then one for each p states of the internal model, then any kd / tf."""
        return 1 + len(self.Phi) // self.widths[0] + self.derivative

    def step_scales(self, sizes: Array) -> Array:
        return 1.0 * (np.arange(len(self.theta)) >= self.terms * len(self.signs))

    def gains(self, theta: Array) -> Array:
        """The gains (count, terms, m, p) for each row of theta."""
        gains = np.zeros((len(theta), self.terms, *self.pattern.shape), dtype=theta.dtype)
        gains[:, :, self.pattern] = theta[:, : self.terms * len(self.signs)].reshape(len(theta), self.terms, -1)
        return gains

    def matrix(self, theta: Array) -> Array:
        gains, (m, p), n, k = self.gains(theta), self.pattern.shape, self.states, len(self.Phi)
        x, z, e, r = slice(0, n), slice(n, n + k), slice(n + k, n + k + p), slice(n + k + p, None)
        kp, b = gains[:, 0], theta[:, -1, None, None]
        T = np.zeros((len(theta), n + m, n + k + 2 * p), dtype=theta.dtype)
        T[:, n:, z] = -gains[:, 1 : 1 + k // p].transpose(0, 2, 1, 3).reshape(len(theta), m, k)
        T[:, n:, e], T[:, n:, r] = -kp, (b - 1) * kp
        if self.derivative:  # x is y through the filter, so the term is (kd / tf) (x - y)
            rate = np.exp(-theta[:, -2, None, None]) * np.eye(p)
            T[:, x, x], T[:, x, e], T[:, x, r] = -rate, rate, rate
            T[:, n:, x] = gains[:, -1]
            T[:, n:, e] -= gains[:, -1]
            T[:, n:, r] -= gains[:, -1]
        return T

    def bounds(self) -> tuple[Array, Array]:
        unit, entries = np.eye(len(self.theta)), len(self.signs)
        bounds = [(unit[-1], 1.0), (-unit[-1], 0.0)]
        if self.derivative:
            least, greatest = np.log(self.filter_times)
            bounds += [(unit[-2], greatest), (-unit[-2], -least)]
        for term in (0, self.terms - 1) if self.derivative else (0,):
            bounds += [(-self.signs[i] * unit[term * entries + i], 0.0) for i in np.flatnonzero(self.signs)]
        rows, limits = zip(*bounds, strict=True)
        return np.array(rows), np.array(limits)

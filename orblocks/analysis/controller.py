"""A linear controller."""

from dataclasses import dataclass

import numpy as np

from orblocks.arrays import frozen
from orblocks.hints import Array


@dataclass(frozen=True, eq=False)
class Limited:
    """A controller as it runs within its actuators' limits::

        c = C z + D v,    u = clip(c, lower, upper),    z' = A z + B v + W (u - c)

    z is the linear controller's state, then any states of the anti-windup. Those stay at zero while u = c.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    W: Array
    lower: Array
    upper: Array

    def __post_init__(self) -> None:
        for matrix in vars(self).values():
            frozen(matrix)


@dataclass(frozen=True, eq=False)
class Controller:
    """z' = A z + B v,  u = C z + D v,  where v stacks the signals named in `inputs`, `widths` wide.

    With `dt`, z[k + 1] stands for z', v[k] is read at t = k dt, and u[k] is held from tick k + `latency` on.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: tuple[str, ...]
    widths: tuple[int, ...]
    dt: float | None = None
    latency: int = 0
    limited: Limited | None = None
    """The same law with its limits and anti-windup, where it was designed for a problem that has limits."""

    def __post_init__(self) -> None:
        for matrix in (self.A, self.B, self.C, self.D):
            frozen(matrix)

    @classmethod
    def static(cls, K: Array, L: Array) -> "Controller":
        """u = -K x + L w."""
        D = np.hstack([-K, L])
        inputs, widths = ("x", "w"), (K.shape[1], L.shape[1])
        ports = 2 if L.size else 1
        empty = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        return cls(*empty, D, inputs[:ports], widths[:ports])

    @classmethod
    def dynamic(cls, A: Array, B: Array, C: Array, signal: str) -> "Controller":
        """A strictly proper controller of one signal."""
        return cls(A, B, C, np.zeros((len(C), B.shape[1])), (signal,), (B.shape[1],))

    @classmethod
    def observed(cls, A: Array, B: Array, Cm: Array, Dm: Array, K: Array, G: Array) -> "Controller":
        """u = -K z with z' = A z + B u + G (y - Cm z - Dm u)."""
        return cls.dynamic(A - G @ Cm - (B - G @ Dm) @ K, G, -K, "y")

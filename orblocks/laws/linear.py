"""A linear controller."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from orblocks.arrays import as_matrix, as_positive, frozen
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.lti.conversion import as_system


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


def as_controller(thing: object) -> Controller:
    """A user's linear controller: a block that holds its matrices, or a system from e to u, which may be sampled."""
    own = getattr(thing, "controller", thing)
    if isinstance(own, Controller):
        return own
    if (K := getattr(thing, "K", None)) is not None and (L := getattr(thing, "L", None)) is not None:
        return Controller.static(np.array(K), np.array(L))
    dt, inputs = getattr(thing, "dt", None), tuple(getattr(thing, "inlabels", None) or ("e",))
    if dt is True:
        raise ModelError("the controller is a discrete-time system with no sample time; give it its dt")
    A, B, C, D = _matrices(thing)
    if inputs not in (("e",), ("y",)):
        raise ModelError(f"a controller of your own must read e or y, but this one reads {', '.join(inputs)}")
    return Controller(A, B, C, D, inputs, (D.shape[1],), as_positive("dt", dt) if dt else None)


def _matrices(system: object) -> tuple[Array, Array, Array, Array]:
    """Unlike a plant, a controller may be a plain gain, or have a clock."""
    if hasattr(system, "to_ss") and hasattr(system, "to_zpk") and getattr(system, "dt", None):  # scipy's dlti
        system = system.to_ss()
    if hasattr(system, "noutputs") and hasattr(system, "num") and hasattr(system, "den"):  # python-control's tf
        if all(len(entry) == 1 for part in (system.num, system.den) for row in part for entry in row):
            return _gain(np.array(system.num)[..., 0] / np.array(system.den)[..., 0])
        system = SimpleNamespace(num=system.num, den=system.den, noutputs=system.noutputs)
    elif all(hasattr(system, name) for name in "ABCD"):
        system = tuple(getattr(system, name) for name in "ABCD")
    elif not isinstance(system, tuple | list) and not hasattr(system, "to_zpk"):
        raise ModelError(
            "a linear controller must be a design, (A, B, C, D), a scipy.signal or python-control system, or a block "
            f"that holds its matrices, but is {system!r:.60}"
        )
    if isinstance(system, tuple | list) and len(system) == 4 and not np.size(system[0]):
        return _gain(system[3])
    found = as_system(system)
    return found.A, found.B, found.C, found.D


def _gain(gain: object) -> tuple[Array, Array, Array, Array]:
    D = as_matrix("the controller's gain", gain)
    return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D

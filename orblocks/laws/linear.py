"""A linear time-invariant controller, and the form in which it runs within its actuators' limits."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np

from orblocks.arrays import as_matrix, as_positive, frozen
from orblocks.errors import ImproperError, ModelError
from orblocks.hints import Array
from orblocks.laws.limiter import Limiter
from orblocks.lti.conversion import as_system
from orblocks.lti.statespace import StateSpace
from orblocks.problem.limits import Limits

Stored: TypeAlias = Array | float | tuple[str, ...]
"""A value that a file can hold under a name."""

FEEDBACK_SIGNALS = ("e", "y", "x")
"""The signals that a controller may feed back. The other two that it may read, w and r, are outside the loop."""


@dataclass(frozen=True, eq=False)
class Limited(StateSpace):
    """A controller as it runs within its actuators' limits::

        c = C z + D v,    u = clip(c, lower, upper),    z' = A z + B v + W (u - c)

    z is the linear controller's state, then any states of the anti-windup. Those stay at zero while u = c.

    Attributes:
        rates: The limits of the slope of u, or None.
        rate_step: The time over which a continuous controller keeps to them. A sampled one takes its sample time.
        effect: Where there are spare inputs, an allocator that keeps effect @ u takes the place of the clip.
    """

    W: Array
    lower: Array
    upper: Array
    rates: Limits | None = None
    rate_step: float | None = None
    effect: Array | None = None

    @cached_property
    def limiter(self) -> Limiter:
        """What gives u from c."""
        step = self.dt or self.rate_step or 0.0
        increments = self.rates and Limits(step * self.rates.lower, step * self.rates.upper)
        return Limiter(Limits(self.lower, self.upper), increments, self.effect)

    def __post_init__(self) -> None:
        for matrix in (*self, self.W, self.lower, self.upper):
            frozen(matrix)


@dataclass(frozen=True, eq=False, init=False)
class Controller(StateSpace):
    """z' = A z + B v and u = C z + D v, where v stacks the signals that the controller reads.

    Attributes:
        inputs: The names of those signals, out of "e", "y", "r", "x" and "w".
        widths: The number of entries of each.
        dt: The sample time, or None. With one, z[k + 1] stands in place of z', and v[k] is read at t = k dt.
        latency: The number of samples that pass before u[k] acts. It is then held for one sample.
        limited: The same law with its limits and anti-windup, where it was designed for a problem that has limits.
    """

    inputs: tuple[str, ...]
    widths: tuple[int, ...]
    latency: int = 0
    limited: Limited | None = None

    def __init__(
        self,
        A: Array,
        B: Array,
        C: Array,
        D: Array,
        inputs: tuple[str, ...],
        widths: tuple[int, ...],
        dt: float | None = None,
        latency: int = 0,
        limited: Limited | None = None,
    ) -> None:
        super().__init__(frozen(A), frozen(B), frozen(C), frozen(D), dt=dt)
        if limited is not None and limited.dt != dt:
            limited = replace(limited, dt=dt)
        vars(self).update(inputs=inputs, widths=widths, latency=latency, limited=limited)

    @classmethod
    def static(cls, K: Array, L: Array, dt: float | None = None) -> "Controller":
        """The state feedback u = -K x + L w, for an m x n matrix K and an m x q matrix L."""
        A, B, C, D = StateSpace.gain(np.hstack([-K, L]))
        if not L.size:
            return cls(A, B, C, D, inputs=("x",), widths=(K.shape[1],), dt=dt)
        return cls(A, B, C, D, inputs=("x", "w"), widths=(K.shape[1], L.shape[1]), dt=dt)

    @classmethod
    def dynamic(cls, A: Array, B: Array, C: Array, signal: str, dt: float | None = None) -> "Controller":
        """The controller z' = A z + B v and u = C z, where v is the one signal that is named."""
        return cls(A, B, C, np.zeros((len(C), B.shape[1])), (signal,), (B.shape[1],), dt)

    @classmethod
    def observed(
        cls, A: Array, B: Array, Cm: Array, Dm: Array, K: Array, G: Array, dt: float | None = None
    ) -> "Controller":
        """The feedback u = -K z on the estimate z' = A z + B u + G (y - Cm z - Dm u) of the model (A, B, Cm, Dm)."""
        return cls.dynamic(A - G @ Cm - (B - G @ Dm) @ K, G, -K, "y", dt)

    def columns(self, *signals: str) -> Array:
        """A mask of the columns of B and D that belong to the named signals."""
        return np.repeat([name in signals for name in self.inputs], self.widths)

    # The rest is the `Law` protocol.
    time_invariant = True
    horizon = None
    caveat = None

    def frozen(self) -> "Controller":
        """The controller itself."""
        return self

    def frozen_forms(self) -> list["Controller"]:
        """The controller alone."""
        return [self]

    def gain_table(self) -> None:
        """A linear controller follows no schedule."""

    def equations(self) -> tuple[str, dict[str, Array]]:
        """The controller's equations as text, and the matrices that the text names."""
        reads = f"where v is {' above '.join(self.inputs)}"
        if not len(self.A):
            return f"u = D v, {reads}", {"D": self.D}
        update = "z' = A z + B v" if self.dt is None else "z[k + 1] = A z[k] + B v[k]"
        return f"{update} and u = C z + D v, {reads}", dict(zip("ABCD", self, strict=True))

    def variables(self) -> dict[str, Stored]:
        """What a file holds of the controller. As in MATLAB, dt = 0 means continuous time."""
        return self.matrices() | self.timing()

    def matrices(self) -> dict[str, Stored]:
        """A, B, C and D, with the names and the widths of the signals that are read."""
        return {**dict(zip("ABCD", self, strict=True)), "inputs": self.inputs, "widths": np.array(self.widths)}

    def timing(self) -> dict[str, Stored]:
        """The sample time and the latency, as a file holds them."""
        return {"dt": self.dt or 0.0, "latency": self.latency}


def as_controller(thing: object) -> Controller:
    """Convert a user's linear controller: a block that holds its matrices, or a system from e to u.

    The system may be continuous or discrete.
    """
    own = getattr(thing, "controller", thing)
    if isinstance(own, Controller):
        return own
    K, L = getattr(thing, "K", None), getattr(thing, "L", None)
    if K is not None and L is not None:
        return Controller.static(np.array(K), np.array(L))
    dt = getattr(thing, "dt", None)
    if dt is True:
        raise ModelError("the controller is a discrete-time system with no sample time; give it its dt")
    A, B, C, D = _realisation(thing)
    inputs = tuple(getattr(thing, "inlabels", None) or ("e",))
    if inputs not in (("e",), ("y",)):
        raise ModelError(f"a controller of your own must read e or y, but this one reads {', '.join(inputs)}")
    return Controller(A, B, C, D, inputs, (D.shape[1],), as_positive("dt", dt) if dt else None)


def _realisation(system: object) -> StateSpace:
    """The matrices of a controller, without its sample time. Unlike a plant, a controller may be a plain gain."""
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
    try:
        found = as_system(system)
    except ImproperError:
        raise ImproperError(
            "the controller has more zeros than poles, so it cannot be simulated or run; add a filter to its "
            "derivative, as in kd s / (tf s + 1)"
        ) from None
    return StateSpace(found.A, found.B, found.C, found.D)


def _gain(gain: object) -> StateSpace:
    return StateSpace.gain(as_matrix("the controller's gain", gain))

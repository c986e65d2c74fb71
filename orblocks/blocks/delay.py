"""A dead time."""

from functools import partial

import numpy as np
from bdsim.components import ContinuousBlock

from orblocks.arrays import as_nonnegative, as_positive, as_vector
from orblocks.blocks.parts.equations import Equations, Wires
from orblocks.errors import ModelError
from orblocks.hints import Array, VectorLike
from orblocks.laws.algebra import algebra
from orblocks.lti.delay.pade import LEAST_PADE_ORDER, PadeDelay


class Delay(Equations, ContinuousBlock):
    """y(t) = u(t - time). It is exact under orblocks.simulate. Under bdsim's own run it is a Padé approximant.

    The block's state is that of the approximant, for each entry of the signal.
    """

    nin = 1
    nout = 1
    inlabels = ("u",)
    outlabels = ("y",)
    linear = True

    def __init__(self, time: float = 1.0, *, x0: VectorLike | None = None, **blockargs: object) -> None:
        """Made from the length of the delay.

        :param time: length of the delay
        :type time: float
        :param x0: output until that time has passed; it also gives the width of a vector
        :type x0: array_like
        """
        time, before = as_nonnegative("time", time), as_vector("x0", 0.0 if x0 is None else x0)
        unit = np.eye(len(before) if time else 0)
        A, b = PadeDelay(0, LEAST_PADE_ORDER, 1.0).matrices()
        at_rest = np.kron(before[: len(unit)], -np.linalg.solve(A, b))
        super().__init__(x0=at_rest, feedthrough=not time, **blockargs)
        self._A, self._B, self._before, self.time = np.kron(unit, A), np.kron(unit, b[:, None]), before, time
        if time:
            self.add_param("time", when="setup", validate=partial(as_positive, "time"))

    def widths(self) -> tuple[int, ...]:
        return (len(self._before),)

    def check_width(self, port: int, found: int) -> int:
        if found != len(self._before):
            raise ModelError(f"block '{self.name}' is to delay {found} values; give it x0=np.zeros({found})")
        return found

    def delays(self) -> list[tuple[float, float]]:
        return [(self.time, value) for value in self._before.tolist() if self.time]

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [algebra().delayed(self, x[::LEAST_PADE_ORDER]) if self.time else inputs[0]]

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        algebra().record(self, inputs[0])
        return (self._A @ x + self._B @ inputs[0]) / self.time

    def output(self, t: float, inputs: Wires, x: Array) -> list[Array]:
        return self.outputs(x, [] if self.time else self.read(inputs))

    def deriv(self, t: float, inputs: Wires, x: Array) -> Array:
        return self.rates(x, self.read(inputs)) if self.time else np.zeros(0)

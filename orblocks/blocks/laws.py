"""Static control laws of x and w."""

import numpy as np
from bdsim.components import FunctionBlock

from orblocks.arrays import as_array
from orblocks.blocks.parts.arguments import law_of, static_gains
from orblocks.blocks.parts.equations import Equations, SimState, Wires
from orblocks.blocks.parts.varying_gains import Tabulated, VaryingLaw
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array, MatrixLike


class RegulatorFF(Equations, FunctionBlock):
    """u = -K x + (L + sum_i theta_i Ls[i]) w. The input theta exists only when the law is allocated."""

    nin = 2
    nout = 1
    inlabels = ("x", "w")
    outlabels = ("u",)
    linear = True
    K: Array
    L: Array
    Ls: Array

    def __init__(
        self,
        design: Design | None = None,
        *,
        K: MatrixLike | None = None,
        L: MatrixLike | None = None,
        Ls: MatrixLike | None = None,
        **blockargs: object,
    ) -> None:
        """Made from a design, or from matrices, which take precedence.

        :param K: state feedback
        :type K: array_like
        :param L: feedforward
        :type L: array_like
        """
        law = law_of(design)
        if law is not None and law.varying is not None:
            raise ModelError("this design's gains vary with time, which RegulatorFF cannot do; use DecouplingLaw")
        if design is not None and K is not None and L is None:
            raise ModelError("L depends on K; give both, or pass K to the design function")
        K, L = static_gains(design, "RegulatorFF", K, L)
        if Ls is None and law is not None and law.schedule is not None:
            Ls = law.schedule.Gammas + K @ law.schedule.Pis
        Ls = np.zeros((0, *L.shape)) if Ls is None else as_array("Ls", Ls)
        if Ls.shape[1:] != L.shape:
            raise ModelError(f"Ls must have shape (any, {L.shape[0]}, {L.shape[1]}), but is of shape {Ls.shape}")
        ports = ("x", "w", "theta") if len(Ls) else ("x", "w")
        super().__init__(nin=len(ports), inames=ports, **blockargs)
        self.hold(K=K, L=L, Ls=Ls)

    def widths(self) -> tuple[int, ...]:
        return (self.K.shape[1], self.L.shape[1], len(self.Ls))[: self.nin]

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        L = self.L + (self.Ls.T @ self.algebra.held(inputs[2])).T if self.nin == 3 else self.L
        return [L @ inputs[1] - self.K @ inputs[0]]

    def output(self, t: float, inputs: Wires, x: Array | None) -> list[Array]:
        return self.outputs(np.zeros(0), self.read(inputs))


class DecouplingLaw(Equations, FunctionBlock):
    """u = -K x + L w. A finite-horizon design has gains that vary up to its horizon, and K and L after it."""

    nin = 2
    nout = 1
    inlabels = ("x", "w")
    outlabels = ("u",)
    linear = True
    K: Array
    L: Array

    def __init__(
        self,
        design: Design | None = None,
        *,
        K: MatrixLike | None = None,
        L: MatrixLike | None = None,
        **blockargs: object,
    ) -> None:
        """Made from a design, or from matrices.

        :param K: decoupling feedback
        :type K: array_like
        :param L: pre-filter
        :type L: array_like
        """
        if design is not None and not (K is None and L is None):
            raise ModelError("DecouplingLaw takes a design, or K= and L=, but not both")
        K, L = static_gains(design, "DecouplingLaw", K, L)
        super().__init__(**blockargs)
        self.hold(K=K, L=L)
        self.gains = law.varying if (law := law_of(design)) else None
        self._table = None if self.gains is None else Tabulated(self.gains)

    def widths(self) -> tuple[int, ...]:
        return self.K.shape[1], self.L.shape[1]

    def nonlinearity(self) -> str:
        return "" if self.gains is None else "its gains vary with time"

    def stand_in(self) -> Equations | None:
        if self.gains is None or self._table is None:
            return None
        return VaryingLaw(self._table, self.gains.horizon, self.K, self.L)

    def start(self, simstate: SimState) -> None:
        if self.gains is not None:
            simstate.declare_event(self, self.gains.horizon)

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [self.L @ inputs[1] - self.K @ inputs[0]]

    def output(self, t: float, inputs: Wires, x: Array | None) -> list[Array]:
        state, w = self.read(inputs)
        if self.gains is None or self._table is None or t > self.gains.horizon:
            return self.outputs(np.zeros(0), [state, w])
        return [self._table(t) @ np.concatenate([state, w])]

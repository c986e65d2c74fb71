"""The observer of plant and exosystem."""

import numpy as np
from bdsim.components import ContinuousBlock

from orblocks.arrays import as_matrix, as_vector
from orblocks.blocks.parts.arguments import given, problem_from
from orblocks.blocks.parts.equations import Equations, Wires
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array, MatrixLike, VectorLike
from orblocks.problem import Problem


class KalmanObserver(Equations, ContinuousBlock):
    """z' = [A P; 0 S] z + [B; 0] u + G (y - [Cm Qm] z - Dm u), where z is (x_hat, w_hat)."""

    nin = 2
    nout = 2
    inlabels = ("y", "u")
    outlabels = ("x", "w")
    linear = True
    A: Array
    B: Array
    P: Array
    S: Array
    Cm: Array
    Dm: Array
    Qm: Array
    G: Array

    def __init__(
        self,
        design: Design | Problem | None = None,
        *,
        A: MatrixLike | None = None,
        B: MatrixLike | None = None,
        P: MatrixLike | None = None,
        S: MatrixLike | None = None,
        Cm: MatrixLike | None = None,
        Dm: MatrixLike | None = None,
        Qm: MatrixLike | None = None,
        G: MatrixLike | None = None,
        x0: VectorLike | None = None,
        w0: VectorLike | None = None,
        **blockargs: object,
    ) -> None:
        """Made from a design with an observer, from a Problem and G, or from matrices.

        :param A: system matrix of the plant
        :type A: array_like
        :param B: input matrix
        :type B: array_like
        :param P: from w to the rate of x
        :type P: array_like
        :param S: system matrix of the exosystem
        :type S: array_like
        :param Cm: from x to the measurement
        :type Cm: array_like
        :param Dm: from u to the measurement
        :type Dm: array_like
        :param Qm: from w to the measurement
        :type Qm: array_like
        :param G: gain, with the rows of x first
        :type G: array_like
        :param x0: initial estimate of x
        :type x0: array_like
        :param w0: initial estimate of w
        :type w0: array_like
        """
        if design is None and Cm is None:
            raise ModelError("Cm is missing")
        model = problem_from(design, "KalmanObserver", given(A=A, B=B, P=P, S=S, Cm=Cm, Dm=Dm, Qm=Qm))
        if design is None and S is None and model.q:
            raise ModelError("S is missing; the observer needs it to estimate w")
        G = getattr(design, "G", None) if G is None else G
        if G is None:
            raise ModelError("G is missing; give it, or make the observer from design_observer_regulator(problem)")
        G = as_matrix("G", G, model.n + model.q, len(model.Cm))
        super().__init__(x0=np.concatenate([as_vector("x0", x0, model.n), as_vector("w0", w0, model.q)]), **blockargs)
        self.hold(**{name: getattr(model, name) for name in ("A", "B", "P", "S", "Cm", "Dm", "Qm")}, G=G, x0=self.x0)

    def widths(self) -> tuple[int, ...]:
        return len(self.Cm), self.B.shape[1]

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [x[: len(self.A)], x[len(self.A) :]]

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        (x, w), (y, u) = self.outputs(x, []), inputs
        innovation = y - self.Cm @ x - self.Dm @ u - self.Qm @ w
        return np.concatenate([self.A @ x + self.B @ u + self.P @ w, self.S @ w]) + self.G @ innovation

    def output(self, t: float, inputs: Wires, x: Array) -> list[Array]:
        return self.outputs(x, [])

    def deriv(self, t: float, inputs: Wires, x: Array) -> Array:
        return self.rates(x, self.read(inputs))

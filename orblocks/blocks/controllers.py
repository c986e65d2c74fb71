"""Dynamic controllers of one signal."""

from typing import Any

from bdsim.components import ContinuousBlock

from orblocks.arrays import as_vector
from orblocks.blocks._arguments import given
from orblocks.blocks._equations import Equations
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.problem.systems import as_state_space, as_system


class LinearController(Equations, ContinuousBlock):
    """z' = A z + B y,  u = C z + D y. It is the block of an observer-based regulator, or of your own."""

    nin = 1
    nout = 1
    inlabels = ("y",)
    outlabels = ("u",)
    linear = True
    A: Array
    B: Array
    C: Array
    D: Array

    def __init__(
        self,
        design: Any = None,
        *,
        A: Any = None,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        x0: Any = None,
        **blockargs: Any,
    ) -> None:
        """Made from a design, from a scipy.signal or python-control system, or from matrices.

        :param A: system matrix
        :type A: array_like
        :param B: input matrix
        :type B: array_like
        :param C: output matrix
        :type C: array_like
        :param D: feedthrough
        :type D: array_like
        :param x0: initial state
        :type x0: array_like
        """
        block = type(self).__name__
        if design is not None:
            if given(A=A, B=B, C=C, D=D):
                raise ModelError(f"{block} takes a design, or its matrices, but not both")
            if isinstance(design, Design):
                if design.controller is None or design.controller.inputs != self.inlabels:
                    raise ModelError(
                        f"{block} is a controller of {self.inlabels[0]} alone, and this design is not; "
                        "design.block(bd) makes the right block"
                    )
                design = design.controller
            system = as_system(design)
            A, B, C, D = system.A, system.B, system.C, system.D
        A, B, C, D = as_state_space(A, B, C, D)
        super().__init__(x0=as_vector("x0", x0, len(A)), feedthrough=bool(D.any()), **blockargs)
        self.hold(A=A, B=B, C=C, D=D, x0=self.x0)

    def configure(self) -> None:
        if self.D.any() and not self.feedthrough:
            raise ModelError(f"block '{self.name}': D was zero when the block was made; make a new one with this D")

    def widths(self) -> tuple[int, ...]:
        return (self.B.shape[1],)

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [self.C @ x + self.D @ inputs[0] if inputs else self.C @ x]

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        return self.A @ x + self.B @ inputs[0]

    def output(self, t: float, inputs: list[Any], x: Array) -> list[Array]:
        return self.outputs(x, self.read(inputs) if self.feedthrough else [])

    def deriv(self, t: float, inputs: list[Any], x: Array) -> Array:
        return self.rates(x, self.read(inputs))


class InternalModelController(LinearController):
    """z' = A z + B e,  u = C z + D e: a robust regulator, whose A holds the internal model.

    :param A: system matrix
    :type A: array_like
    :param B: input matrix
    :type B: array_like
    :param C: output matrix
    :type C: array_like
    :param D: feedthrough
    :type D: array_like
    :param x0: initial state
    :type x0: array_like
    """

    inlabels = ("e",)
    linear = True


class H2ZeroDynamicsController(LinearController):
    """z' = A z + B y,  u = C z + D y: a Kalman filter and the partially stabilising gain, in one.

    :param A: system matrix
    :type A: array_like
    :param B: input matrix, the gain of the filter
    :type B: array_like
    :param C: output matrix, minus the state feedback
    :type C: array_like
    :param D: feedthrough
    :type D: array_like
    :param x0: initial estimate
    :type x0: array_like
    """

    linear = True

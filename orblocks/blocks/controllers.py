"""Dynamic controllers in continuous time."""

import numpy as np
from bdsim.components import ContinuousBlock

from orblocks.blocks.parts.arguments import given, require_no_feedforward
from orblocks.blocks.parts.equations import Role, Wires
from orblocks.blocks.parts.limited_law import LimitedLaw
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array, MatrixLike, PlantLike, VectorLike
from orblocks.laws.linear import Controller
from orblocks.lti.conversion import as_state_space, as_system
from orblocks.problem.limits import LimitsLike


class LinearController(LimitedLaw, ContinuousBlock):
    """c = C z + D y,  u = clip(c),  z' = A z + B y + W (u - c). Without limits, u = c.

    It is the block of an observer-based regulator, or of your own.
    """

    nin = 1
    nout = 1
    inlabels = ("y",)
    outlabels = ("u",)
    linear = True

    def __init__(
        self,
        design: Design | Controller | PlantLike | None = None,
        *,
        A: MatrixLike | None = None,
        B: MatrixLike | None = None,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        x0: VectorLike | None = None,
        limits: LimitsLike | None = None,
        W: MatrixLike | None = None,
        **blockargs: object,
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
        :param limits: largest size of each input of the plant; by default the design's
        :type limits: array_like
        :param W: anti-windup gain, from u - c to the state
        :type W: array_like
        """
        if design is not None and given(A=A, B=B, C=C, D=D):
            raise ModelError(f"{type(self).__name__} takes a design, or its matrices, but not both")
        if isinstance(design, Design | Controller):
            controller = self._controller_of(design)
        elif getattr(design, "dt", None):
            raise ModelError(
                f"{type(self).__name__} runs in continuous time, and this system has a dt; use SampledController"
            )
        else:
            system = as_state_space(A, B, C, D) if design is None else as_system(design)
            controller = Controller(system.A, system.B, system.C, system.D, self.inlabels, (system.B.shape[1],))
        parameters = self.take_law(controller, x0, limits, W)
        if self.limiter is not None and self.rate_limits:  # the last states follow u with a short lag
            parameters["x0"] = np.append(parameters["x0"], self.limiter.at_rest)
        ports = {"nin": len(controller.inputs), "inames": controller.inputs} | given(**blockargs)
        super().__init__(x0=parameters["x0"], feedthrough=bool(parameters["D"].any()), **ports)
        self.hold_law(parameters)

    def _controller_of(self, design: Design | Controller) -> Controller:
        controller = design if isinstance(design, Controller) else design.controller
        block, signal = type(self).__name__, self.inlabels[0]
        require_no_feedforward(design, block)
        if controller is None or (isinstance(design, Design) and not {signal, "r"} & set(controller.inputs)):
            raise ModelError(
                f"{block} is a linear controller of {signal}, and this design is not; "
                "design.block(bd) makes the right block"
            )
        if controller.dt is not None:
            raise ModelError(f"{block} runs in continuous time, and this design is sampled; use SampledController")
        return controller

    def configure(self) -> None:
        if self.D.any() and not self.feedthrough:
            raise ModelError(f"block '{self.name}': D was zero when the block was made; make a new one with this D")

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        z, previous = x[: len(self.A)], x[len(self.A) :]
        return [self.within_limits(self.command(z, inputs), previous)]

    def roles(self) -> Array:
        roles = super().roles()
        roles[len(self.A) :] = Role.WINDUP
        return roles

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        z, previous = x[: len(self.A)], x[len(self.A) :]
        c = self.command(z, inputs if self.feedthrough else [])
        u = self.within_limits(c, previous)
        if self._limited is None or self._limited.rate_step is None:
            return self.update(z, inputs, u - c)
        return np.concatenate([self.update(z, inputs, u - c), (u - previous) / self._limited.rate_step])

    def output(self, t: float, inputs: Wires, x: Array | None) -> list[Array]:
        return self.outputs(self.x0 if x is None else x, self.read(inputs) if self.feedthrough else [])

    def deriv(self, t: float, inputs: Wires, x: Array) -> Array:
        return self.rates(x, self.read(inputs))


class InternalModelController(LinearController):
    """z' = A z + B e,  u = C z + D e: a robust regulator, whose A holds the internal model.

    Made from a design, it has a port for each signal that the design reads: e, and perhaps y and r.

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
    :param limits: largest size of each input of the plant; by default the design's
    :type limits: array_like
    :param W: anti-windup gain, from u - c to the state
    :type W: array_like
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
    :param limits: largest size of each input of the plant; by default the design's
    :type limits: array_like
    :param W: anti-windup gain, from u - c to the state
    :type W: array_like
    """

    linear = True

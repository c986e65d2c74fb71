"""The block of any control law, and those of the dynamic controllers in continuous time."""

from typing import Any

from bdsim.components import ContinuousBlock

from orblocks.blocks.parts.arguments import given, require_no_feedforward
from orblocks.blocks.parts.law_adapter import LawAdapter
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import MatrixLike, PlantLike, VectorLike
from orblocks.laws.law import Controller, Law
from orblocks.laws.own import require_sound
from orblocks.lti.conversion import as_state_space, as_system
from orblocks.problem.limits import LimitsLike


class ControlLaw(LawAdapter, ContinuousBlock):  # bdsim finds a block by the name of that base
    """Any law, continuous or sampled, with a port for each of its readings."""

    nin = 1
    nout = 1
    inlabels = ("e",)
    outlabels = ("u",)
    linear = True

    def __init__(
        self,
        law: Law | Design | None = None,
        *,
        latency: int | None = None,
        tracking: bool = False,
        variable_limits: bool = False,
        **blockargs: Any,
    ) -> None:
        """Made from a Law, or from a design.

        :param latency: samples that pass before a command acts; by default the law's
        :type latency: int
        :param tracking: whether it has the ports manual and applied
        :type tracking: bool
        :param variable_limits: whether it has the ports lower and upper
        :type variable_limits: bool
        """
        own = law.control_law if isinstance(law, Design) else law
        if not isinstance(own, Law):
            raise ModelError(f"ControlLaw needs a Law or a design, not {law!r:.60}")
        if not own.traceable:
            require_sound(own)
        super().__init__(own, law, latency=latency, tracking=tracking, variable_limits=variable_limits, **blockargs)


class LinearController(LawAdapter, ContinuousBlock):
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
        super().__init__(controller, x0=x0, limits=limits, W=W, **blockargs)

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

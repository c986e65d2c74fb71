"""A law of x and w, run on the estimates of an observer (Galeani et al., Remark 1).

The observer knows the input, so its error dies out whatever the law does, even one that jumps or varies with time.
"""

from dataclasses import dataclass, replace

import numpy as np

from orblocks.analysis.verification import steady_error, verify
from orblocks.design.bandwidth import SETTLING_TIME_CONSTANTS, TargetBandwidth, settling_of, tuned
from orblocks.design.estimation import Estimable, estimable
from orblocks.design.finalise import finalised
from orblocks.design.result import Design, Stored
from orblocks.errors import DesignError, counted
from orblocks.guard import guarded
from orblocks.hints import Array, Block, Diagram, MatrixLike, PolesLike
from orblocks.laws.diagram import factory
from orblocks.laws.linear import Controller, Limited
from orblocks.laws.state_feedback import StateLaw
from orblocks.lti.stationary import unstable_poles

_LEAD = 2.0  # the observer's rate over the law's: the low end of the usual two to six, since speed costs margin


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ObservedDesign(Design):
    """u = -K x_hat + L w_hat, with (x_hat, w_hat) from an observer of gain G. K and L may vary as `source` says."""

    K: Array
    L: Array
    G: Array
    """Zero in the rows of w that y cannot tell from others, and that are not estimated."""
    source: Design
    _seen: Estimable
    _lasting: Controller
    _reaimed: bool
    """Whether L is no longer the source's."""

    title = "A law of x and w on the estimates of an observer: exact for the model, not robust in general"
    _shown = ("K", "L", "G")

    def state_law(self) -> StateLaw | None:
        return StateLaw(self.K, self.L) if self._reaimed else self.source.state_law()

    def cost_weights(self) -> tuple[Array, Array] | None:
        return self.source.cost_weights()

    def stored(self) -> dict[str, Stored]:
        return super().stored() if self.controller is not None else {**self.source.stored(), "G": self.G}

    def block(self, bd: Diagram, name: str = "controller") -> Block:
        """Add a subsystem from y to u, in which a KalmanObserver `observer` feeds the `law`.

        Where the problem has limits it has a second input, u, for what the actuators apply.

        Args:
            bd: The diagram.
            name: The subsystem's name.
        """
        inputs = ("y",) if self.problem.limits is None else ("y", "u")
        inner = bd.runtime.blockdiagram()
        ports = inner.INPORT(len(inputs))
        observer = factory(inner, "KALMANOBSERVER")(**self._model(), G=self.G, name="observer")
        if self._reaimed or self.source._feedback().inputs[0] != "x":
            law = inner.REGULATORFF(K=self.K, L=self.L, name="law")
        else:
            law = self.source.block(inner, "law")
        inner.connect(ports[0], observer.y)
        inner.connect(ports[1] if "u" in inputs else law[0], observer.u)
        inner.connect(observer.x, law[0])
        inner.connect(observer.w, law[1])
        inner.connect(law[0], inner.OUTPORT(1))
        block = bd.SUBSYSTEM(inner, name=name)
        block.inport_names(inputs)
        block.outport_names(("u",))
        return block

    def _model(self) -> dict[str, Array]:
        """The observer's matrices on the whole of w. A state that is not estimated rests at zero, and stably so."""
        problem, embed, n = self.problem, self._seen.embed, self.problem.n
        A, _, C = self._seen.problem.with_exosystem()
        A = embed @ A @ embed.T - np.abs(self.poles).max() * np.diag(~embed.any(axis=1))
        plant = {"A": problem.A, "B": problem.B, "Cm": problem.Cm, "Dm": problem.Dm}
        return {**plant, "P": A[:n, n:], "S": A[n:, n:], "Qm": (C @ embed.T)[:, n:]}

    def _feedback(self) -> Controller:
        return self.controller or self._lasting

    def _facts(self) -> dict[str, str]:
        facts = {"made from": self.source.title}
        if dropped := self._seen.dropped:
            facts["not estimated"] = (
                f"{counted(dropped, 'state')} of w that y cannot tell from others; the law acts on a signal that "
                "looks the same, so spare inputs may settle elsewhere"
            )
        return facts | super()._facts()


@guarded
@finalised
def observed(design: Design, G: MatrixLike | None, observer_poles: PolesLike | None) -> ObservedDesign:
    """See `Design.observed`."""
    source = design.source if isinstance(design, ObservedDesign) else design
    problem, law = source.problem, source.state_law()
    if source._feedback().dt is not None:
        raise DesignError("this design runs on a clock, and the observer does not; write design.observed().sampled(dt)")
    if law is None:
        raise DesignError(
            f"this design reads {' and '.join(source._feedback().inputs)}, and has no law of x and w to run on "
            "estimates; use it as it is, or observe one from design_feedforward"
        )
    K, L = law.K, _gain_on_w(source, law)
    own, pattern = np.linalg.eigvals(problem.A - problem.B @ K), bool(unstable_poles(source.poles).size)
    seen = estimable(problem)
    if seen.dropped and (pattern or (law.schedule is not None and source.controller is None)):
        raise DesignError(
            "this law needs every state of w, but y cannot tell them all apart (a reference from a disturbance, or "
            "from an integrator); measure the signals too (more rows in Cm and Qm)"
            + ("" if pattern else ", or allocate with pieces=1")
        )
    leaves = None if pattern or not problem.q else steady_error(problem, Controller.static(K, L))

    def make(pace: TargetBandwidth, L: Array = L, reaimed: bool = False) -> ObservedDesign:
        gain = seen.gain(pace, G, observer_poles)
        controller = seen.controller(K, L, gain)
        if leaves is None:  # no signal to regulate against, or modes that are kept: the poles separate
            A, _, C = seen.problem.with_exosystem()
            poles = np.sort_complex(np.concatenate([own, np.linalg.eigvals(A - gain @ C)]))
        else:
            poles = verify(problem, controller, leaves=leaves)
        if problem.limits is not None:
            applied = seen.problem.with_exosystem()[1] - gain @ problem.Dm  # the observer is told what is applied
            matrices = controller.A, controller.B, controller.C, controller.D, applied
            controller = replace(controller, limited=Limited(*matrices, problem.limits.lower, problem.limits.upper))
        return ObservedDesign(
            problem=problem,
            poles=poles,
            controller=controller if source.controller is not None else None,
            K=K,
            L=L,
            G=seen.embed @ gain,
            source=source,
            _seen=seen,
            _lasting=controller,
            _reaimed=reaimed,
        )

    rate = None if leaves is None else _LEAD * SETTLING_TIME_CONSTANTS / _time_scale(source)
    try:
        return tuned(problem, None, make, rate=rate)
    except DesignError:
        if not seen.dropped or source.controller is None:
            raise
    # With spare inputs, the law may spend them differently on signals that y cannot tell apart. Along a Jordan chain
    # its estimate is then no signal at all, and the steady state has to be chosen anew.
    Pi, Gamma = seen.motion()
    return tuned(problem, None, lambda pace: make(pace, Gamma + K @ Pi, reaimed=True), rate=rate)


def _gain_on_w(source: Design, law: StateLaw) -> Array:
    """A schedule of one piece is part of the gain."""
    controller = source.controller
    return controller.D[:, law.K.shape[1] :] if controller is not None and controller.inputs[0] == "x" else law.L


def _time_scale(source: Design) -> float:
    """The law's settling time; where its signals cause no transient, that of its slowest pole."""
    time = settling_of(source)
    return time if 0 < time < np.inf else float(SETTLING_TIME_CONSTANTS / -source.poles.real.max())

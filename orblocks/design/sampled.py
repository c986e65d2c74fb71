"""A design on a clock."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from orblocks.analysis.margins import LoopMargins
from orblocks.analysis.sampling import (
    Lasting,
    as_clock,
    held,
    lasting_motion,
    matched,
    require_resolved,
    sampled_poles,
    tick_error,
)
from orblocks.design.finalise import finalised
from orblocks.design.result import Design
from orblocks.errors import DesignError, spell_modes
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.laws.state_feedback import StateLaw
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem

_MOST_HALVINGS = 12  # of a dt that fails, in search of one that works
_ON_TICK = 1e-9
_KEPT = 1e-7  # per tick: how near the unit circle a pattern's mode must stay


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledDesign(Design):
    """u[k] = C z[k] + D v[k],  z[k + 1] = A z[k] + B v[k]. `poles` are log(z) / dt of the sampled loop."""

    controller: Controller
    method: str
    """The title of the design that it was made from."""
    law: StateLaw | None
    """Where it follows a schedule; `controller` then holds the feedback, and the gain on w at theta = 0."""
    weights: tuple[Array, Array] | None = None
    """The `cost_weights` of the design that it was made from."""

    title = "Sampled regulator"

    def state_law(self) -> StateLaw | None:
        return self.law

    def cost_weights(self) -> tuple[Array, Array] | None:
        return self.weights

    def _facts(self) -> dict[str, str]:
        return {"made from": self.method, **super()._facts()}

    def _cure(self) -> str:
        c = self.controller
        return f"design_regulator(problem, dt={c.dt:g}, latency={c.latency}) designs for the sampled loop's margin"


@finalised
def sampled(design: Design, dt: float, latency: int) -> SampledDesign:
    """See `Design.sampled`."""
    dt, latency = as_clock(dt, latency)
    problem, law, source = design.problem, design.state_law(), design._feedback()
    if source.dt is not None:
        raise DesignError(f"this design already runs on a clock, with dt={source.dt:g}; sample the continuous one")
    if design.controller is not None:
        law = None
    elif law is None or law.schedule is None or source.inputs[0] != "x":
        raise DesignError(
            "this law varies with time, and not by a schedule on x and w, so it cannot be sampled; "
            'use freedom="optimal", or an allocation of one piece'
        )
    motion = lasting_motion(problem, source, design.poles)
    require_resolved(motion.S, dt)
    kept = len(unstable_poles(design.poles))
    controller = _on_clock(problem, source, motion, dt, latency)
    if (lost := _lasting(problem, controller)).size > kept or (lost.real * dt > _KEPT).any():
        raise DesignError(
            f"the loop is unstable at dt={dt:g} with a latency of {latency}: it has a pole at {spell_modes(lost)}. "
            f"{_remedy(design, motion, dt, latency)}design_regulator(problem, dt={dt:g}, latency={latency}) designs "
            "for this clock"
        )
    if law is not None:
        law = _schedule_on_clock(problem, law, controller, motion)
    poles = sampled_poles(problem, controller)
    if kept:
        poles = np.where(np.abs(poles.real * dt) <= _KEPT, 1j * poles.imag, poles)
    return SampledDesign(
        problem=problem, poles=poles, controller=controller, method=design.title, law=law, weights=design.cost_weights()
    )


def _on_clock(problem: Problem, source: Controller, motion: Lasting, dt: float, latency: int) -> Controller:
    controller = held(source, dt, latency)
    if not np.isfinite(controller.A).all():
        raise DesignError(f"dt={dt:g} is far too long: the controller's state overflows within one tick")
    if tick_error(problem, controller) <= 1e-3 * STEADY_STATE and len(motion.S) <= problem.q:
        return controller
    return matched(problem, controller, motion)


def _lasting(problem: Problem, controller: Controller) -> Array:
    return unstable_poles(sampled_poles(problem, controller))


def _remedy(design: Design, motion: Lasting, dt: float, latency: int) -> str:
    """Names a round dt that keeps half of the continuous loop's margin."""
    problem, source, kept = design.problem, design._feedback(), len(unstable_poles(design.poles))
    decade = 10 ** np.floor(np.log10(dt))
    shorter = [float(f"{decade * step / 10**k:.0e}") for k in range(_MOST_HALVINGS) for step in (5, 2, 1)]
    for trial in (each for each in shorter if each < dt):
        controller = _on_clock(problem, source, motion, trial, latency)
        lost = _lasting(problem, controller)
        if lost.size > kept or (lost.real * trial > _KEPT).any():
            continue
        if kept:
            return f"dt={trial:g} works; or "
        if (margin := LoopMargins(problem, controller).disk) >= design._margins.disk / 2:
            return f"dt={trial:g} works, with a margin of {margin:.2g}; or "
    return ""


def _schedule_on_clock(problem: Problem, law: StateLaw, controller: Controller, motion: Lasting) -> StateLaw:
    """The same schedule, with each direction of theta corrected for the hold as the gain on w has been."""
    schedule, dt, n = law.schedule, controller.dt, problem.n
    assert schedule is not None and dt is not None
    ticks = np.append(schedule.times, schedule.period or 0.0) / dt
    if (np.abs(ticks - ticks.round()) > _ON_TICK * np.maximum(ticks, 1)).any():
        pieces = len(schedule.times)
        raise DesignError(
            f"the schedule jumps between the ticks of dt={dt:g}; with equal pieces, take dt as the period over "
            f"a multiple of {pieces}, such as {(schedule.period or dt) / pieces / np.ceil(ticks[-1] / pieces):.12g}"
        )
    Gammas = []
    for Pi, Gamma in zip(schedule.Pis, schedule.Gammas, strict=True):
        law_there = dataclasses.replace(controller, D=controller.D + np.hstack([0 * law.K, Gamma + law.K @ Pi]))
        there = dataclasses.replace(motion, state=motion.state + Pi @ motion.w, u=motion.u + Gamma @ motion.w)
        Gammas.append((matched(problem, law_there, there).D - controller.D)[:, n:] - law.K @ Pi)
    return StateLaw(law.K, controller.D[:, n:], dataclasses.replace(schedule, Gammas=np.array(Gammas)))

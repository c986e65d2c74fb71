"""Davison's tuning regulator: a robust regulator for a stable plant, of the internal model's order alone."""

from dataclasses import dataclass

import numpy as np

from orblocks.analysis.closed_loop import close
from orblocks.analysis.verification import verify
from orblocks.arrays import as_positive
from orblocks.design.bandwidth import TargetBandwidth, tuned
from orblocks.design.finalise import finalised
from orblocks.design.gains import given, one_of
from orblocks.design.internal_model import internal_model
from orblocks.design.result import Design, require_signals
from orblocks.errors import DesignError, spell_modes
from orblocks.guard import guarded
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.lyapunov import solve_lyapunov
from orblocks.linalg.spectrum import Mode, abscissa, modes, persistent_modes
from orblocks.linalg.tolerances import RANK
from orblocks.lti.scaling import ScaledSystem
from orblocks.lti.stationary import steady_state_map
from orblocks.problem import Problem, assumptions

_GAIN_MARGIN = 2.0  # the usual 6 dB


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LowGainDesign(Design):
    """eta' = Phi eta + Psi e,  u = -K eta. The modes of Phi move left by about `decay`."""

    controller: Controller
    K: Array
    Phi: Array
    Psi: Array
    decay: float

    title = "Low-gain robust regulator: e vanishes for every plant that the loop keeps stable"
    _block_type = "INTERNALMODELCONTROLLER"
    _shown = ("K",)


@guarded
@finalised
def design_low_gain_regulator(
    problem: Problem, *, decay: float | None = None, settling_time: float | None = None
) -> LowGainDesign:
    """Regulate a stable plant from e, with a controller whose order does not grow with the plant's.

    Args:
        problem: The plant and its signals.
        decay: The rate asked of the error, in 1/s. By default it is halved, from the plant's own slowest
            rate, until the loop achieves half of it and stays stable at twice the gain.
        settling_time: About when e is to have settled. The halving then starts from the rate that this takes.
    """
    require_signals(problem)
    one_of(decay=given(decay), settling_time=given(settling_time))
    plant = problem.balanced
    unstable = [mode.value for mode in persistent_modes(plant.A, plant.size)]
    # What would stop the robust regulator too comes first, so that pointing to that one is good advice.
    assumptions.stabilisable(problem).require()
    assumptions.detectable_from_error(problem).require()
    assumptions.well_posed(problem, assumptions.distances_to_zeros(problem, problem.S)).require()
    if unstable:
        raise DesignError(
            f"the low-gain regulator needs a stable plant, but the mode at {spell_modes(unstable)} does not "
            "decay; use design_robust_regulator"
        )
    persistent = [mode for mode in modes(problem.S) if mode.value.real >= 0]
    if growing := [mode.value for mode in persistent if mode.value.real > 0]:
        raise DesignError(
            f"no low gain follows the growing signal at {spell_modes(growing)}; use design_robust_regulator"
        )
    if not persistent:
        raise DesignError("every signal decays and the plant is stable, so e vanishes with no regulator at all")

    def make(pace: TargetBandwidth) -> LowGainDesign:
        if decay is None:
            start = pace.rates.signals if given(settling_time) else -abscissa(plant.A)
            rate, controller = _search(problem, pace.system, persistent, start)
        else:
            rate = as_positive("decay", decay)
            found = _controller(problem, pace.system, persistent, rate)
            if found is None or _loop_decay(problem, found) <= 0:
                raise DesignError(
                    f"decay={rate:g} is too fast for a low gain: the loop is unstable; lower it or leave it out"
                )
            controller = found
        loop, K, Phi, Psi = verify(problem, controller), -controller.C, controller.A, controller.B
        return LowGainDesign(problem=problem, poles=loop, controller=controller, K=K, Phi=Phi, Psi=Psi, decay=rate)

    return tuned(problem, settling_time, make)


def _controller(problem: Problem, plant: ScaledSystem, persistent: list[Mode], decay: float) -> Controller | None:
    """None where the signals lie too close together to be told apart at that rate."""
    Phi, Psi = internal_model(persistent, problem.p, decay)
    # With M A - Phi M + Psi C = 0, the sum eta + M x obeys xi' = Phi xi + (M B + Psi D) u exactly,
    # and is all but eta while the gain is low.
    M = steady_state_map(plant.A.T, (Psi @ plant.C).T, Phi.T)[1]
    if M is None:
        return None
    B = M.T @ plant.B + Psi @ plant.D
    # Bass's gain mirrors the modes of Phi in the line Re s = -decay / 2.
    W = solve_lyapunov(-Phi - decay / 2 * np.eye(len(Phi)), B @ B.T)
    try:
        K = np.linalg.solve(W, B).T
    except np.linalg.LinAlgError:
        return None
    eta = np.repeat(plant.y, len(Phi) // problem.p)
    return Controller.dynamic(Phi, Psi, -plant.u[:, None] * K / eta, "e")


def _loop_decay(problem: Problem, controller: Controller, gain: float = 1.0) -> float:
    scaled = Controller.dynamic(controller.A, controller.B, gain * controller.C, "e")
    return -abscissa(close(problem, scaled).A)


def _search(problem: Problem, plant: ScaledSystem, persistent: list[Mode], decay: float) -> tuple[float, Controller]:
    """The first of decay, decay / 2, ... that the loop achieves half of, with a gain margin."""
    while decay > RANK * problem.balanced.size:  # a slower pole counts as on the imaginary axis
        controller = _controller(problem, plant, persistent, decay)
        fast = controller is not None and _loop_decay(problem, controller) >= decay / 2
        if controller is not None and fast and _loop_decay(problem, controller, _GAIN_MARGIN) > 0:
            return float(decay), controller
        decay /= 2
    raise DesignError(
        f"no low gain down to decay={decay:.1e} gives a stable loop with a margin; use design_robust_regulator"
    )

"""Davison's tuning regulator: a robust regulator for a stable plant, of the internal model's order alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orblocks.analysis.controller import Controller
from orblocks.analysis.loop import close
from orblocks.analysis.verification import verify
from orblocks.arrays import as_positive
from orblocks.design.internal_model import internal_model
from orblocks.design.result import Design, require_signals
from orblocks.errors import DesignError, spell_modes
from orblocks.hints import Array
from orblocks.linalg.riccati import solve_lyapunov
from orblocks.linalg.spectrum import Mode, abscissa, modes, persistent_modes
from orblocks.linalg.stationary import settle
from orblocks.problem import Problem, assumptions

_MOST_HALVINGS = 30
_GAIN_MARGIN = 2.0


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


def design_low_gain_regulator(problem: Problem, *, decay: Any = None) -> LowGainDesign:
    """Regulate a stable plant from e, with a controller whose order does not grow with the plant's.

    `decay` is the rate, in 1/s, asked of the error. By default it is halved, from the plant's own
    slowest rate, until the loop achieves half of it and stays stable at twice the gain.
    """
    require_signals(problem)
    plant = problem.balanced
    if unstable := [mode.value for mode in persistent_modes(plant.A, plant.size)]:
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
    assumptions.well_posed(plant, assumptions.zero_margins(plant, problem.S)).require()

    if decay is None:
        decay = _search(problem, persistent)
    decay = as_positive("decay", decay)
    controller = _controller(problem, persistent, decay)
    if _loop_decay(problem, controller) <= 0:
        raise DesignError(f"decay={decay:g} is too fast for a low gain: the loop is unstable; lower it or leave it out")
    return LowGainDesign(
        problem=problem,
        poles=verify(problem, controller),
        controller=controller,
        K=-controller.C,
        Phi=controller.A,
        Psi=controller.B,
        decay=decay,
    )


def _controller(problem: Problem, persistent: list[Mode], decay: float) -> Controller:
    plant = problem.balanced
    Phi, Psi = internal_model(persistent, problem.p, decay)
    # With M A - Phi M + Psi C = 0, the sum eta + M x obeys xi' = Phi xi + (M B + Psi D) u exactly,
    # and is all but eta while the gain is low.
    M = settle(plant.A.T, (Psi @ plant.C).T, Phi.T)[1]
    assert M is not None
    B = M.T @ plant.B + Psi @ plant.D
    # Bass's gain mirrors the modes of Phi in the line Re s = -decay / 2.
    W = solve_lyapunov(-Phi - decay / 2 * np.eye(len(Phi)), B @ B.T)
    K = np.linalg.solve(W, B).T
    eta = np.repeat(plant.y, len(Phi) // problem.p)
    return Controller.dynamic(Phi, Psi, -plant.u[:, None] * K / eta, "e")


def _loop_decay(problem: Problem, controller: Controller, gain: float = 1.0) -> float:
    scaled = Controller.dynamic(controller.A, controller.B, gain * controller.C, "e")
    return -abscissa(close(problem, scaled).A)


def _search(problem: Problem, persistent: list[Mode]) -> float:
    own = -abscissa(problem.balanced.A)
    for decay in own / 2.0 ** np.arange(_MOST_HALVINGS):
        controller = _controller(problem, persistent, decay)
        if _loop_decay(problem, controller) >= decay / 2 and _loop_decay(problem, controller, _GAIN_MARGIN) > 0:
            return float(decay)
    raise DesignError(
        f"no low gain down to decay={decay:.1e} gives a stable loop with a margin; use design_robust_regulator"
    )

"""The robust regulator: an internal model driven by e, stabilised through an observer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from orblocks.analysis.controller import Controller
from orblocks.analysis.verification import verify
from orblocks.arrays import as_array, as_weight
from orblocks.design.defaults import cascade_weight, natural_rates, plant_weight
from orblocks.design.gains import feedback_gain, observer_gain
from orblocks.design.internal_model import internal_model
from orblocks.design.result import Design, require_signals
from orblocks.hints import Array
from orblocks.linalg.scaling import Balanced
from orblocks.linalg.spectrum import modes
from orblocks.problem import Problem, assumptions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustDesign(Design):
    """eta' = Phi eta + Psi e,  u = -K (x_hat, eta),  with x_hat from an observer of gain G on e."""

    controller: Controller
    K: Array
    G: Array
    Phi: Array
    Psi: Array

    title = "Robust regulator: e vanishes for every plant that the loop keeps stable"
    _block_type = "INTERNALMODELCONTROLLER"
    _shown = ("K", "G")

    def _facts(self) -> dict[str, str]:
        p = self.problem.p
        return {**super()._facts(), "internal model": f"{p} x order {len(self.Phi) // p}"}


def design_robust_regulator(
    problem: Problem,
    *,
    K: Any = None,
    poles: Any = None,
    Qx: Any = None,
    Ru: Any = None,
    G: Any = None,
    observer_poles: Any = None,
) -> RobustDesign:
    """Regulate from e alone, for any P and Q and any plant that the loop keeps stable.

    `K`, `poles` and `Qx` concern the state (x, eta), of order n + p d where d is the degree of the
    minimal polynomial of S; a `Qx` for x alone gives eta unit weights. `G` and `observer_poles`
    concern the n states of the plant.
    """
    require_signals(problem)
    plant = problem.balanced
    assumptions.stabilisable(plant).require()
    assumptions.detectable_from_error(plant).require()
    assumptions.well_posed(plant, assumptions.zero_margins(plant, problem.S)).require()
    rates = natural_rates(plant, problem.S)
    Phi, Psi = internal_model(modes(problem.S), problem.p, rates.signals)
    n, order = problem.n, len(Phi)

    cascade = _cascade(plant, Phi, Psi, rates.signals)
    if Qx is not None and as_array("Qx", Qx).shape[:1] == (n,):
        Qx = block_diag(as_weight("Qx", Qx, n), np.eye(order))
    K = feedback_gain(cascade, K, poles, Qx, Ru, lambda: cascade_weight(plant, cascade.A, cascade.B, rates))
    G = observer_gain(plant.dual(), G, observer_poles, lambda: plant_weight(plant.dual(), rates, estimated=True))

    A = block_diag(problem.A - G @ problem.C, Phi)
    A[:n] -= (problem.B - G @ problem.D) @ K
    controller = Controller.dynamic(A, np.vstack([G, Psi]), -K, "e")
    poles = verify(problem, controller)
    return RobustDesign(problem=problem, poles=poles, controller=controller, K=K, G=G, Phi=Phi, Psi=Psi)


def _cascade(plant: Balanced, Phi: Array, Psi: Array, rate: float) -> Balanced:
    """The plant followed by the internal model, which is scaled like the output that drives it."""
    drive = Psi * rate / plant.size
    A = np.block([[plant.A, np.zeros((len(plant.A), len(Phi)))], [drive @ plant.C, Phi]])
    B = np.vstack([plant.B, drive @ plant.D])
    eta = np.repeat(plant.y, len(Phi) // len(plant.y)) * plant.size / rate
    C = np.hstack([plant.C, np.zeros((len(plant.C), len(Phi)))])
    return Balanced(A, B, C, plant.D, np.concatenate([plant.x, eta]), plant.u, plant.y, plant.size)

"""Static decoupling with the spare inputs spent at least cost (Bernhard and Adamy)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orblocks.analysis.controller import Controller
from orblocks.analysis.verification import verify
from orblocks.arrays import as_array, as_each, as_positive
from orblocks.design.decoupling.falb_wolovich import decouple, output_chains
from orblocks.design.decoupling.finite_horizon import FiniteHorizon
from orblocks.design.decoupling.free_inputs import (
    least_trace,
    optimal_feedback,
    optimal_prefilter,
    require_fast_loop,
    require_fast_zeros,
    require_seen,
    stationary,
)
from orblocks.design.decoupling.least_gain import least_gain, peak_gain
from orblocks.design.defaults import Rates, natural_rates
from orblocks.design.gains import as_poles, balanced_weights, default_state_weight
from orblocks.design.result import Design, StateLaw, Stored, require_signals
from orblocks.errors import DesignError, ModelError, counted, spell_modes
from orblocks.hints import Array
from orblocks.linalg.flow import driven
from orblocks.linalg.riccati import solve_lyapunov
from orblocks.problem import Problem, assumptions

FREEDOMS = ("optimal", "finite", "pseudoinverse", "trace", "hinf")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DecouplingDesign(Design):
    """u = -K x + L w, which settles to x = Pi w and u = Gamma w.

    Pi and Gamma are None where a decaying signal resonates with a pole of the loop. With
    freedom="finite", `gains(t)` gives (K, L) at each time, and the fields are those past the horizon.
    """

    K: Array
    L: Array
    Pi: Array | None
    Gamma: Array | None
    freedom: str
    relative_degrees: tuple[int, ...]
    internal_poles: Array
    Qx: Array
    Ru: Array
    Qx_used: Array
    """The weight for which K and L are optimal: Qx, plus what `decay` had to add."""
    hinf_gain: float | None
    """With freedom="hinf", the gain from w to Ru^(1/2) u that a frequency sweep finds."""
    gains: FiniteHorizon | None

    title = "Decoupling law: each output follows its own reference, exactly for the model"
    _block_type = "DECOUPLINGLAW"
    _shown = ("K", "L")

    @property
    def decay(self) -> float:
        """The rate at which the internal dynamics decay; infinite where there are none."""
        return float(-self.internal_poles.real.max(initial=-np.inf))

    def state_law(self) -> StateLaw:
        return StateLaw(self.K, self.L, varying=self.gains)

    def cost_weights(self) -> tuple[Array, Array]:
        return self.Qx, self.Ru

    def stored(self) -> dict[str, Stored]:
        if self.gains is not None:
            raise DesignError('a finite-horizon law has no constant matrices to save; use freedom="optimal"')
        return super().stored()

    def _facts(self) -> dict[str, str]:
        facts = {"freedom": self.freedom + (f", up to t = {self.gains.horizon:g}" if self.gains else "")}
        if self.hinf_gain is not None:
            facts["gain from w to u"] = f"{self.hinf_gain:.5g}"
        facts["relative degrees"] = ", ".join(map(str, self.relative_degrees))
        return {**facts, **super()._facts(), "internal poles": spell_modes(self.internal_poles)}


def design_decoupling(
    problem: Problem,
    *,
    poles: Any = None,
    Qx: Any = None,
    Ru: Any = None,
    freedom: str = "optimal",
    decay: Any = None,
    horizon: Any = None,
    feedforward: Any = True,
) -> DecouplingDesign:
    """Give each output its own poles and its own reference, with x and w measured.

    `poles` has one list for each output, as long as its relative degree; a single number repeats.
    With `feedforward` (one flag, or one for each output) the reference's derivatives are used and e
    vanishes; without, the output is the reference through a unit-gain filter of those poles.
    `freedom` spends the spare inputs, for J = 1/2 ∫ x'Qx x + u'Ru u dt: "optimal", "finite" (over
    `horizon`), "pseudoinverse", "trace" or "hinf". `decay` is a least rate for the internal dynamics.
    """
    require_signals(problem)
    horizon = _as_horizon(freedom, horizon)
    b = problem.balanced
    tracked = as_each("feedforward", feedforward, problem.p) != 0
    Q, R = balanced_weights(b, Qx, Ru, lambda: default_state_weight(problem))
    assumptions.stabilisable(b).require()
    chains = output_chains(problem)
    rates = natural_rates(b, problem.S)
    chosen = _default_poles(problem, chains.degrees, rates) if poles is None else poles
    wanted = _output_poles(problem, chosen, chains.degrees)
    law = decouple(problem, wanted, tracked, R)
    V = chains.internal
    rate = 0.0 if decay is None else as_positive("decay", decay)
    if all(tuning is None for tuning in (poles, Qx, Ru, decay)):
        rate = 1.1 * rates.signal_growth
    require_fast_zeros(law, V, rate, b.size)

    Kz, Fz = np.zeros(law.B.T.shape), np.zeros((law.B.shape[1], problem.q))
    Q_used, costate, hinf_gain = Q, np.zeros((problem.n, problem.n)), None
    if freedom != "pseudoinverse" and Kz.size and V.size:
        start = default_state_weight(problem) if freedom == "hinf" else Q
        Kz, costate, extra = optimal_feedback(law, V, start, R, rate)
        Q_used = Q if freedom == "hinf" else Q + extra
        if freedom == "hinf":
            slowest = -np.concatenate(wanted).real.max(initial=-np.inf)
            Kz, Fz, hinf_gain = least_gain(law, R, Kz, rate if rate < slowest else 0.0)
    internal = np.sort_complex(np.linalg.eigvals(V.T @ (law.A - law.B @ Kz) @ V))
    require_fast_loop(freedom, internal, np.concatenate(wanted), rate, rates.signal_growth, b.size)
    if freedom in ("optimal", "finite"):
        Pi_v = optimal_prefilter(law, R, Kz, costate, problem.S, rates.signal_growth)
        costate, Fz = np.hstack([costate, Pi_v]), -law.B.T @ Pi_v
    elif freedom == "trace":
        Pi, Gamma = least_trace(stationary(problem, law, tracked), Q_used, R)
        Fz = law.free.T @ R @ Gamma + Kz @ Pi
    elif freedom == "hinf" and hinf_gain is None:
        root = np.linalg.cholesky(R).T
        hinf_gain = peak_gain(law.A, law.P, -root @ law.K, root @ law.F)

    K, L = b.gain(law.K + law.free @ Kz), b.u[:, None] * (law.F + law.free @ Fz)
    found = stationary(problem, law, tracked, (law.free.T @ R, Kz, -Fz))
    controller = Controller.static(K, L)
    design = DecouplingDesign(
        problem=problem,
        poles=verify(problem, controller, tracked),
        controller=controller,
        K=K,
        L=L,
        Pi=None if found.unsolvable else b.x[:, None] * found.Pi,
        Gamma=None if found.unsolvable else b.u[:, None] * found.Gamma,
        freedom=freedom,
        relative_degrees=chains.degrees,
        internal_poles=internal,
        Qx=Q / np.outer(b.x, b.x),
        Ru=R / np.outer(b.u, b.u),
        Qx_used=Q_used / np.outer(b.x, b.x),
        hinf_gain=hinf_gain,
        gains=None,
    )
    if horizon is None:
        return design
    require_seen(law, V, Q_used + law.K.T @ R @ law.K)
    A = law.A - law.B @ Kz
    loop = driven(A, law.P + law.B @ Fz, problem.S)
    to_input = b.u[:, None] * law.free @ law.B.T
    gains = FiniteHorizon(horizon, K, L, loop, costate, solve_lyapunov(A, law.B @ law.B.T), to_input, b.x)
    return replace(design, controller=None, gains=gains)


def _as_horizon(freedom: str, horizon: Any) -> float | None:
    if freedom not in FREEDOMS:
        raise ModelError(f"freedom must be one of {', '.join(map(repr, FREEDOMS))}, but is {freedom!r}")
    if freedom == "finite":
        if horizon is None:
            raise ModelError('freedom="finite" needs horizon=, the time at which the cost ends')
        return as_positive("horizon", horizon)
    if horizon is not None:
        as_positive("horizon", horizon)  # accepted, so that one set of arguments serves all five freedoms
    return None


def _default_poles(problem: Problem, degrees: tuple[int, ...], rates: Rates) -> list[float]:
    """No slower than the plant's own poles that they replace: slowing those down takes delicate cancellation."""
    speeds = np.sort(np.abs(np.linalg.eigvals(problem.balanced.A)))
    return [-max(rates.plant, 2 * rates.signal_growth, speeds[max(degree - 1, 0) // 2]) for degree in degrees]


def _output_poles(problem: Problem, poles: Any, degrees: tuple[int, ...]) -> list[Array]:
    if not isinstance(poles, list | tuple) and as_array("poles", poles, allow_complex=True).ndim == 0:
        poles = [poles] * problem.p
    elif problem.p == 1 and len(poles) != 1:
        poles = [poles]
    if len(poles) != problem.p:
        raise ModelError(
            f"poles must hold one list for each of the {counted(problem.p, 'output')}, whose relative degrees "
            f"are {degrees}, but holds {len(poles)}"
        )
    return [
        as_poles(f"poles for the output {name}", own, degree, "as many as its relative degree")
        for name, own, degree in zip(problem.output_names, poles, degrees, strict=True)
    ]

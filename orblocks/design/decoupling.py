"""Static decoupling with the spare inputs spent at least cost (Bernhard and Adamy)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orblocks import assumptions
from orblocks.arrays import Array, as_array, as_each, as_positive
from orblocks.design.controller import Controller, verify
from orblocks.design.defaults import Rates, natural_rates
from orblocks.design.falb_wolovich import Decoupled, decouple, output_chains
from orblocks.design.finite_horizon import FiniteHorizon
from orblocks.design.gains import as_poles, balanced_weights, default_state_weight, require_weighted
from orblocks.design.least_gain import least_gain, peak_gain
from orblocks.design.result import Design, require_signals
from orblocks.errors import DesignError, ModelError, counted, spell_modes
from orblocks.linalg.pencil import unreachable_modes
from orblocks.linalg.riccati import solve_lqr, solve_lyapunov, square_root
from orblocks.linalg.scaling import balance
from orblocks.linalg.stationary import not_decaying, settle
from orblocks.linalg.sylvester import Solutions, solve_regulator_equations
from orblocks.problem import Problem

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
    _require_fast_zeros(law, V, rate, b.size)
    if all(tuning is None for tuning in (poles, Qx, Ru, decay)):
        rate = 1.1 * rates.signal_growth
        _require_fast_zeros(law, V, rate, b.size)

    Kz, Fz = np.zeros(law.B.T.shape), np.zeros((law.B.shape[1], problem.q))
    Q_used, costate, hinf_gain = Q, np.zeros((problem.n, problem.n)), None
    if freedom != "pseudoinverse" and Kz.size and V.size:
        start = default_state_weight(problem) if freedom == "hinf" else Q
        Kz, costate, extra = _optimal_feedback(law, V, start, R, rate)
        Q_used = Q if freedom == "hinf" else Q + extra
        if freedom == "hinf":
            slowest = -np.concatenate(wanted).real.max(initial=-np.inf)
            Kz, Fz, hinf_gain = least_gain(law, R, Kz, rate if rate < slowest else 0.0)
    internal = np.sort_complex(np.linalg.eigvals(V.T @ (law.A - law.B @ Kz) @ V))
    _require_fast_loop(freedom, internal, np.concatenate(wanted), rate, rates.signal_growth, b.size)
    if freedom in ("optimal", "finite"):
        # (17): the costate's share of w. Its poles mirror the loop's, and so lie right of every mode of S.
        shift = rates.signal_growth * np.eye(problem.n), rates.signal_growth * np.eye(problem.q)
        forcing = costate @ law.P - law.K.T @ R @ law.F
        Pi_v = settle((law.A - law.B @ Kz).T + shift[0], forcing, shift[1] - problem.S)[1]
        assert Pi_v is not None
        costate, Fz = np.hstack([costate, Pi_v]), -law.B.T @ Pi_v
    elif freedom == "trace":
        Pi, Gamma = _least_trace(_stationary(problem, law, tracked), Q_used, R)
        Fz = law.free.T @ R @ Gamma + Kz @ Pi
    elif freedom == "hinf" and hinf_gain is None:
        root = np.linalg.cholesky(R).T
        hinf_gain = peak_gain(law.A, law.P, -root @ law.K, root @ law.F)

    K, L = b.gain(law.K + law.free @ Kz), b.u[:, None] * (law.F + law.free @ Fz)
    found = _stationary(problem, law, tracked, (law.free.T @ R, Kz, -Fz))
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
    _require_seen(law, V, Q_used + law.K.T @ R @ law.K)
    A = law.A - law.B @ Kz
    loop = np.block([[A, law.P + law.B @ Fz], [np.zeros((problem.q, problem.n)), problem.S]])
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


def _require_fast_zeros(law: Decoupled, V: Array, rate: float, size: float) -> None:
    """The internal modes that the free inputs cannot move are the invariant zeros."""
    A = V.T @ law.A @ V
    B = V.T @ law.B / np.linalg.norm(law.free, axis=0)
    size = max(size, float(np.linalg.norm(A)))
    if fixed := unreachable_modes(A, B, size):
        raise DesignError(
            f"decoupling would cancel the plant's unstable zero at {spell_modes(fixed)} with a pole, and no "
            "spare input can move it; add an actuator, regulate other outputs, or use design_feedforward"
        )
    if rate and (fixed := unreachable_modes(A + rate * np.eye(len(A)), B, size)):
        raise DesignError(
            f"the internal dynamics cannot decay at the rate {rate:g}: the plant's zero at "
            f"{spell_modes(s - rate for s in fixed)} becomes a pole that no spare input moves; lower decay, "
            "or the signals' growth"
        )


def _optimal_feedback(law: Decoupled, V: Array, Q: Array, R: Array, rate: float) -> tuple[Array, Array, Array]:
    """(Kz, P_s, what was added to Q) from (16).

    Where the rate is not met, the Riccati equation of the internal dynamics alone is shifted by it.
    Adding 2 rate times its solution to their weight makes that the internal block of the unshifted
    equation, so that gain and pre-filter are optimal for one cost.
    """
    Q = Q + law.K.T @ R @ law.K
    A, B, unit = V.T @ law.A @ V, V.T @ law.B, np.eye(law.B.shape[1])
    extra = np.zeros_like(Q)
    if not rate:
        require_weighted(A, V.T @ Q @ V)
    else:
        try:
            enough = np.linalg.eigvals(A - B @ solve_lqr(A, B, V.T @ Q @ V, unit)[0]).real.max(initial=-np.inf) <= -rate
        except DesignError:
            enough = False
        if not enough:
            shifted = A + rate * (1 + 1e-6) * np.eye(len(A))
            extra = 2 * rate * (1 + 1e-6) * V @ solve_lqr(shifted, B, V.T @ Q @ V, unit)[1] @ V.T
    return *solve_lqr(law.A, law.B, Q + extra, unit), extra


def _require_seen(law: Decoupled, V: Array, Q: Array) -> None:
    dual = balance(V.T @ law.A.T @ V, square_root(V.T @ Q @ V).T) if V.size else None
    if dual and (unseen := unreachable_modes(dual.A, dual.B, dual.size)):
        raise DesignError(
            f"the internal mode at {spell_modes(unseen)} is unstable and costs nothing, so the finite-horizon "
            "optimum would let it grow; give it weight in Qx"
        )


def _require_fast_loop(freedom: str, internal: Array, outputs: Array, rate: float, growth: float, size: float) -> None:
    if (unstable := not_decaying(internal, size)).size:
        raise DesignError(
            f'freedom="{freedom}" leaves the internal dynamics unstable, with a pole at {spell_modes(unstable)}; '
            'use freedom="optimal"'
        )
    if (slow := internal[internal.real > -rate * (1 - 1e-6)]).size:
        raise DesignError(
            f'freedom="{freedom}" leaves an internal pole at {spell_modes(slow)}, which does not decay at the '
            f'rate {rate:g}; use freedom="optimal"'
        )
    poles = np.concatenate([internal, outputs])
    if (slow := poles[poles.real >= -growth * (1 + 1e-9)]).size:
        raise DesignError(
            f"the reference grows at the rate {growth:g}, faster than the loop decays with its pole at "
            f"{spell_modes(slow)}, so the cost has no limit; choose poles left of {-growth:g}, "
            f"and decay= above {growth:g}"
        )


def _stationary(
    problem: Problem, law: Decoupled, tracked: Array, free_law: tuple[Array, Array, Array] | None = None
) -> Solutions:
    """The stationary motions of the decoupled plant; with `free_law`, the rows that fix z, the one of (21).

    A tracked output is stated as e = 0, which keeps the equations regular where one of its poles
    coincides with a decaying mode of S.
    """
    b, keep = problem.balanced, tracked[:, None]
    rows = [
        np.where(keep, b.D, law.matrix),
        np.where(keep, b.C, law.M),
        np.where(keep, problem.Q / b.y[:, None], law.Mw),
    ]
    if free_law is not None:
        rows = [np.vstack(pair) for pair in zip(rows, free_law, strict=True)]
    D, C, Q = rows
    return solve_regulator_equations(balance(b.A, b.B, C, D), problem.P / b.x[:, None], Q, problem.S)


def _least_trace(found: Solutions, Q: Array, R: Array) -> tuple[Array, Array]:
    """(23): the stationary motion with the least trace(Pi'Q Pi + Gamma'R Gamma)."""
    if found.unsolvable:
        raise DesignError(
            f'freedom="trace" has no stationary motion to choose from: the signal at {spell_modes(found.unsolvable)} '
            'resonates with a pole or zero of the loop; move the pole, or use freedom="optimal"'
        )
    n = len(Q)
    X, basis = np.vstack([found.Pi, found.Gamma]), found.basis()
    weigh = np.vstack([square_root(Q) @ np.eye(n, len(X)), square_root(R) @ np.eye(len(R), len(X), k=n)])
    if len(basis):
        theta = np.linalg.lstsq((weigh @ basis).reshape(len(basis), -1).T, -(weigh @ X).ravel())[0]
        X = X + np.tensordot(theta, basis, axes=1)
    return X[:n], X[n:]

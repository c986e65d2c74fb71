"""Static decoupling with the spare inputs spent at least cost (Bernhard and Adamy)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from orblocks.analysis.verification import verify
from orblocks.arrays import as_array, as_positive
from orblocks.design.bandwidth import TargetBandwidth, tuned
from orblocks.design.decoupling.falb_wolovich import decouple, output_chains
from orblocks.design.decoupling.finite_horizon import FiniteHorizon
from orblocks.design.decoupling.free_inputs import (
    least_trace,
    movable,
    optimal_feedback,
    optimal_prefilter,
    require_fast_loop,
    require_seen,
    stationary,
)
from orblocks.design.decoupling.least_gain import least_gain, peak_gain
from orblocks.design.finalise import finalised
from orblocks.design.gains import as_poles, balanced_weights, given, one_of
from orblocks.design.result import Design, require_signals
from orblocks.errors import DesignError, ModelError, counted, spell_modes
from orblocks.guard import guarded
from orblocks.hints import Array, MatrixLike, PolesLike, VectorLike
from orblocks.laws.linear import Controller
from orblocks.laws.state_feedback import StateLaw
from orblocks.linalg.lyapunov import solve_lyapunov
from orblocks.linalg.transition import augment
from orblocks.problem import Problem, assumptions

FREEDOMS = ("optimal", "finite", "pseudoinverse", "trace", "hinf")

_OUTPACE = 1.1  # the cost of a growing signal has a limit only if the internal dynamics decay a little faster

OutputPoles = PolesLike | Sequence[PolesLike]
Shares = VectorLike | Sequence[VectorLike]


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

    def _facts(self) -> dict[str, str]:
        facts = {"freedom": self.freedom + (f", up to t = {self.gains.horizon:g}" if self.gains else "")}
        if self.hinf_gain is not None:
            facts["gain from w to u"] = f"{self.hinf_gain:.5g}"
        facts["relative degrees"] = ", ".join(map(str, self.relative_degrees))
        return {**facts, **super()._facts(), "internal poles": spell_modes(self.internal_poles)}


@guarded
@finalised
def design_decoupling(
    problem: Problem,
    *,
    poles: OutputPoles | None = None,
    Qx: MatrixLike | None = None,
    Ru: MatrixLike | None = None,
    freedom: str = "optimal",
    decay: float | None = None,
    horizon: float | None = None,
    feedforward: Shares = True,
    settling_time: float | None = None,
) -> DecouplingDesign:
    """Give each output its own poles and its own reference, with x and w measured.

    Args:
        problem: The plant and its signals.
        poles: One list for each output, as long as its relative degree; a single number repeats.
        Qx: The weight on x in J = 1/2 ∫ x'Qx x + u'Ru u dt: a number, a diagonal or a matrix.
        Ru: The weight on u. Where only one of the two is given, the other is 1.
        freedom: How the spare inputs are spent: "optimal", "finite", "pseudoinverse", "trace" or "hinf".
        decay: A least rate for the internal dynamics.
        horizon: When the cost ends, for "finite".
        feedforward: One flag, or an entry for each output. True uses every derivative of the reference, and e
            vanishes. False uses none: the output is the reference through a unit-gain filter of its poles. A list
            gives the share (the paper's alpha) of each derivative, from the 0th up to the relative degree.
        settling_time: About when e is to have settled. It sets the default poles, and the default weights.
    """
    require_signals(problem)
    one_of(poles=given(poles), settling_time=given(settling_time))
    horizon, rate = _as_horizon(freedom, horizon), 0.0 if decay is None else as_positive("decay", decay)
    assumptions.stabilisable(problem).require()
    make = partial(_design, problem, poles, Qx, Ru, freedom, rate, horizon, feedforward)
    try:
        return tuned(problem, settling_time, make)
    except DesignError as refusal:
        if not problem.lags:
            raise
        raise DesignError(
            "decoupling inverts the plant, and a delay has no stable inverse; use design_regulator. On the delay's "
            f"approximant: {str(refusal).partition(';')[0]}"
        ) from None


def _design(
    problem: Problem,
    poles: OutputPoles | None,
    Qx: MatrixLike | None,
    Ru: MatrixLike | None,
    freedom: str,
    decay: float,
    horizon: float | None,
    feedforward: Shares,
    pace: TargetBandwidth,
) -> DecouplingDesign:
    b, growth = pace.system, pace.rates.signal_growth
    Q, R = balanced_weights(b, Qx, Ru, pace.state_weight)
    chains = output_chains(problem, b)
    wanted = _output_poles(problem, _default_poles(pace, chains.degrees) if poles is None else poles, chains.degrees)
    alphas = _alphas(problem, feedforward, chains.degrees)
    tracked = np.array([(alpha == 1).all() for alpha in alphas])
    law = decouple(problem, b, wanted, alphas, R)
    rate = decay or (0.0 if given(poles, Qx, Ru) else _OUTPACE * growth)
    V = movable(law, chains.internal, decay, max(rate, growth), b.size)

    Kz, Fz = np.zeros(law.B.T.shape), np.zeros((law.B.shape[1], problem.q))
    Q_used, Ps, hinf_gain = Q, np.zeros((problem.n, problem.n)), None
    if freedom != "pseudoinverse" and V.size:
        Kz, Ps, extra = optimal_feedback(law, V, pace.state_weight() if freedom == "hinf" else Q, R, rate)
        Q_used = Q if freedom == "hinf" else Q + extra
        if freedom == "hinf":
            slowest = -np.concatenate(wanted).real.max(initial=-np.inf)
            Kz, Fz, hinf_gain = least_gain(law, R, Kz, rate if rate < slowest else 0.0)
    A = law.A - law.B @ Kz
    internal = np.sort_complex(np.linalg.eigvals(chains.internal.T @ A @ chains.internal))
    require_fast_loop(freedom, internal, decay, b.size)
    if freedom in ("optimal", "finite"):
        Pi_v = optimal_prefilter(law, V, R, Kz, Ps, problem.S, growth)
        Fz = -law.B.T @ V @ Pi_v
    elif freedom == "trace":
        Pi, Gamma = least_trace(stationary(problem, b, law, tracked), Q_used, R)
        Fz = law.free.T @ R @ Gamma + Kz @ Pi
    elif freedom == "hinf" and hinf_gain is None:
        root = np.linalg.cholesky(R).T
        hinf_gain = peak_gain(law.A, law.P, -root @ law.K, root @ law.F)

    K, L = b.gain(law.K + law.free @ Kz), b.u[:, None] * (law.F + law.free @ Fz)
    controller = Controller.static(K, L)
    loop = verify(problem, controller, tracked)
    found = stationary(problem, b, law, tracked, (law.free.T @ R, Kz, -Fz))
    design = DecouplingDesign(
        problem=problem,
        poles=loop,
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
    joint, B = augment(A, law.P + law.B @ Fz, problem.S), V.T @ law.B
    costate, gramian = np.hstack([V.T @ Ps, Pi_v]), solve_lyapunov(V.T @ A @ V, B @ B.T)
    gains = FiniteHorizon(horizon, K, L, joint, V, costate, gramian, b.u[:, None] * law.free @ B.T, b.x, growth)
    return replace(design, controller=None, gains=gains)


def _as_horizon(freedom: str, horizon: float | None) -> float | None:
    if freedom not in FREEDOMS:
        raise ModelError(f"freedom must be one of {', '.join(map(repr, FREEDOMS))}, but is {freedom!r}")
    if freedom == "finite":
        if horizon is None:
            raise ModelError('freedom="finite" needs horizon=, the time at which the cost ends')
        return as_positive("horizon", horizon)
    if horizon is not None:
        as_positive("horizon", horizon)  # accepted, so that one set of arguments serves all five freedoms
    return None


def _default_poles(pace: TargetBandwidth, degrees: tuple[int, ...]) -> OutputPoles:
    """No slower than the plant's own poles that they replace: slowing those down takes delicate cancellation.

    At a pace that was chosen, one pole of each output has that pace whatever the plant's.
    """
    speeds = np.sort(np.abs(np.linalg.eigvals(pace.system.A)))
    rate = max(pace.rates.plant, 2 * pace.rates.signal_growth)
    if pace.rescaled:
        return [-np.maximum(rate, np.concatenate([[0.0], speeds[1:]])[:degree]) for degree in degrees]
    return [-max(rate, speeds[max(degree - 1, 0) // 2]) for degree in degrees]


def _for_each_output(problem: Problem, name: str, value: object, degrees: tuple[int, ...]) -> list[Array]:
    """One entry for each output, from a list of them, from one number for all, or from a single output's own list."""
    listed = isinstance(value, list | tuple) or np.ndim(as_array(name, value, allow_complex=True)) > 0
    entries = list(cast("Sequence[object]", value)) if listed else [value] * problem.p
    if problem.p == 1 and len(entries) != 1:
        entries = [entries]
    if len(entries) != problem.p:
        raise ModelError(
            f"{name} must hold one list for each of the {counted(problem.p, 'output')}, whose relative degrees "
            f"are {degrees}, but holds {len(entries)}"
        )
    return [as_array(name, entry, allow_complex=name == "poles") for entry in entries]


def _output_poles(problem: Problem, poles: OutputPoles, degrees: tuple[int, ...]) -> list[Array]:
    each = zip(problem.output_names, _for_each_output(problem, "poles", poles, degrees), degrees, strict=True)
    return [
        as_poles(f"poles for the output {name}", own, degree, "as many as its relative degree")
        for name, own, degree in each
    ]


def _alphas(problem: Problem, feedforward: Shares, degrees: tuple[int, ...]) -> list[Array]:
    """For each output, the share of each derivative of its reference, from the 0th up to the relative degree."""
    alphas = []
    entries = _for_each_output(problem, "feedforward", feedforward, degrees)
    for name, own, degree in zip(problem.output_names, entries, degrees, strict=True):
        if own.size == 1:
            own = np.array([1.0] + [bool(own.item())] * degree)
        if own.shape != (degree + 1,):
            raise ModelError(
                f"feedforward for the output {name} must be True, False, or {counted(degree + 1, 'share')}: for the "
                f"reference and each derivative up to the relative degree {degree}, but holds {own.size}"
            )
        alphas.append(own)
    return alphas

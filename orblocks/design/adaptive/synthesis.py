"""The parts of an adaptive law that follow from its linear loop: its model, its gains, and its frozen margin."""

from collections.abc import Iterable

import numpy as np

from orblocks.analysis.interconnection import connect, open_loop_for
from orblocks.design.adaptive.tones import Tones
from orblocks.design.stages.actuators import half_ranges
from orblocks.errors import DesignError
from orblocks.formatting import spell_frequency
from orblocks.hints import Array
from orblocks.laws.adaptive import AdaptiveLaw, Setting, settings
from orblocks.laws.law import Controller
from orblocks.laws.resonators import LOCKING, Resonators
from orblocks.linalg.stacks import quick_mu
from orblocks.lti.frequency_response import frequency_grid
from orblocks.lti.scaling import prescale
from orblocks.lti.statespace import StateSpace, lft
from orblocks.problem import Problem
from orblocks.problem.model_reduction import reduced_problem

_MODEL_ERROR, _MOST_MODEL_STATES = 1e-6, 60
_POINTS = 2 ** np.arange(3, 10) + 1  # of a table of gains: the first of these that interpolates well enough
_AIMED_RESIDUAL, _MOST_RESIDUAL = 5e-5, 0.02  # the fraction of a tone that the interpolation leaves

_BAND_POINTS = 25  # of the band
_LOCKING_MARGIN = 2.5  # the gain margin of the frequency-locked loop
_AROUND = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8])  # distances from a resonator, over its rate


def adaptive_law(problem: Problem, base: Controller, tones: Tones, measured: bool, rate: float) -> AdaptiveLaw:
    """The law around the linear controller `base`, which stabilises the problem's plant.

    With T the loop's response from an added input a to e, the feedback K minimises |e|² + r |a|² on the model. By the
    return difference equality, the response through it has the size |T| / sqrt(r + |T|²), up to a factor. With r the
    least |T|² in the band, that is nearly flat there, and no higher at any resonance. The resonators' gains are minus
    its inverse.
    """
    assert base.dt is not None
    driven = problem.derive(P=None, x0=None).minimal()  # without the states that only a disturbance moves
    plant = open_loop_for(reduced_problem(driven, _MODEL_ERROR, _MOST_MODEL_STATES), base)
    A, B, C, _ = lft(plant, base.limited or base).between("u", "e_read")
    W = np.zeros_like(B)
    if base.limited is not None:
        W = B + np.vstack([np.zeros((len(plant.A), problem.m)), base.limited.W])
    order = len(plant.A) + len(base.A)
    loop = StateSpace(A[:order, :order], B[:order], C[:, :order], np.zeros((problem.p, problem.m)), dt=base.dt)
    frequencies = np.outer(tones.harmonics, np.linspace(*tones.band, 2 * _POINTS[-1] - 1))

    # Spare inputs share the work by their ranges. Each error is scaled to the size that the inputs can give it.
    units, response = half_ranges(problem), loop.frequency_response(frequencies.ravel())
    scales = np.sqrt((np.abs(response * units) ** 2).sum(axis=2).mean(axis=0))
    scaled = loop.scaled(1 / scales, units)
    least = np.linalg.svd(response * units / scales[:, None], compute_uv=False)[:, -1]
    _require_gain(least > 1e-9 * least.max(), frequencies.ravel())
    b = prescale(scaled.A - np.eye(order), scaled.B, scaled.C)
    inputs, outputs = scaled.B / b.x[:, None], scaled.C * b.x / least.min()
    K = loop.time_base.solve_riccati(b.A + np.eye(order), inputs, outputs.T @ outputs, np.eye(problem.m))[0] / b.x

    flat = StateSpace(scaled.A - scaled.B @ K, scaled.B, scaled.C, scaled.D, dt=base.dt)
    gains = units[:, None] * _inverse_table(flat, frequencies)
    bank = Resonators(base.dt, tones.band, tones.multiples, tones.start, measured, rate, gains)
    K = np.pad(units[:, None] * K, ((0, 0), (0, len(A) - order)))
    return AdaptiveLaw(base, A, B, C, W, order, K, scales, bank, tones.nominal, (tones.nominal, bank.first_rates))


def _inverse_table(system: StateSpace, frequencies: Array) -> Array:
    """Minus the inverse of the response, at as few of the frequencies (harmonics, points) as interpolation needs."""
    response = system.frequency_response(frequencies.ravel()).reshape(*frequencies.shape, *system.D.shape)
    exact = -np.linalg.pinv(response)
    for points in _POINTS:
        stride = (frequencies.shape[1] - 1) // (points - 1)
        table, between = exact[:, ::stride], np.s_[:, stride // 2 :: stride]
        residuals = np.eye(len(system.C)) + response[between] @ (table[:, 1:] + table[:, :-1]) / 2
        if np.abs(residuals).max() < _AIMED_RESIDUAL:
            break
    sizes = np.abs(residuals).max(axis=(2, 3))
    _require_gain((sizes < max(_MOST_RESIDUAL, sizes.max())) | (sizes < _MOST_RESIDUAL), frequencies[between])
    return np.ascontiguousarray(table)


def _require_gain(enough: Array, frequencies: Array) -> None:
    if not enough.all():
        raise DesignError(
            f"the plant has next to no gain at {spell_frequency(frequencies[~enough][0])}, as at a zero; take a band "
            "that leaves this frequency out, for its harmonics too"
        )


def weakest_setting(law: AdaptiveLaw, plants: Iterable[Problem]) -> tuple[float, Setting]:
    """The least disk margin at the inputs, over the plants and the band, and the setting that has it.

    Let S0 be the sensitivity of the linear loop on a plant, T its response from an added input to e, and T0 the
    model's. With Q the response from d to the added input, the whole loop has the sensitivity

        S = S0 (I - Q (T - T0))^-1 (I + Q T0).

    It is stable if the linear loop is, and det(I - Q (T - T0)) does not encircle the origin. This is quick enough for
    a search over the rate. Delays stand as their Padé approximants, so the result has to be checked by `LoopMargins`.
    """
    bank, x, p = law.resonators, slice(law.order), len(law.scales)
    A, B, K, unit = law.A[x, x], law.B[x], law.K[:, x], np.eye(len(law.K))
    model = StateSpace(A, B, np.vstack([law.C[:, x], K]), np.vstack([np.zeros((p, len(K))), unit]), dt=bank.dt)
    loops = [connect(plant, law.inner).between("u", ("e_read", "u")) for plant in plants]
    tried = settings(bank, _BAND_POINTS)
    poles = np.concatenate([model.poles(), *(loop.poles() for loop in loops)])
    common = frequency_grid(np.unique(poles.round(9)), np.pi / bank.dt)
    distances = np.concatenate([-_AROUND, _AROUND])
    own = [((bank.multiples * tones)[:, None] + rates[:, None] * distances).ravel() for tones, rates in tried]
    grid = np.concatenate([common, *own]).clip(0, np.pi / bank.dt)
    nominal, return_difference = np.split(model.frequency_response(grid), [p], axis=1)
    actual, linear = np.split(np.array([loop.frequency_response(grid) for loop in loops]), [p], axis=2)
    flattening, margins = np.linalg.inv(return_difference), []
    for number, setting in enumerate(tried):
        at = np.append(np.arange(len(common)), len(common) + number * len(own[0]) + np.arange(len(own[0])))
        at = at[np.argsort(grid[at])]
        Q = flattening[at] @ bank.frozen(*setting).frequency_response(grid[at]) / law.scales
        mismatch = unit - Q @ (actual[:, at] - nominal[at])
        winding = np.unwrap(np.angle(np.linalg.det(mismatch)))
        S = linear[:, at] @ np.linalg.solve(mismatch, (unit + Q @ nominal[at])[None])
        stable = np.abs(winding[:, [0, -1]]).max() < np.pi / 2
        margins.append(1 / quick_mu((S - unit / 2).reshape(-1, *unit.shape)).max() if stable else 0.0)
    return float(min(margins)), tried[int(np.argmin(margins))]


def safe_locking(law: AdaptiveLaw, plants: Iterable[Problem]) -> float:
    """A gain of the frequency-locked loop with which a lock is stable on every plant. No frozen margin tells that.

    Let c be the plant's response over the model's, and k the gain. Averaged over a cycle, and with time in units of
    the resonator's rate, a small error of the lock has the characteristic polynomial

        s³ + 2 Re c s² + (|c|² + k Re c) s + k |c|².

    By Routh's test it is stable while k (|c|² - 2 (Re c)²) < 2 Re c |c|², and so at any gain within 45° of phase.
    """
    frequencies, x = np.linspace(*law.resonators.band, 4 * _BAND_POINTS), slice(law.order)
    model = StateSpace(law.A[x, x], law.B[x], law.C[:, x], 0 * law.C @ law.B, dt=law.inner.dt)
    inverse = np.linalg.pinv(model.frequency_response(frequencies))
    actual = [connect(plant, law.inner).between("u", "e_read").frequency_response(frequencies) for plant in plants]
    c = np.linalg.eigvals(np.array(actual) @ inverse).ravel()
    c = c[(c.real > 0) & (np.abs(c.imag) > c.real)]
    bounds = 2 * c.real * np.abs(c) ** 2 / (c.imag**2 - c.real**2)
    return float(min(LOCKING, bounds.min(initial=np.inf) / _LOCKING_MARGIN))

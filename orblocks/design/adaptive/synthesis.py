"""The parts of an adaptive law that follow from the nominal linear loop: its model, and the resonators' gains.

With T the loop's response from an added input to e, the feedback K minimises |e|² + r |a|² on the model. By the return
difference equality, the response through it has the size |T| / sqrt(r + |T|²), up to a factor. With r the least |T|²
in the band, that is nearly flat there, and no higher at any resonance. The resonators' gains are minus its inverse.
"""

import numpy as np

from orblocks.analysis.interconnection import open_loop_for
from orblocks.design.adaptive.tones import Tones
from orblocks.design.stages.spare_inputs import half_ranges
from orblocks.errors import DesignError
from orblocks.formatting import spell_frequency
from orblocks.hints import Array
from orblocks.laws.adaptive import AdaptiveLaw
from orblocks.laws.law import Controller
from orblocks.laws.resonators import Resonators
from orblocks.lti.connection import lft
from orblocks.lti.scaling import prescale
from orblocks.lti.statespace import StateSpace
from orblocks.problem import Problem
from orblocks.problem.model_reduction import reduced_problem

_MODEL_ERROR, _MOST_MODEL_STATES = 1e-6, 60
_POINTS = 2 ** np.arange(3, 10) + 1  # of a table of gains: the first of these that interpolates well enough
_AIMED_RESIDUAL, _MOST_RESIDUAL = 5e-5, 0.02  # the fraction of a tone that the interpolation leaves


def adaptive_law(problem: Problem, base: Controller, tones: Tones, measured: bool, rate: float) -> AdaptiveLaw:
    """The law around the linear controller `base`, which stabilises the problem's plant."""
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

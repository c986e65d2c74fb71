"""The margin of an adaptive law at many frozen settings, quickly enough for a search over its rate.

Let S0 be the sensitivity of the linear loop on a plant, T its response from an added input to e, and T0 the model's.
With Q the response from d to the added input, the whole loop has the sensitivity

    S = S0 (I - Q (T - T0))^-1 (I + Q T0).

It is stable if the linear loop is, and det(I - Q (T - T0)) does not encircle the origin. Delays stand as their Padé
approximants here, so the result has to be checked with `LoopMargins`.
"""

from collections.abc import Iterable

import numpy as np

from orblocks.analysis.interconnection import connect
from orblocks.laws.adaptive import AdaptiveLaw, Setting, settings
from orblocks.laws.resonators import LOCKING
from orblocks.linalg.mu import quick_mu
from orblocks.lti.frequency_response import frequency_grid
from orblocks.lti.statespace import StateSpace
from orblocks.problem import Problem

_POINTS = 25  # of the band
_LOCKING_MARGIN = 2.5  # the gain margin of the frequency-locked loop
_AROUND = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8])  # distances from a resonator, over its rate


def weakest_setting(law: AdaptiveLaw, plants: Iterable[Problem]) -> tuple[float, Setting]:
    """The least disk margin at the inputs, over the plants and the band, and the setting that has it."""
    bank, x, p = law.resonators, slice(law.order), len(law.scales)
    A, B, K, unit = law.A[x, x], law.B[x], law.K[:, x], np.eye(len(law.K))
    model = StateSpace(A, B, np.vstack([law.C[:, x], K]), np.vstack([np.zeros((p, len(K))), unit]), dt=bank.dt)
    loops = [connect(plant, law.inner).between("u", ("e_read", "u")) for plant in plants]
    tried = settings(bank, _POINTS)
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
    frequencies, x = np.linspace(*law.resonators.band, 4 * _POINTS), slice(law.order)
    model = StateSpace(law.A[x, x], law.B[x], law.C[:, x], 0 * law.C @ law.B, dt=law.inner.dt)
    inverse = np.linalg.pinv(model.frequency_response(frequencies))
    actual = [connect(plant, law.inner).between("u", "e_read").frequency_response(frequencies) for plant in plants]
    c = np.linalg.eigvals(np.array(actual) @ inverse).ravel()
    c = c[(c.real > 0) & (np.abs(c.imag) > c.real)]
    bounds = 2 * c.real * np.abs(c) ** 2 / (c.imag**2 - c.real**2)
    return float(min(LOCKING, bounds.min(initial=np.inf) / _LOCKING_MARGIN))

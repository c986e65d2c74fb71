"""Peaks between the points of a grid, against closed forms."""

import numpy as np
import pytest

from orblocks.design.tuning.metric import peaks


def ripple(gain, phases):
    """The sensitivity of a loop that is a gain and a delay. Its peak is 1 / (1 - gain)."""
    return np.abs(1 / (1 + gain * np.exp(-1j * phases)))[None]


def peak_and_slope(gain, phases, smooth=True):
    slopes = (ripple(gain + 1e-6, phases) - ripple(gain - 1e-6, phases)) / 2e-6
    figure = peaks(ripple(gain, phases), lambda *at: slopes[at][:, None], smooth, of_gain=True)
    return figure.values.max(), figure.gradient(figure.values.argmax(keepdims=True))[0, 0]


@pytest.mark.parametrize("offset", [0, 0.15, 0.3, 0.45])
def test_the_ripple_of_a_delay_is_found_wherever_its_peak_lies(offset):
    peak, slope = peak_and_slope(0.45, np.pi + offset + 0.6 * np.arange(-5, 5))
    assert peak == pytest.approx(1 / 0.55, rel=5e-3)
    assert slope == pytest.approx(1 / 0.55**2, rel=0.03)


def test_a_peak_too_sharp_for_the_grid_stays_finite_and_keeps_its_gradient():
    phases = np.pi + 0.3 + 0.6 * np.arange(-5, 5)
    peak, slope = peak_and_slope(0.97, phases)
    assert ripple(0.97, phases).max() < peak < 1.2 * ripple(0.97, phases).max()
    assert slope == pytest.approx((peak_and_slope(0.97 + 1e-6, phases)[0] - peak) / 1e-6, rel=1e-3)


def test_nothing_is_interpolated_where_the_grid_does_not_follow_the_response():
    phases = np.pi + 0.3 + 0.6 * np.arange(-5, 5)
    assert peak_and_slope(0.45, phases, smooth=False)[0] == pytest.approx(ripple(0.45, phases).max())

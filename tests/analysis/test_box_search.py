"""Narrow dips of the margin, where a resonance of the plant passes another pole of the loop."""

import control
import numpy as np
import pytest

import orblocks as orb

s = control.tf("s")


def with_resonance(frequency=10.0, gain=1.0):
    return orb.Problem.tracking(gain / (s + 0.1) + gain * s / (s**2 + 0.004 * frequency * s + frequency**2), 1)


def least_margin(controller, frequencies, gain=1.0):
    return min(orb.margins(controller, with_resonance(frequency, gain)).disk for frequency in frequencies)


@pytest.mark.slow_except("one range")
@pytest.mark.parametrize("ranges", [{}, {"gain": (0.9, 1.0)}], ids=["one range", "two ranges"])
def test_a_resonance_is_followed_to_half_the_sampling_rate(ranges):
    pi = control.c2d(-0.15 - 0.05 / s, 0.08, "tustin")
    dip = least_margin(pi, np.pi / 0.08 + np.linspace(-0.2, 0.2, 41))
    assert dip < 0.7 * least_margin(pi, np.geomspace(20, 60, 25))
    assert orb.margins(pi, orb.PlantSet(with_resonance, frequency=(20, 60), **ranges)).disk < 1.02 * dip


@pytest.mark.slow
def test_a_resonance_is_followed_past_another():
    def two_modes(frequency=20.0):
        return orb.Problem.tracking(1 / (s + 0.1) - sum(s / (s**2 + 0.1 * s + w**2) for w in (frequency, 33.7)), 1)

    pi = -0.04 - 0.005 / s
    dip, usual = (orb.margins(pi, two_modes(frequency)).disk for frequency in (33.7, 33))
    assert dip < 0.5 * usual
    assert orb.margins(pi, orb.PlantSet(two_modes, frequency=(20, 60))).disk == pytest.approx(dip, rel=0.02)

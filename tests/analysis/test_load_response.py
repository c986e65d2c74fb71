"""The error after a load and the peak input, which every summary states, against closed forms."""

import math

import control
import numpy as np
import pytest

import orblocks as orb
from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.laws.own import as_controller

s = control.tf("s")
LAG = orb.Problem.tracking(1 / (s + 1), 1)


@pytest.mark.parametrize("ki", [1e-6, 0.1])
@pytest.mark.parametrize("plant", [1 / (s + 1), 1 / ((s + 1) * (1e-4 * s + 1)), (s + 3) / (s + 2)])
@pytest.mark.parametrize("delay", [None, 0.5])
def test_an_error_of_one_sign_has_the_integral_of_one_over_the_integral_gain(plant, ki, delay):
    loop = ClosedLoop(orb.Problem.tracking(plant, 1, delay=delay), as_controller(-ki / s))
    assert loop.after_a_load.integral == pytest.approx(1 / ki, rel=2e-3)


@pytest.mark.parametrize("latency", [0, 2])
def test_so_has_that_of_a_sampled_loop(latency):
    integrator = orb.Controller(
        np.eye(1), 0.2 * np.eye(1), -0.1 * np.eye(1), np.zeros((1, 1)), ("e",), (1,), 0.2, latency
    )
    assert ClosedLoop(LAG, integrator).after_a_load.integral == pytest.approx(10, rel=2e-3)


def test_an_oscillation_counts_on_both_sides_of_zero():
    """The error is exp(-t / 2) sin(w t) / w."""
    w = math.sqrt(25 - 0.25)
    found, ratio = ClosedLoop(LAG, as_controller(-25 / s)).after_a_load, math.exp(-math.pi / (2 * w))
    assert found.integral == pytest.approx((1 + ratio) / (1 - ratio) / 25, rel=2e-3)
    assert found.peak == pytest.approx(math.exp(-math.atan(2 * w) / (2 * w)) / 5, rel=2e-3)


def test_a_dead_time_is_exact():
    """The load passes whole for the length of the delay. Its approximant would overshoot."""
    loop = ClosedLoop(orb.Problem.tracking(([2], [1]), 1, delay=1), as_controller(-0.1 / s))
    assert (loop.after_a_load.peak, loop.after_a_load.integral) == pytest.approx((2, 10), rel=0.01)


def test_an_error_that_stays_is_stated_in_the_summary_and_the_table():
    design = orb.design_feedforward(LAG, K=3)
    assert "peak 0.25, 0.25 stays" in str(design)
    study = orb.compare({"feedforward": design, "PI": -1 - 1 / s})
    assert [row["load_error"] for row in study] == [
        design.load_error,
        pytest.approx(1, rel=1e-3),
    ] and design.load_error == math.inf
    assert "IAE" in str(study)


@pytest.mark.parametrize(
    ("problem", "peak"),
    [
        (LAG, 4),
        (LAG.replace(limits=1.5), 1.5),
        (orb.Problem.tracking(1 / (s + 1), orb.constant(-2).starting(1), orb.constant(0.1).starting(30)), 8),
        (orb.Problem.tracking(1 / (s + 1), orb.sinusoid(0.01)), math.hypot(1, 0.01)),
        (orb.Problem.tracking(1 / (s + 1), orb.ramp(1)), math.inf),
    ],
    ids=["step", "limit", "an earlier step", "a slow sinusoid", "ramp"],
)
@pytest.mark.parametrize("dt", [None, 0.01])
def test_the_peak_input_of_a_state_feedback(problem, peak, dt):
    """It is u = 4 r - 3 x for a step, and the steady input for a sinusoid that starts from zero."""
    design = orb.design_feedforward(problem, K=3)
    design = design.sampled(dt) if dt else design
    assert design.peak_input == pytest.approx(peak, rel=0.01)
    assert "peak input" in str(design)

"""settling_time= as the time scale of every method's default weights."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import orblocks as orb
from orblocks.design.registry import METHODS
from tests.support import assert_same_set, in_any_units, loop, random_problem, seeds

NAMES = ["feedforward", "observer", "robust", "low-gain", "decoupling", "h2"]
MOTOR = orb.Problem.tracking(control.tf([20], [1, 12, 20]), 1, 0.1)


def settles_in(design, horizon):
    """From plain samples of the loop."""
    p = design.problem
    A, B, C, D = loop(p, design.controller)
    step = expm(np.block([[A, B], [np.zeros((p.q, len(A))), p.S]]) * horizon / 2000)
    z, errors = np.concatenate([p.x0, np.zeros(len(A) - p.n), p.w0]), []
    for _ in range(2000):
        errors.append(np.linalg.norm(np.hstack([C, D]) @ z))
        z = step @ z
    return np.flatnonzero(np.array(errors) > 0.02 * max(errors))[-1] * horizon / 2000


@pytest.mark.parametrize("method", NAMES)
def test_the_loop_settles_in_about_that_time(method):
    for time in (8, 40) if method == "low-gain" else (0.1, 1.5):
        assert 0.7 * time < settles_in(METHODS[method](MOTOR, settling_time=time), 4 * time) <= time


@pytest.mark.slow_except("decoupling", "low-gain")
@pytest.mark.parametrize("method", NAMES)
@settings(max_examples=5)
@given(seed=seeds, power=st.floats(-6, 8))
def test_other_units_give_the_same_loop(method, seed, power):
    A, B = [[-1, 2, 0], [-2, -1, 1], [0, 0, -5]], [[1, 0], [0, 1], [1, 2]]
    problem, time = orb.Problem.tracking((A, B, np.eye(2, 3)), [orb.sinusoid(1), None]), 30 if "low" in method else 1
    poles = METHODS[method](problem, settling_time=time).poles
    other, (_, _, e, _) = in_any_units(problem, seed, 10**power, decades=4)
    other = other.replace(C=e[:, None] * other.C, Q=e[:, None] * other.Q)  # the norm of e is part of the definition
    found = METHODS[method](other, settling_time=time / 10**power).poles / 10**power
    assert_same_set(found, poles, 1e-3 * np.abs(poles).max())


@pytest.mark.parametrize("seed", range(12))
def test_poles_that_the_outputs_weights_leave_slow_are_moved_too(seed):
    """On several of these plants, no rate alone reaches the time."""
    assert 0.3 < settles_in(orb.design_feedforward(random_problem(seed), settling_time=0.5), 5) <= 0.5


def test_an_error_that_is_meant_to_remain_does_not_count():
    problem = orb.Problem.tracking(control.tf([1], [1, 1]), orb.sinusoid(1))
    assert orb.design_decoupling(problem, feedforward=False, settling_time=2).poles == pytest.approx([-2], rel=0.25)


def test_a_pattern_forms_in_about_that_time():
    poles = orb.design_pattern(control.tf([1], [1, 2, 2, 1]), frequency=2, settling_time=1).poles
    assert 3.9 <= np.sort(-poles.real)[2] < 5.3


def test_a_time_that_is_out_of_reach_is_told():
    with pytest.warns(orb.DesignWarning, match="settles in .* not in about settling_time=0.01"):
        orb.design_low_gain_regulator(MOTOR, settling_time=0.01)


def test_it_tunes_the_half_that_is_not_given():
    design = orb.design_observer_regulator(MOTOR, poles=[-30, -40], settling_time=1)
    assert np.abs(design.poles + 40).min() < 1e-6
    assert 0.7 < settles_in(design, 4) <= 1


@pytest.mark.parametrize(
    ("method", "tuning"),
    [
        ("feedforward", {"Qx": 1}),
        ("observer", {"poles": -1, "observer_poles": -2}),
        ("robust", {"poles": -1, "observer_poles": -2}),
        ("low-gain", {"decay": 0.1}),
        ("decoupling", {"poles": -1}),
        ("h2", {"Qx": 1, "sensor_noise": 1}),
    ],
)
def test_it_is_refused_where_nothing_is_left_to_tune(method, tuning):
    with pytest.raises(orb.ModelError, match="settling_time each determine"):
        METHODS[method](MOTOR, settling_time=1, **tuning)
    with pytest.raises(orb.ModelError, match="settling_time must be positive"):
        METHODS[method](MOTOR, settling_time=0)


@pytest.mark.slow_except("feedforward")
@pytest.mark.parametrize("method", ["feedforward", "observer", "robust", "h2"])
def test_untuned_weights_slow_down_for_the_exact_delays(method):
    """The column of Wood and Berry (Chemical Engineering Science 28, 1973)."""
    column = [[12.8, -18.9], [6.6, -19.4]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
    assert orb.margins(METHODS[method](orb.Problem.tracking(column, [1, 0], delay=[[1, 3], [7, 3]]))).stable

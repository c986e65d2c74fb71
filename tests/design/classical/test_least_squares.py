import control
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import orblocks as orb
from tests.support import assert_close, designed, error_gain, random_problem, rotation, seeds

pytestmark = pytest.mark.filterwarnings("ignore::orblocks.errors.MarginWarning")

TWO_LAGS = np.diag([-1.0, -2.0]), [1, 2], np.eye(2)  # one input, with the gain 1 to both outputs


@pytest.mark.slow
@given(seeds)
def test_each_mode_leaves_what_the_inputs_cannot_span(seed):
    rng = np.random.default_rng(seed)
    T = np.eye(4) + np.triu(rng.normal(size=(4, 4)), 1)
    p = random_problem(seed, m=2, p=3, S=np.linalg.solve(T, block_diag(0, 0, rotation(2)) @ T))
    units = 10 ** rng.uniform(-1, 1, (3, 1))
    p = p.replace(C=units * p.C, D=units * p.D, Q=units * p.Q)
    design = designed(orb.design_feedforward, p, least_squares=True)
    values, vectors = np.linalg.eig(block_diag(0, 0, rotation(2)))
    for s, v in zip(values, np.linalg.solve(T, vectors).T, strict=True):
        through = p.C @ np.linalg.inv(s * np.eye(p.n) - p.A)
        gain, left_alone = through @ p.B + p.D, (through @ p.P + p.Q) @ v
        wanted = left_alone - gain @ np.linalg.lstsq(gain, left_alone)[0]
        assert_allclose(design.E @ v, wanted, atol=1e-7 * np.abs(left_alone).max())
    assert error_gain(p.replace(Q=p.Q - design.E), design.controller) < 1e-7 * max(np.abs(design.L).max(), 1)


def test_two_set_points_meet_halfway_and_the_summary_says_so():
    problem = orb.Problem.tracking(TWO_LAGS, [1, 3])
    with pytest.raises(orb.DesignError, match="least_squares=True"):
        orb.design_feedforward(problem)
    design = orb.design_feedforward(problem, least_squares=True)
    assert_close(orb.simulate(orb.closed_loop(problem, design), 30)["plant.e"][-1], np.array([1.0, -1]), 1e-9)
    assert "up to 1.414" in str(design)


def test_of_a_ramp_both_slope_and_offset_are_least():
    design = orb.design_feedforward(orb.Problem.tracking(TWO_LAGS, [orb.ramp(), None]), least_squares=True)
    # u = t / 2 + c gives the outputs (t - 1) / 2 + c and (t - 1/2) / 2 + c.
    assert_allclose(design.E, [[-0.5, -0.125], [0.5, 0.125]], atol=1e-12)


def test_a_zero_leaves_its_own_signal_and_no_other():
    problem = orb.Problem.tracking(
        control.tf([1, 0], [1, 2, 1]), orb.constant() + orb.sinusoid(1) + orb.exponential(-3)
    )
    assert_allclose(orb.design_feedforward(problem, least_squares=True).E, [[-1, 0, 0, 0]], atol=1e-12)


def test_where_e_can_vanish_nothing_changes(circle):
    design = orb.design_feedforward(circle, least_squares=True)
    assert design.E is None
    assert_allclose(design.L, orb.design_feedforward(circle).L)


def test_a_reference_of_zero_is_told_from_none():
    plant = [[0, 1], [-2, -3]], [0, 1], np.eye(2)
    with pytest.raises(orb.DesignError, match="write None"):
        orb.design_feedforward(orb.Problem.tracking(plant, [2, 0]))
    problem = orb.Problem.tracking(plant, [2, None])
    with pytest.warns(orb.DesignWarning, match="fragile"):
        assert error_gain(problem, orb.design_feedforward(problem).controller) < 1e-12

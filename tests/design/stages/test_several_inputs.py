"""Limits on several inputs, and on their rates, beside what an engineer would do without the package."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import orblocks as orb
from orblocks.design.stages.back_calculation import with_back_calculation
from tests.plants import rate_limited_aircraft
from tests.support import seeds

METHODS = pytest.mark.parametrize("method", [orb.design_robust_regulator, orb.design_regulator, orb.design_pid])
few = settings(max_examples=4, deadline=None)


def lags(rng, m, p):
    """A stable plant whose output i is mostly driven by input i, and its steady-state gain."""
    gain = np.eye(p, m) + rng.uniform(-0.4, 0.4, (p, m))
    rates = np.diag(rng.uniform(0.5, 2, p))
    return (-rates, rates @ gain, np.eye(p)), gain


def final(problem, design):
    run = orb.simulate(orb.closed_loop(problem, design), 300, 1)
    return run["plant.e"][-1], run["plant.u"][-1]


def steepest(run):
    """The greatest slope of u. A continuous limiter may lead by a small step at first, which is left out."""
    after = (np.diff(run.t, append=np.inf) > 0) & (run.t > 0)
    return np.abs(np.diff(run["plant.u"][after, 0]) / np.diff(run.t[after])).max()


@pytest.mark.slow
@METHODS
@pytest.mark.filterwarnings("ignore:the limits keep")
@few
@given(seeds)
def test_a_set_point_within_reach_is_reached(method, seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(2, 5)
    (plant, gain), limits = lags(rng, m, 2), rng.uniform(0.3, 2, m)
    reference = gain @ (0.95 * limits * rng.choice([-1, 1], m))  # near a corner of the limits
    problem = orb.Problem.tracking(plant, list(reference), limits=limits, delay=0.2 * (seed % 2) or None)
    assert np.abs(final(problem, method(problem))[0]).max() < 1e-4


@pytest.mark.slow_except("design_robust_regulator")
@METHODS
@few
@given(seeds)
def test_an_output_out_of_reach_leaves_the_other_where_clamped_pi_loops_do(method, seed):
    """Separate PI loops end with input 0 at its limit, and with no error in output 1."""
    plant, gain = lags(np.random.default_rng(seed), 2, 2)
    problem = orb.Problem.tracking(plant, list(gain @ [2, 0.1]), limits=[1, 5])
    with pytest.warns(orb.DesignWarning, match="more than the limits allow"):
        design = method(problem)
    e, u = final(problem, design)
    assert u[0] == pytest.approx(1) and abs(e[1]) < 1e-4


@pytest.mark.slow_except("*-design_robust_regulator")
@METHODS
@pytest.mark.parametrize("delay", [None, 0.3])
def test_twin_actuators_share_the_work(method, delay):
    problem = orb.Problem.tracking((-1, [[1, 1]], 1), 1.5, limits=1, delay=delay)
    assert final(problem, method(problem))[1] == pytest.approx([0.75, 0.75], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.02])
def test_a_stated_settling_time_holds_within_the_rate_limits(dt):
    problem = orb.Problem.tracking(([1], [1, 3, 2]), 1, rate_limits=1)
    design = orb.design_regulator(problem, settling_time=6, dt=dt)
    run = orb.simulate(orb.closed_loop(problem, design), 20, 0.02)
    assert steepest(run) == pytest.approx(1)
    assert np.abs(run["plant.e"][run.t > 6]).max() <= 0.02


@pytest.mark.parametrize(("observed", "dt"), [(False, None), (True, None), (False, 0.02)])
def test_a_block_without_a_limiter_gets_one_before_the_plant(observed, dt):
    plant = (-1, 1, 1) if dt is None else (0.98, 0.02, 1)
    problem = orb.Problem.tracking(plant, 1, rate_limits=1, dt=dt)
    design = orb.design_feedforward(problem)
    run = orb.simulate(orb.closed_loop(problem, design.observed() if observed else design), 20, 0.02)
    assert run["plant.u"][run.t < 0.5].max() < 0.55 and steepest(run) < 1.05


def test_a_sampled_controller_has_its_time_at_the_limit():
    problem = orb.Problem.tracking((-1, 1, 1), 0.9, limits=1)
    design = orb.design_feedforward(problem, K=50)
    rows = orb.compare({"continuous": design, "sampled": design.sampled(0.002)}, T=5).rows
    assert rows[1]["saturated_time"] == pytest.approx(rows[0]["saturated_time"], abs=0.02)
    assert rows[0]["saturated_time"] > 2


@pytest.mark.slow
def test_a_spare_input_does_not_slow_the_untuned_loop_of_a_plant_that_integrates():
    A, B, C = np.diag([0, -2.17]), np.array([[-0.13, 0.64], [0.1, -0.54]]), [0.36, 1.3]
    both, one = (orb.design_regulator(orb.Problem.tracking((A, inputs, C), 1), dt=0.02) for inputs in (B, B[:, 1:]))
    assert both.settling_time < 2 * one.settling_time


def test_a_pid_that_shares_the_work_within_rate_limits_does_not_oscillate():
    B = [[0.958, 0.07, 1.318], [0.386, 1.827, 0.032], [-0.516, 0.58, 0.432]]
    plant = np.diag([0, -3.67, -3.59]), B, [[-0.357, -0.247, 0.719], [0.704, -0.494, -0.368]]
    problem = orb.Problem.tracking(plant, [1, 0], limits=11.5, rate_limits=18.5)
    kp, ki = np.array([[-25, 2.5], [-9, -12], [-4, 8.5]]), np.array([[-226, 22], [-66, -86], [-27, 62]])
    pi = orb.Controller(np.eye(2), 0.02 * np.eye(2), -ki, -kp, ("e",), (2,), dt=0.02)
    (row,) = orb.compare({"PI": with_back_calculation([problem], pi, 2, kp)}, problem, T=20)
    assert row["settling_time"] < 1.5


@pytest.mark.slow
def test_a_loop_that_swings_within_its_rate_limit_draws_a_warning():
    problem = orb.Problem.tracking(([1], [1, 0.2, 0.01]), 100, rate_limits=1)
    with pytest.warns(orb.DesignWarning, match="limit cycle.*in reach"):
        design = orb.design_feedforward(problem, poles=[-3, -4])
    assert orb.compare({"fast": design}, T=300).rows[0]["status"] == "unsettled"


def test_a_load_that_the_linear_loop_cancels_outright_is_not_said_to_run_away():
    plant = np.diag([1, 0.936]), [-0.036, -0.005], [-0.033, -0.041]
    problem = orb.Problem.tracking(plant, 0.01, orb.constant(0.1).starting(40), rate_limits=0.4, dt=0.1)
    design = orb.design_feedforward(problem)
    (row,) = orb.compare({"feedforward": design})
    assert design.response_within_limits[0] == pytest.approx(row["settling_time"], abs=0.1)


@pytest.mark.slow
def test_the_aircraft_flies_within_its_rate_limits_as_well_as_a_hand_tuned_lqi():
    """The LQI has an IAE of 0.118 in the angle of attack, and 1.61 in the roll rate."""
    problem = rate_limited_aircraft()
    run = orb.simulate(orb.closed_loop(problem, orb.design_regulator(problem, dt=0.01)), 12, 0.01)
    assert (np.trapezoid(np.abs(run["plant.e"]), run.t, axis=0)[[0, 2]] < [1.1 * 0.118, 1.1 * 1.61]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::orblocks.errors.MarginWarning")
@pytest.mark.parametrize("method", [orb.design_regulator, orb.design_pid])
@settings(max_examples=5)
@given(seeds)
def test_spare_inputs_with_rate_limits_reach_a_set_point_that_the_design_was_not_told_of(method, seed):
    rng = np.random.default_rng(seed)
    plant = np.diag([-0.5 * (seed % 2), *-rng.uniform(0.2, 4, 2)]), rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    A, B, C = plant
    steady = np.block([[A, B, np.zeros((3, 1))], [C, np.zeros((2, 3)), -np.eye(2, 1)]])
    bounds = [(None, None)] * 3 + [(-1, 1)] * 3 + [(0, 20)]
    reach = -linprog(-np.eye(7)[-1], A_eq=steady, b_eq=np.zeros(5), bounds=bounds).fun
    small, large = (orb.Problem.tracking(plant, [part * reach, 0], limits=1, rate_limits=0.5) for part in (0.3, 0.85))
    assert np.abs(final(large, method(small, dt=0.05))[0]).max() < 0.01 * reach


def test_an_anti_windup_is_found_where_the_spare_inputs_also_move_an_integrator():
    B, C = [[-0.6, -0.4, -0.2], [-2, -0.2, -0.9], [3.3, 0.2, -0.3]], [[-0.3, -0.7, -1], [-0.4, 0.5, -0.2]]
    problem = orb.Problem.tracking((np.diag([0, -0.25, -2.3]), B, C), [3, 0], limits=1)
    assert np.abs(final(problem, orb.design_robust_regulator(problem))[0]).max() < 1e-4

"""Promises of the designs that a small slip would break with every loop still stable."""

import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import orblocks as orb
from orblocks.design.allocation.transient import PlanResponse
from orblocks.design.decoupling import free_inputs
from tests.support import loop, random_problem, rotation

WAVES = block_diag(0, rotation(2), rotation(4))


def abscissa(problem, controller):
    return np.linalg.eigvals(loop(problem, controller)[0]).real.max()


@pytest.mark.parametrize("plant", [(1, [1, 3, 3, 1]), (1, [1, 0.1, 1]), ([-2, 1], [1, 2, 1]), ([1, 0.01], [1, 2, 1])])
def test_the_low_gain_search_delivers_half_its_decay_and_survives_twice_the_gain(plant):
    problem = orb.Problem.tracking(plant, 1 + orb.sinusoid(0.3))
    design = orb.design_low_gain_regulator(problem)
    assert abscissa(problem, design.controller) <= -design.decay / 2
    assert abscissa(problem.replace(B=2 * problem.B), design.controller) < 0


def test_a_reference_of_zero_is_named_as_the_obstacle_only_where_it_is():
    plant = (-1, 1, [[1], [0]])
    with pytest.raises(orb.DesignError, match="write None"):
        orb.solve_regulator(orb.Problem.tracking(plant, [1, 0]))
    with pytest.raises(orb.DesignError, match="least_squares=True"):
        orb.solve_regulator(orb.Problem.tracking(plant, [1, 2]))


@pytest.mark.parametrize("count", [2, 4])
def test_each_derivative_needs_its_fraction(count):
    problem = orb.Problem.tracking(([[0, 1], [0, 0]], [0, 1], [1, 0]), 1)
    with pytest.raises(orb.ModelError, match=f"3 fractions.*holds {count}"):
        orb.design_decoupling(problem, feedforward=[[1.0] * count])


def test_a_least_gain_that_the_frequency_sweep_does_not_confirm_is_refused(monkeypatch):
    solve = free_inputs.solve_program

    def boastful(program, *arguments, **settings):
        solve(program, *arguments, **settings)
        if isinstance(program.objective, cvxpy.Minimize):
            (gamma,) = program.objective.variables()
            gamma.value = gamma.value / 2

    monkeypatch.setattr(free_inputs, "solve_program", boastful)
    with pytest.raises(orb.DesignError, match="does not confirm"):
        orb.design_decoupling(random_problem(0), freedom="hinf")


def test_the_default_weights_put_an_integrators_pole_at_the_rate():
    """Twice the weight would move it by the root of two. The states' share adds a half to the output's weight."""
    design = orb.design_feedforward(orb.Problem.tracking((0, 7, 3), 1))
    assert design.poles == pytest.approx([-np.sqrt(1.5)], rel=1e-3)


def test_a_long_chain_of_lags_is_not_hurried():
    """Hurrying its slow first lag to 1 rad/s through the eleven others would take a gain of nearly a million."""
    A = 0.4 * np.eye(12, k=-1) - np.diag([0.01] + [0.4] * 11)
    design = orb.design_feedforward(orb.Problem.tracking((A, np.eye(12, 1), np.eye(12)[-1]), 1))
    assert np.linalg.norm(design.K) < 10


@pytest.mark.slow_except("design_allocation")
@pytest.mark.parametrize("design", [orb.design_regulator, orb.design_allocation])
def test_twin_actuators_are_loaded_by_the_squares_of_their_ranges(design):
    """That is the least sum of squares of the shares of their ranges."""
    made = design(orb.Problem.tracking((0, [1, 1, 1], 1), 1, limits=[100, 200, 400]))
    gains = np.linalg.norm(np.hstack([made.controller.C, made.controller.D[:, :1]]), axis=1)
    assert_allclose(gains / gains[0], [1, 4, 16], rtol=1e-3)


def test_an_allocation_that_is_just_beyond_its_limits_is_slowed_too():
    roomy = orb.design_allocation(orb.Problem.tracking((0, [1, 1], 1), 1, limits=10))
    tight = orb.design_allocation(roomy.problem.replace(limits=10 * roomy.transient_peak / 1.05))
    assert tight.transient_peak == pytest.approx(1.05 / 2)


@pytest.mark.slow_except("0-1")
@pytest.mark.parametrize(("seed", "slowness"), [(0, 1), (2, 1), (1, 20)])
def test_the_periodic_peak_holds_the_feedbacks_answer_to_each_jump(seed, slowness):
    """For each side of each input, so that a top in any piece counts."""
    problem = random_problem(seed, S=WAVES / slowness)
    design = orb.design_allocation(problem, 3, continuous=False, settling_time=1)
    T = design.period * (1 + np.ceil(20 / -design.poles.real.max() / design.period))
    run = orb.simulate(
        orb.closed_loop(problem, design), T, T / (200_000 if slowness == 1 else 1_000_000), signals=["controller.u"]
    )
    late = run["controller.u"][run.t >= T - design.period]
    tops = PlanResponse(design._modal_loop(), design.plans[0]).periodic_maxima
    assert_allclose(tops, np.concatenate([-late.min(axis=0), late.max(axis=0)]), rtol=1e-5)
    assert design.input_peak == tops.max()


def test_a_file_holds_the_later_plans_of_a_schedule():
    problem = orb.Problem.tracking((-1, [1, 2], 1), orb.sinusoid(1) + orb.constant(1).starting(2))
    design = orb.design_allocation(problem, 3)
    assert design.stored()["later_starts"].tolist() == [2]
    assert_allclose(design.stored()["later_Gammas"], design.plans[1].Gammas)


def test_a_baseline_of_a_jumping_schedule_is_continuous():
    baseline = orb.design_allocation(random_problem(0), 2, continuous=False).baselines()["least norm"]
    assert baseline.continuous
    assert "with the feedback" not in repr(baseline)


def test_a_faint_weight_on_an_integrator_still_counts():
    """With the weight c on x and 1 on u, the optimal pole of x' = u is at -c."""
    problem = orb.Problem(0, 1, 1, S=0, Q=-1)
    design = orb.design_h2_regulator(problem, Cz=1e-5, Ru=1, state_feedback=True)
    assert design.poles.real.min() == pytest.approx(-1e-5)

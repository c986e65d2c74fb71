"""Observers: of what y tells apart, of reduced order, and in front of any law."""

import pickle
from functools import partial

import control
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import orblocks as orb
from orblocks.models import point_mass
from tests.support import assert_close, assert_same_set, designed, error_gain, random_problem, seeds

pytestmark = pytest.mark.filterwarnings("ignore::orblocks.errors.MarginWarning")

LAGS = [[0, 1], [-2, -3]], [0, 1], [1, 0]
MASS = [[0, 1], [0, 0]], [0, 1], [1, 0]
WIDE = [[0, 1], [0, -2]], [[0.3, 1], [1, 0]], [1, 0]
LOADED = orb.Problem.tracking(LAGS, 1, 0.5)
reduced = partial(orb.design_observer_regulator, reduced_order=True)


def late_error(design, T=60):
    return np.abs(orb.simulate(orb.closed_loop(design.problem, design), T, T / 200)["plant.e"][-10:]).max()


@pytest.mark.parametrize("method", [orb.design_observer_regulator, orb.design_h2_regulator, reduced])
@pytest.mark.parametrize(
    ("plant", "reference", "disturbance", "order"),
    [
        (LAGS, 1, 0.5, 3),
        (LAGS, 1 + orb.sinusoid(2), orb.ramp() + orb.sinusoid(2), 6),
        (MASS, orb.ramp(), None, 2),
        (MASS, orb.polynomial([1, 1, 1]), 2, 3),
        (WIDE, orb.ramp(), [1, 1], 3),
    ],
)
def test_signals_that_look_alike_are_estimated_as_one(method, plant, reference, disturbance, order):
    problem = orb.Problem.tracking(plant, reference, disturbance)
    design = method(problem)
    assert len(design.controller.A) == order - (method is reduced)
    assert len(design.poles) == problem.n + len(design.controller.A)
    assert error_gain(problem, design.controller) < 1e-9


def test_the_gains_of_a_reduced_exosystem_are_still_on_the_whole_of_w():
    design = orb.design_observer_regulator(LOADED, poles=[-1, -2], observer_poles=[-3, -4, -5])
    assert_same_set(design.poles, [-1, -2, -3, -4, -5])
    assert error_gain(LOADED, orb.design_feedforward(LOADED, K=design.K).controller) < 1e-12
    assert_allclose(design.L, orb.design_feedforward(LOADED, K=design.K).L, atol=1e-12)
    assert_close(orb.design_observer_regulator(LOADED, K=design.K, G=design.G).controller.A, design.controller.A, 1e-12)


def test_the_h2_norm_counts_the_noise_of_both_signals():
    """On x' = -x + u + d, a step in r acts on e as one in d does, once x - r is taken for the state."""
    both = orb.Problem.tracking((-1, 1, 1), 1, 1)
    one = orb.Problem(-1, 1, 1, 0, P=1)
    noise = {"process_noise": 0, "sensor_noise": 1, "Qx": 1}
    design = orb.design_h2_regulator(both, exosystem_noise=[0, 2], **noise)
    assert design.h2_norm == pytest.approx(orb.design_h2_regulator(one, exosystem_noise=2, **noise).h2_norm)
    same = {"A": [[-1, 1], [0, 0]], "B1": [[-3, 0, 0], [-3, 2, 0]], "B2": [1, 0], "C1": np.eye(2), "D1": [0, 1]}
    target = {"X": [0, 1], "U": -1, "Lam": 0, "C2": [1, 0], "D2": [0, 0, 1]}
    wanted = orb.design_zero_dynamics(**same, **target).h2_norm
    assert orb.design_h2_regulator(both, exosystem_noise=[3, 2], **noise).h2_norm == pytest.approx(wanted)


def test_a_target_that_needs_what_y_cannot_tell_is_refused():
    problem = orb.Problem.tracking((-1, [[1, 1]], 1), 1, [1, None])
    solution = orb.solve_regulator(problem)
    with pytest.raises(orb.DesignError, match="cannot tell apart; leave them out"):
        orb.design_h2_regulator(problem, Pi=solution.Pi, Gamma=solution.Gamma + np.array([[1, 0], [-1, 0]]))


@pytest.mark.parametrize("method", [orb.design_observer_regulator, orb.design_h2_regulator])
def test_an_error_that_y_cannot_show_is_refused_and_the_remedy_works(method):
    blind = orb.Problem.tracking(LAGS, 1, 0.5, Cm=[1, 0], output_names=["level"])
    with pytest.raises(orb.DesignError, match="error in level depends on a signal at 0 "):
        method(blind)
    seeing = blind.replace(Cm=[[1, 0], [0, 0]], Qm=[[0, 0], [1, 0]])
    assert error_gain(seeing, method(seeing).controller) < 1e-10


@settings(max_examples=15)
@given(seeds)
def test_the_reduced_order_observer_has_its_poles_and_regulates(seed):
    problem = random_problem(seed, n=3, S=np.zeros((1, 1)))
    design = designed(reduced, problem, poles=[-1, -2, -3], observer_poles=[-4, -5])
    assert design.G is None
    assert_same_set(design.poles, [-1, -2, -3, -4, -5], 1e-3)
    assert error_gain(problem, design.controller) < 1e-6


def test_the_reduced_order_observer_of_a_lag_is_a_pi_controller():
    design = reduced(orb.Problem.tracking((-1, 1, 1), 1), poles=-2, observer_poles=-3)
    assert orb.to_control(design)(1j) == pytest.approx(-(4 + 6 / 1j))  # s (s + 1) + 4 s + 6 = (s + 2) (s + 3)
    assert late_error(design) < 1e-10


def test_sensors_may_repeat_or_leave_nothing_to_estimate():
    problem = orb.Problem.tracking(LAGS, 1, Cm=[[1, 0], [2, 0], [0, 1], [0, 0]], Qm=[0, 0, 0, 1])
    design = reduced(problem)
    assert not design.controller.A.size
    assert error_gain(problem, design.controller) < 1e-12
    with pytest.raises(orb.ModelError, match="give observer_poles"):
        reduced(problem, G=np.ones((3, 4)))


def test_an_observed_feedforward_law_is_the_observer_based_regulator(circle, circle_designs):
    design = orb.design_feedforward(circle, K=point_mass.K).observed(G=point_mass.G)
    runs = [orb.simulate(orb.closed_loop(circle, each), 10, 0.1) for each in (design, circle_designs["observer"])]
    assert_close(design.controller.A, circle_designs["observer"].controller.A, 1e-12)
    assert_close(runs[0]["plant.u"], runs[1]["plant.u"], 1e-9)
    assert "made from" in str(pickle.loads(pickle.dumps(design)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: orb.design_feedforward(LOADED),
        lambda: orb.design_feedforward(LOADED.replace(limits=2)),
        lambda: orb.design_feedforward(orb.Problem.tracking(WIDE, orb.ramp())),
        lambda: orb.design_decoupling(orb.Problem.tracking(WIDE, orb.ramp(), [1, None])),
        lambda: orb.design_decoupling(orb.Problem.tracking(WIDE, orb.sinusoid(1)), freedom="finite", horizon=2),
        lambda: orb.design_allocation(orb.Problem.tracking(WIDE, 1, [0.5, 0.2])),
        lambda: orb.design_h2_regulator(LOADED),
    ],
)
def test_any_law_regulates_on_estimates(make):
    design = make().observed()
    assert design.poles.real.max() < 0
    assert late_error(design, 80) < 1e-6


def test_a_schedule_settles_to_the_same_inputs_on_estimates():
    design = orb.design_allocation(orb.Problem.tracking(WIDE, orb.harmonics(np.pi, [1, 0.5])), pieces=4)
    runs = [orb.simulate(orb.closed_loop(design.problem, d), 60, 0.3) for d in (design, design.observed())]
    assert design.observed().controller is None
    assert_close(runs[1]["plant.u"][-20:], runs[0]["plant.u"][-20:], 1e-6)


def test_an_error_that_the_law_leaves_is_left_alike():
    problem = orb.Problem.tracking(control.tf([1], [1, 1]), orb.sinusoid(1))
    design = orb.design_decoupling(problem, poles=-1, feedforward=False).observed(observer_poles=[-2, -3, -4])
    assert_same_set(design.poles, [-1, -2, -3, -4])
    assert error_gain(problem, design.controller) == pytest.approx(np.sqrt(0.5))


def test_an_observed_law_can_be_sampled_and_compared():
    study = orb.compare({"digital": orb.design_feedforward(LOADED).observed().sampled(0.01)})
    assert study.rows[0]["steady_error"] < 1e-9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: orb.design_robust_regulator(LOADED), "no state feedback"),
        (lambda: orb.design_feedforward(LOADED).sampled(0.01), r"observed\(\).sampled"),
        (lambda: orb.design_allocation(orb.Problem.tracking(WIDE, 1 + orb.harmonics(3, [1, 1])), pieces=4), "pieces=1"),
    ],
)
def test_what_cannot_be_observed_says_why(make, message):
    with pytest.raises(orb.DesignError, match=message):
        make().observed()

"""The feedforward, observer-based, robust and low-gain regulators."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import orblocks as orb
from orblocks.design.registry import METHODS
from orblocks.models import point_mass
from tests.support import assert_same_set, error_gain, loop, orthogonal, random_problem, rotation, seeds


@pytest.mark.parametrize(
    ("name", "gains"), [("feedforward", [0, 0.22993, 0.20861]), ("observer", [0, 0, 0.32378]), ("robust", [0, 0, 0])]
)
def test_point_mass_errors(circle_designs, name, gains):
    for masses, gain in zip([(10, 10), (13, 13), (13, 10)], gains, strict=True):
        found = error_gain(point_mass.problem(*masses), circle_designs[name].controller)
        assert found == pytest.approx(gain, abs=5e-6 if gain else 1e-12)


def test_the_printed_observer_gain_has_the_wrong_sign(circle, circle_designs):
    assert_same_set(circle_designs["observer"].poles, [-0.25, -0.4, -0.5, -0.6, -1, -1.2, -1.3, -1.5, -1.6, -1.7], 3e-3)
    with pytest.raises(orb.DesignError, match=r"5\.\d+ ± 1\.\d+j.*opposite sign"):
        orb.design_observer_regulator(circle, G=-point_mass.G)


@pytest.mark.slow_except("robust")
@pytest.mark.parametrize("method", ["feedforward", "observer", "robust", "h2"])
@given(seed=seeds, spare=st.integers(0, 1))
def test_defaults_regulate(method, seed, spare):
    problem = random_problem(seed, m=2 + spare)
    design = METHODS[method](problem)
    assert error_gain(problem, design.controller) < 1e-7
    assert_same_set(design.poles, np.linalg.eigvals(loop(problem, design.controller)[0]), 1e-4)
    assert "closed-loop poles" in str(design)


@pytest.mark.slow
@given(seeds)
def test_the_robust_regulator_survives_a_change_of_every_matrix(seed):
    S = block_diag(np.eye(2, k=1), rotation(1))
    problem, other = random_problem(seed, m=4, S=S), random_problem(seed + 2, m=4, S=S)
    changed = problem.replace(
        P=other.P, Q=other.Q, **{k: getattr(problem, k) + 1e-3 * getattr(other, k) for k in "ABCD"}
    )
    assert error_gain(changed, orb.design_robust_regulator(problem).controller) < 1e-8
    assert error_gain(changed, orb.design_feedforward(problem).controller) > 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("S", "degree"),
    [(np.eye(3, k=1), 3), (block_diag(rotation(2), rotation(2)), 2), (block_diag(np.eye(2, k=1), 0), 2)],
)
@given(seed=seeds)
def test_the_internal_model_is_minimal_in_any_coordinates(S, degree, seed):
    T = orthogonal(np.random.default_rng(seed), len(S))
    problem = random_problem(seed, S=T @ S @ T.T)
    design = orb.design_robust_regulator(problem)
    assert len(design.controller.A) == problem.n + problem.p * degree
    assert error_gain(problem, design.controller) < 1e-8


@pytest.mark.slow
@given(seeds)
def test_weights_give_the_lqr_gain(seed):
    problem = random_problem(seed)
    K = control.lqr(problem.A, problem.B, np.diag([1, 2, 3, 4]), 5 * np.eye(3))[0]
    assert_allclose(orb.design_feedforward(problem, Qx=[1, 2, 3, 4], Ru=5).K, K, rtol=1e-7, atol=1e-9)


def test_a_triple_pole():
    problem = orb.Problem.tracking((np.eye(3, k=1), [0, 0, 1], [1, 0, 0]), 1)
    assert_allclose(orb.design_feedforward(problem, poles=(-2, -2, -2)).K, [[8, 12, 6]], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("poles", [[-1, -2, -3, -4, -5, -6], [-2] * 6, [-1 + 1j, -1 - 1j] * 3])
@given(seed=seeds)
def test_poles_are_placed_however_often_they_repeat(poles, seed):
    problem = random_problem(seed, n=6, m=2)
    K = orb.design_feedforward(problem, poles=poles).K
    assert_allclose(np.poly(problem.A - problem.B @ K), np.poly(poles), rtol=1e-6)


def test_repeated_complex_poles_with_an_input_for_every_state():
    problem = orb.Problem.tracking((np.zeros((32, 32)), np.eye(32), np.eye(1, 32)), 1)
    poles = [-1 + 1j, -1 - 1j] * 16
    assert_same_set(np.linalg.eigvals(-orb.design_feedforward(problem, poles=poles).K), poles, 1e-2)


def test_a_fixed_mode_must_be_among_the_poles():
    problem = orb.Problem.tracking((np.diag([1, -3]), [1, 0], [1, 1]), 1)
    assert_same_set(orb.design_feedforward(problem, poles=[-3, -5]).poles, [-3, -5])
    with pytest.raises(orb.DesignError, match="mode at -3 cannot be moved"):
        orb.design_feedforward(problem, poles=[-4, -5])


def test_both_halves_of_a_dynamic_regulator_can_be_placed(circle):
    slow, fast = -1 - np.arange(8) / 4, -4 - np.arange(6) / 2
    assert_same_set(
        orb.design_observer_regulator(circle, poles=slow[:4], observer_poles=fast).poles, [*slow[:4], *fast], 1e-6
    )
    assert_same_set(
        orb.design_robust_regulator(circle, poles=slow, observer_poles=fast[:4]).poles, [*slow, *fast[:4]], 1e-6
    )


@pytest.mark.parametrize(
    ("tuning", "error", "message"),
    [
        ({"K": np.zeros((2, 4))}, orb.DesignError, "K does not stabilise"),
        ({"K": point_mass.K, "poles": -1}, orb.ModelError, "only one"),
        ({"poles": [-1, -2]}, orb.ModelError, "4 poles"),
        ({"poles": [-1, -2, -3, 1]}, orb.DesignError, "must be stable"),
        ({"poles": [-1, -2, -3, -1 + 1j]}, orb.ModelError, "conjugate"),
        ({"Qx": [0, 1, 1, 1]}, orb.DesignError, "mode at 0 .* Qx does not weigh it"),
    ],
)
def test_bad_tuning_is_refused(circle, tuning, error, message):
    with pytest.raises(error, match=message):
        orb.design_feedforward(circle, **tuning)


@pytest.mark.parametrize("method", ["feedforward", "observer", "robust", "allocation", "decoupling", "h2"])
def test_an_unstabilisable_mode_is_named(method):
    with pytest.raises(orb.DesignError, match=r"mode at 1\.5 "):
        METHODS[method](orb.Problem.tracking((np.diag([1.5, -1]), [[0, 0], [1, 2]], [1, 1]), 1))


@pytest.mark.parametrize("method", ["observer", "robust", "h2"])
def test_an_undetectable_mode_is_named(method):
    with pytest.raises(orb.DesignError, match=r"mode at 1\.5 "):
        METHODS[method](orb.Problem.tracking((np.diag([1.5, -1]), [1, 1], [0, 1]), 1))


@pytest.mark.parametrize("method", METHODS)
def test_a_problem_without_signals_is_refused(method):
    with pytest.raises(orb.DesignError, match="no signals"):
        METHODS[method](orb.Problem.tracking((-1, 1, 1)))


@pytest.mark.parametrize("method", ["feedforward", "observer", "robust", "decoupling", "h2"])
@pytest.mark.parametrize("speed", [1e-4, 1e4])
def test_defaults_suit_slow_and_fast_plants(method, speed):
    plant = speed * np.array([[0, 1], [-2, -3]]), [0, speed], [1, 0]
    problem = orb.Problem.tracking(plant, orb.sinusoid(speed) + orb.sinusoid(speed, growth=-0.3 * speed))
    poles = METHODS[method](problem).poles / speed
    assert -poles.real.max() > 0.05
    assert np.abs(poles).max() < 30


@pytest.mark.parametrize("gain", [1e-20, 1e20])
def test_defaults_do_not_mind_the_units_of_inputs_and_outputs(gain):
    poles = orb.design_robust_regulator(orb.Problem.tracking(control.tf([1], [1, 3, 3, 1]), 1)).poles
    scaled = orb.Problem.tracking(control.tf([gain], [1, 3, 3, 1]), 1)
    assert_same_set(orb.design_robust_regulator(scaled).poles, poles, 1e-2)


def test_defaults_slow_down_for_a_plant_with_a_long_delay():
    springs, zero = 2 * np.eye(25) - np.eye(25, k=1) - np.eye(25, k=-1), np.zeros((25, 25))
    chain = np.block([[zero, np.eye(25)], [-springs, zero]]), np.eye(50)[25], np.eye(50)[24]
    problem = orb.Problem.tracking(chain, 1)
    assert error_gain(problem, orb.design_robust_regulator(problem).controller) < 1e-9


@pytest.mark.slow
@given(seeds)
def test_the_low_gain_regulator_is_small_and_robust(seed):
    problem = random_problem(seed, n=12, S=block_diag(np.eye(2, k=1), rotation(2)))
    problem = problem.replace(A=problem.A - 6 * np.eye(12))
    controller = orb.design_low_gain_regulator(problem).controller
    assert len(controller.A) == 2 * 4
    assert error_gain(problem.replace(B=1.3 * problem.B, D=1.3 * problem.D), controller) < 1e-8


def test_a_low_gain_gives_the_decay_asked_for():
    design = orb.design_low_gain_regulator(orb.Problem.tracking((-1, 2, 3), 1), decay=0.01)
    assert design.K.item() == pytest.approx(0.01 / 6)
    assert design.poles.real.max() == pytest.approx(-0.01, rel=0.02)


@pytest.mark.parametrize(
    ("plant", "reference", "tuning", "message"),
    [
        ((0, 1, 1), 1, {}, "needs a stable plant"),
        ((-1, 1, 1), orb.exponential(0.1), {}, "growing"),
        (control.tf([1], [1, 3, 3, 1]), 1, {"decay": 5}, "too fast"),
    ],
)
def test_the_low_gain_regulator_refuses(plant, reference, tuning, message):
    with pytest.raises(orb.DesignError, match=message):
        orb.design_low_gain_regulator(orb.Problem.tracking(plant, reference), **tuning)


@pytest.mark.parametrize("name", ["feedforward", "observer", "robust"])
def test_python_control_gets_the_controller_and_the_loop(circle, circle_designs, name):
    design = circle_designs[name]
    assert orb.to_control(design).output_labels == ["u[0]", "u[1]"]
    closed = orb.to_control(design, circle)
    assert_same_set(closed.poles(), design.poles, 1e-6)
    assert_allclose(closed(1j) @ [1, -1j], [0, 0, -10, 10j], atol=1e-10)


def test_the_default_low_gain_survives_twice_the_gain():
    """The resonance is so strong that a gain which still meets the decay has used up most of its damping."""
    problem = orb.Problem.tracking(control.tf([2.6], [1, 0.1, 1]) - control.tf([16], [1, 10]), 1)
    design = orb.design_low_gain_regulator(problem)
    assert error_gain(problem.replace(B=2 * problem.B), design.controller) < 1e-10
    assert orb.design_low_gain_regulator(problem, decay=2 * design.decay).poles.real.max() < -design.decay


def test_poles_that_rounding_would_move_are_refused():
    problem = orb.Problem.tracking((np.diag(-np.arange(1.0, 13)), np.ones(12), np.ones(12)), 1)
    with pytest.raises(orb.DesignError, match="poles cannot be placed accurately"):
        orb.design_feedforward(problem, poles=-np.arange(13.0, 25))


def test_fast_observer_poles_are_placed():
    problem = orb.Problem.tracking(([[0, 1], [-3, -4]], [0, 1], [1, 0]), 1 + orb.sinusoid(1.5))
    poles, (A, _, C) = -25.0 * np.arange(1, 6), problem.with_exosystem()
    design = orb.design_observer_regulator(problem, poles=[-1, -2], observer_poles=poles)
    assert_allclose(design.G.ravel(), np.ravel(control.acker(A.T, C.T, poles)), rtol=1e-7)
    assert_same_set(design.poles, [-1, -2, *poles], 1e-2)


def test_a_loop_that_is_too_sensitive_to_keep_its_poles_draws_a_warning():
    A, B = np.diag(-np.arange(1.0, 11)), np.sqrt(np.arange(2, 12))
    with pytest.warns(orb.DesignWarning, match="rounding in the loop moves it"):
        orb.design_feedforward(orb.Problem.tracking((A, B, np.ones(10)), 1), poles=-np.arange(11.0, 21))


@pytest.mark.parametrize("method", ["feedforward", "observer", "robust", "low-gain", "decoupling", "h2"])
def test_a_dead_state_is_named_and_the_remedy_works(method):
    problem = orb.Problem.tracking((np.diag([-1, 0]), [1, 0], [1, 0]), 1, state_names=["speed", "angle"])
    with pytest.raises(orb.DesignError, match=r"state angle.*minimal\(\)"):
        METHODS[method](problem)
    assert METHODS[method](problem.minimal()).poles.real.max() < 0

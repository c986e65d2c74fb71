import math
import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import orblocks as orb
from orblocks.linalg.jacobian import jacobian
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.problem.nonlinear_problem import NonlinearProblem


def levitation(x, u):
    """A ball under a magnet: gap, speed, current."""
    return [x[1], 9.81 - 2e-3 * (x[2] / x[0]) ** 2, (u - 10 * x[2]) / 0.4]


def gap(x):
    return x[0]


def tanks(x, u):
    return [u[0] - 0.5 * math.sqrt(x[0]), 0.5 * math.sqrt(x[0]) - 0.25 * math.sqrt(x[1])]


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_trimming_holds_the_output_and_linearises_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units, volt, second, metre = 10 ** rng.uniform(-8, 8, 3), *10 ** rng.uniform(-6, 6, 3)
    plant = NonlinearPlant(
        lambda x, u: np.hstack(levitation(x * units, u * volt)) / units * second,
        lambda x: x[0] * units[0] / metre,
        x=np.array([0.01, rng.choice([0, 0.1]), rng.uniform(0.2, 2)]) / units,
        u=rng.choice([0, 5]) / volt,
    )
    current = 0.01 * math.sqrt(9.81 / 2e-3)
    assert_allclose(plant.x * units, [0.01, 0, current], rtol=1e-11, atol=1e-13)
    assert_allclose(plant.u * volt, 10 * current, rtol=1e-11)
    A = [[0, 1, 0], [2 * 9.81 / 0.01, 0, -2 * 9.81 / current], [0, 0, -25]]
    assert_allclose(plant.A * units[:, None] / units / second, A, rtol=1e-8)
    assert_allclose(plant.B.ravel() * units / volt / second, [0, 0, 2.5], rtol=1e-8)


@pytest.mark.parametrize("size", [1e-10, 1e-4, 1.0, 1e4, 1e8])
@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda x: x + np.tanh(x), 2),  # a second plateau far out
        (lambda x: np.exp(x) - 1 + x, 2),  # and one where the step is lost beside 1
        (lambda x: np.sqrt(1 + x) - 1 + 100 * x, 100.5),
        (lambda x: np.sin(np.pi + x), -1),
        (lambda x: np.clip(3 * x, -1, 1), 3),
        (lambda x: x - np.sin(x), 0),
        (lambda x: x * abs(x), 0),
        (lambda x: np.cos(x), 0),
        (lambda x: x - np.clip(x, -1, 1), 0),
    ],
)
def test_slopes_at_zero_where_nothing_tells_the_unit(f, slope, size):
    found = jacobian(lambda z: f(z / size), np.zeros(1))
    assert found.values.item() * size == pytest.approx(slope, rel=1e-7, abs=1e-9)
    assert not found.singular


@pytest.mark.parametrize("size", [1e-10, 1e-4, 1.0, 1e4])
def test_a_weak_term_beside_a_large_constant_counts(size):
    found = jacobian(lambda z: (1e3 + 0.1 * np.sin(z / size)) - 1e3 + 100 * z / size, np.zeros(1))
    assert found.values.item() * size == pytest.approx(100.1, rel=1e-8)


def test_an_equilibrium_is_left_as_it_is_and_outputs_that_cannot_be_held_give_way():
    exact = NonlinearPlant(tanks, lambda x: x[1], x=[1, 4], u=0.5)
    assert (exact.x.tolist(), exact.u.tolist(), exact.y.tolist()) == ([1, 4], [0.5], [4])
    assert repr(exact).endswith("at rest at x = [1, 4], u = [0.5], with the output [4]>")
    assert_allclose(NonlinearPlant(tanks, lambda x: x[1], x=[30, 1], u=0).x, [0.25, 1])
    assert_allclose(NonlinearPlant(tanks, x=[2, 2], u=0.5).x, [1, 4])
    upright = NonlinearPlant(lambda x, u: [x[1], u[0], x[3], np.sin(x[2]) - u[0]], x=[3, 0, 0.2, 0], u=0.1)
    assert_allclose([*upright.x, *upright.u], [3, 0, 0, 0, 0], atol=1e-15)
    assert upright.u == 0


def test_a_python_control_system_brings_its_names_parameters_and_feedthrough():
    system = control.nlsys(
        lambda t, x, u, p: u - p["k"] * x**3,
        lambda t, x, u, p: x + u**2,
        **{"states": ["level"], "inputs": ["flow"], "outputs": ["gauge"], "params": {"k": 2}},
    )
    plant = NonlinearPlant(system, x=1, u=2)
    problem = orb.Problem.tracking(plant, 0.1, limits=orb.between(0 - plant.u, 5 - plant.u))
    assert_allclose([problem.A, problem.B, problem.C, problem.D], np.reshape([-6, 1, 1, 4], (4, 1, 1)), rtol=1e-9)
    assert (problem.state_names, problem.input_names, problem.output_names) == (("level",), ("flow",), ("gauge",))
    assert (problem.limits.lower.item(), problem.limits.upper.item()) == (-2, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((tanks, None, [1, 4]), "u is missing"),
        ((tanks, None, [-1, 4], 1), r"f\(x, u\) fails at the guess, with ValueError"),
        ((lambda t, x, u: x, None, 1, 1), r"f\(x, u\) fails"),
        ((tanks, [0, 1], [1, 4], 1), "h must be a function"),
        ((tanks, None, [1, 4, 0], 1), "2 rates, but x has 3"),
        ((tanks, None, [0, 0], 0), "not defined on both sides of x1 = 0"),
        ((lambda x, u: 1 + x**2 + u**2, None, 1, 1), "no equilibrium near the guess, at which x1' = 3"),
        ((lambda x, u: x / u, None, 1, 0), "must be finite"),
        ((control.nlsys(lambda t, x, u, p: u, states=1, inputs=1, dt=0.1),), "discrete-time"),
    ],
)
def test_unsuitable_plants_are_refused(arguments, message):
    with pytest.raises(orb.ModelError, match=message):
        NonlinearPlant(*arguments)


def test_a_jump_at_the_equilibrium_draws_a_warning():
    with pytest.warns(orb.DesignWarning, match="speed .*slope at speed = 0"):
        plant = NonlinearPlant(lambda x, u: u - 2 * x - 0.1 * np.sign(x), x=0, u=0, state_names=["speed"])
    assert plant.A.item() == pytest.approx(-2, rel=1e-2)


@pytest.mark.parametrize("delay", [None, 0.01, [[0.01], [0.03]]])
@pytest.mark.parametrize("more", [{}, {"Cm": np.eye(3), "Bd": [0, 1, 0]}, {"Qm": np.ones((2, 2))}])
def test_a_driven_plant_is_the_problem_to_first_order(delay, more):
    plant = NonlinearPlant(levitation, lambda x: [x[0], x[2] ** 2], x=[0.01, 0, 0.7], u=7)
    problem = orb.Problem.tracking(plant, [1, None], 1, delay=delay, x0=[1e-3, 0, 0], **more)
    driven = NonlinearProblem(plant, problem)
    x, u, w = np.split(1e-8 * np.random.default_rng(0).normal(size=problem.n + 3), [problem.n, problem.n + 1])
    assert_allclose(driven.rate(x, u, w), problem.A @ x + problem.B @ u + problem.P @ w, rtol=1e-4)
    assert_allclose(driven.error(x, u, w), problem.C @ x + problem.D @ u + problem.Q @ w, rtol=1e-4)
    assert_allclose(driven.measurement(x, u, w), problem.Cm @ x + problem.Dm @ u + problem.Qm @ w, rtol=1e-4)
    assert_array_equal(driven.linear.x0, problem.x0)


def test_an_input_disturbance_goes_through_the_nonlinearity():
    plant = NonlinearPlant(lambda x, u: u**3 - x, x=1, u=1)
    one = np.ones(1)
    assert NonlinearProblem(plant, orb.Problem.tracking(plant, None, 1)).rate(0 * one, 0 * one, one) == 7
    assert NonlinearProblem(plant, orb.Problem.tracking(plant, None, 1, Bd=2)).rate(0 * one, 0 * one, one) == 2


def test_a_minimal_problem_finds_its_states_by_name():
    plant = NonlinearPlant(lambda x, u: [x[1], u[0] - np.sin(x[1])], lambda x: x[1], x=[0, 0], u=0)
    driven = NonlinearProblem(plant, orb.Problem.tracking(plant, 1, x0=[0, 0.5]).minimal())
    assert driven.linear.x0.tolist() == [0, 0.5]
    with pytest.raises(orb.ModelError, match="cannot be found"):
        NonlinearProblem(plant, orb.Problem.tracking((-1, 1, 1), 1, x0=1, state_names=["other"]))
    with pytest.raises(orb.ModelError, match="1 input and 1 output"):
        NonlinearProblem(plant, orb.Problem.tracking((-1, [1, 1], 1), 1))


def test_delays_inside_a_nonlinear_plant_are_refused():
    plant = NonlinearPlant(lambda x, u: u + u[::-1] / 2 - x, x=[0, 0], u=[0, 0])
    with pytest.raises(orb.ModelError, match="none between them"):
        NonlinearProblem(plant, orb.Problem.tracking(plant, [1, 1], delay=[[1, 2], [4, 3]]))


def test_a_plant_of_named_functions_can_be_pickled():
    plant = NonlinearPlant(levitation, gap, x=[0.01, 0, 1], u=0)
    assert_array_equal(pickle.loads(pickle.dumps(plant)).f(plant.x + 1, plant.u), plant.f(plant.x + 1, plant.u))

import control
import numpy as np
import pytest
import scipy.signal

from orblocks import DesignError
from orblocks.lti.statespace import PartitionedSystem, StateSpace, inverse_tustin, lft, tustin, zero_order_hold
from orblocks.lti.timebase import CONTINUOUS, TimeBase

FREQUENCIES = np.array([0.0, 0.3, 2.0, 11.0])


def random_system(seed, n, m, p, dt=None):
    draw = np.random.default_rng(seed).normal
    return StateSpace(0.4 * draw(size=(n, n)), draw(size=(n, m)), draw(size=(p, n)), 0.3 * draw(size=(p, m)), dt=dt)


def peer(system):
    return control.ss(*system, system.dt or 0)


def assert_same_response(system, other):
    points = np.exp(1j * FREQUENCIES * system.dt) if system.dt else 1j * FREQUENCIES
    expected = other(points, squeeze=False).transpose(2, 0, 1)
    assert np.allclose(system.frequency_response(FREQUENCIES), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_connections_agree_with_python_control(dt):
    first, second = random_system(0, 3, 2, 4, dt), random_system(1, 2, 4, 1, dt)
    assert_same_response(first.series(second), peer(second) * peer(first))
    assert_same_response(first.append(second), control.append(peer(first), peer(second)))


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_loop_agrees_with_python_control(dt):
    G, K = random_system(2, 4, 5, 4, dt), random_system(3, 2, 3, 2, dt)
    rows = np.hstack([G.C, G.D])
    plant = PartitionedSystem.of(np.hstack([G.A, G.B]), {"w": 3, "u": 2}, {"z": rows[:1], "v": rows[1:]}, dt)
    loop = lft(plant, K)
    assert_same_response(loop.between("w", "z"), peer(G).lft(peer(K), nu=2, ny=3))
    inner = peer(plant.between("u", "v"))
    identities = [control.ss([], [], [], np.eye(k), dt or 0) for k in (2, 3)]
    assert_same_response(loop.between("u", "u"), control.feedback(identities[0], peer(K) * inner, 1))
    assert_same_response(loop.between("v", "v"), control.feedback(identities[1], inner * peer(K), 1))


def test_a_loop_that_is_not_well_posed_is_refused():
    plant = PartitionedSystem.of(np.array([[-1.0, 1.0]]), {"u": 1}, {"v": np.array([[1.0, 0.5]])}, None)
    with pytest.raises(DesignError, match="not well posed"):
        lft(plant, StateSpace.gain(np.array([[2.0]])))


def test_only_a_gain_connects_to_another_time_base():
    sampled = random_system(0, 2, 1, 1, 0.1)
    assert sampled.series(StateSpace.gain(np.eye(1))).dt == 0.1
    for dt in (None, 0.2):
        with pytest.raises(ValueError, match="cannot be connected"):
            sampled.series(random_system(1, 2, 1, 1, dt))


@pytest.mark.parametrize(("method", "name"), [(zero_order_hold, "zoh"), (tustin, "bilinear")])
def test_discretisation_agrees_with_scipy(method, name):
    system = random_system(4, 3, 2, 2)
    assert_same_response(method(system, 0.2), control.ss(*scipy.signal.cont2discrete(tuple(system), 0.2, name)))


def test_the_w_plane_undoes_tustin():
    system = random_system(5, 3, 2, 2)
    assert_same_response(inverse_tustin(tustin(system, 0.2)), peer(system))


def test_an_input_may_keep_moving_between_samples():
    integrator = StateSpace(np.zeros((1, 1)), np.eye(1), np.eye(1), np.zeros((1, 1)))
    assert zero_order_hold(integrator, 0.5, -2 * np.eye(1)).B.item() == pytest.approx((1 - np.exp(-1)) / 2)


@pytest.mark.parametrize(
    ("time_base", "eigenvalues", "stable"),
    [
        (CONTINUOUS, [-1, -2 + 5j], True),
        (CONTINUOUS, [-1, 0.5], False),
        (CONTINUOUS, [-1, -1e-17], False),
        (TimeBase(0.1), [0.0, -0.9, 0.5j], True),
        (TimeBase(0.1), [0.0], True),
        (TimeBase(0.1), [-1.0, 0.5], False),
        (TimeBase(0.1), [-2.0], False),
        (TimeBase(0.1), [1.0, 0.0], False),
    ],
)
def test_the_stability_test(time_base, eigenvalues, stable):
    assert time_base.is_stable(np.array(eigenvalues)) is stable


def test_poles_are_rates_on_either_time_base():
    system = StateSpace(np.array([[0.0, 1], [-5, -2]]), np.eye(2), np.eye(2), np.zeros((2, 2)))
    assert np.allclose(zero_order_hold(system, 0.1).poles(), [-1 - 2j, -1 + 2j])

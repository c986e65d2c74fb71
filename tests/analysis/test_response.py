import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import orblocks as orb
from orblocks.analysis.closed_loop import response
from orblocks.laws.law import Controller

seeds = given(st.integers(0, 2**32 - 1))
quick = settings(max_examples=25, deadline=None, derandomize=True)


def integral(gain, direct=0.0, dt=None, latency=0):
    matrices = [[0.0 if dt is None else 1.0]], [[dt or 1.0]], [[-gain]], [[-direct]]
    return Controller(*map(np.array, matrices), ("e",), (1,), dt, latency)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e8])
@pytest.mark.parametrize("damping", [1e-5, 0.1, 0.7, 1, 1e4])
def test_the_textbook_second_order_step(damping, unit):
    problem = orb.Problem.tracking((-2 * damping * unit, unit, 1), 3)
    found = response(problem, integral(unit))
    passed = np.exp(-np.pi * damping / np.sqrt(1 - damping**2)) if damping < 1 else 0
    assert (found.peak_error, found.steady_error, found.overshoot) == pytest.approx((3, 0, passed), rel=1e-5)
    settling = {1e-5: np.log(50) / 1e-5, 0.1: 38.383, 0.7: 5.9788, 1: 5.8339, 1e4: np.log(50) * 2e4}[damping]
    assert found.settling_time * unit == pytest.approx(settling, rel=1e-4)


def test_errors_that_stay_and_errors_that_grow():
    plant = (-1, 1, 1)
    assert response(orb.Problem.tracking(plant, orb.ramp(2)), integral(0.5)).steady_error == pytest.approx(4)
    assert response(orb.Problem.tracking(plant, orb.ramp(2)), integral(0.5)).settling_time == np.inf
    assert response(orb.Problem.tracking(plant, orb.polynomial([0, 0, 1])), integral(1)).steady_error == np.inf
    assert response(orb.Problem.tracking(plant, orb.exponential(0.1)), integral(1)).steady_error == np.inf
    assert response(orb.Problem.tracking(plant, 1), integral(-1)).peak_error == np.inf


@pytest.mark.parametrize("signal", [orb.polynomial([1, 2, 3]), orb.exponential(0.5), orb.sinusoid(2, growth=0.3) + 1])
def test_rounding_along_a_growing_signal_is_no_error(signal):
    problem = orb.Problem.tracking(([[0, 1], [-2, -3]], [0, 1], [1, 0]), signal, signal)
    for design in (orb.design_robust_regulator(problem), orb.design_feedforward(problem)):
        found = response(problem, design.controller)
        assert found.steady_error == 0
        assert 0 < found.settling_time < 10 / -design.poles.real.max()


def test_a_decaying_signal_is_part_of_the_transient():
    problem = orb.Problem.tracking((0, 1, 1), orb.exponential(-0.1))
    found = response(problem, Controller(*np.array([-1.0, 0, 0, -1]).reshape(4, 1, 1), ("e",), (1,)))
    t = np.linspace(0, 40, 400_001)
    e = (0.1 * np.exp(-0.1 * t) - np.exp(-t)) / 0.9
    assert (found.settling_time, found.overshoot) == pytest.approx((t[abs(e) > 0.02][-1], e.max()), rel=1e-4)
    assert found.steady_error == 0


def test_the_last_change_counts_and_only_its_outputs_overshoot():
    plant = (-np.eye(2), np.eye(2), np.eye(2))
    controller = Controller(np.zeros((2, 2)), np.eye(2), -np.diag([1.0, 30]), np.zeros((2, 2)), ("e",), (2,))
    late = response(orb.Problem.tracking(plant, [5 + orb.constant(-2).starting(40), 1]), controller)
    alone = response(orb.Problem.tracking(plant, [2, 0]), controller)
    assert list(vars(late).values()) == pytest.approx(list(vars(alone).values()), rel=1e-5)
    pushed = response(orb.Problem.tracking(plant, [5, 1], [orb.constant(1).starting(9), None]), controller)
    assert np.isnan(pushed.overshoot)


@pytest.mark.slow
@quick
@seeds
def test_a_sampled_loop_against_a_plain_simulation(seed):
    rng = np.random.default_rng(seed)
    dt, latency, fine = 0.25, int(rng.integers(3)), 100
    A, B, C = np.array([[0, 1], [-rng.uniform(20, 200), -3]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
    B, gain, direct = -A[1, 0] * B, rng.uniform(0.3, 0.7), rng.uniform(0, 0.1)
    at = int(rng.choice([0, 3 * fine, rng.integers(1, 900)]))
    wave = orb.sinusoid(frequency := rng.choice([2 * np.pi, 3.0]), size := rng.choice([0, 0.02, 0.3]))
    problem = orb.Problem.tracking((A, B, C), wave + orb.constant(4).starting(at * dt / fine))
    found = response(problem, integral(gain, direct, dt, latency))

    steps = scipy.linalg.expm(np.block([[A, B], [np.zeros((1, 3))]]) * (dt / fine * np.arange(fine + 1))[:, None, None])
    t = np.arange(1500 * fine) * dt / fine
    r, x, z, queue, y = size * np.sin(frequency * t) + 4.0 * (t >= t[at]), np.zeros(2), 0, [0] * latency, []
    for k in range(1500):
        e = x[0] - r[k * fine]
        queue.append(-gain * z - direct * e)
        z, rows = z + dt * e, steps @ [*x, queue.pop(0)]
        x, y = rows[-1, :2], [*y, rows[:-1, 0]]
    e, t = (np.concatenate(y) - r)[at:], t[at:] - t[at]
    assert (found.peak_error, found.overshoot) == pytest.approx((abs(e).max(), max(-e / e[0])), rel=1e-3, abs=2e-6)
    assert found.steady_error == pytest.approx(abs(e[-100_000:]).max(), rel=1e-3, abs=1e-9)
    last = t[abs(e) > 0.02 * abs(e).max()][-1]
    assert found.settling_time == pytest.approx(last if last < 300 else np.inf, abs=2 * dt / fine)


@pytest.mark.slow
@pytest.mark.parametrize("damping", [1e-3, 0.5])
def test_a_clock_far_faster_than_the_loop(damping):
    problem = orb.Problem.tracking((-2 * damping, 1, 1), 1)
    slow, fast = (response(problem, integral(1, dt=dt)) for dt in (None, 1e-7))
    assert (fast.settling_time, fast.overshoot) == pytest.approx((slow.settling_time, slow.overshoot), rel=1e-3)


def test_a_disturbance_that_is_cancelled_at_the_input_leaves_nothing():
    problem = orb.Problem.tracking(([[0, 1], [-2.3, -3.1]], [0.1, 0.7], [1, 0.3]), disturbance=orb.ramp(0.37) + 1.1)
    found = response(problem, orb.design_feedforward(problem).controller)
    assert (found.peak_error, found.steady_error, found.settling_time) == (0, 0, 0)

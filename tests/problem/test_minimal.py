import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.linalg import block_diag, expm

import orblocks as orb
from tests.support import assert_close, orthogonal


def motion(problem, t):
    """e and y at the time t, from x0 and w0, and after a step of each input."""
    p = problem
    A, B, Cm = p.with_exosystem()
    flow = expm(np.block([[A, B], [np.zeros((p.m, len(A) + p.m))]]) * t)[: len(A)]
    states = np.column_stack([flow[:, : len(A)] @ np.concatenate([p.x0, p.w0]), flow[:, len(A) :]])
    return np.vstack([np.hstack([p.C, p.Q]), Cm]) @ states


def machines(damping):
    """Three generators, whose angles show only in the power that flows between them."""
    L = np.array([[3.0, -1, -2], [-1, 2, -1], [-2, -1, 3]])
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [-L, -damping * np.eye(3)]])
    names = ["a1", "a2", "a3", "w1", "w2", "w3"]
    return orb.Problem.tracking((A, np.eye(6)[3], [1, -1, 0, 0, 0, 0]), 1, state_names=names)


def test_dead_states_are_named_and_go_whole():
    A = [[-1, 0, 0, 2], [0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, -3]]
    names = ["speed", "unused", "azimuth", "torque"]
    problem = orb.Problem.tracking((A, [0, 0, 0, 1], [1, 5, 0, 0]), 1, state_names=names, limits=2, delay=0.1)
    report = problem.check()
    assert "(state unused)" in report["stabilisable"].fault
    assert "azimuth" in report["detectable from e"].fault
    assert all("problem.minimal()" in verdict.fault for verdict in report if not verdict.holds)
    small = problem.minimal()
    assert (small.state_names[:2], small.n, small.limits) == (("speed", "torque"), 7, problem.limits)
    assert_array_equal(small.stated()["A"], [[-1, 2], [0, -3]])
    assert small.check().ok
    assert small.minimal() is small


@pytest.mark.parametrize(("damping", "n"), [(0.5, 4), (0.0, 4)])
def test_rotor_angles_come_to_count_from_one_of_them(damping, n):
    problem = machines(damping)
    assert "a1, a2, a3" in problem.check()["detectable from e"].fault
    small = problem.minimal()
    assert small.n == n
    assert all(" - " in name for name in small.state_names)
    assert_close(motion(small, 2.0), motion(problem, 2.0), 1e-12)
    assert orb.design_robust_regulator(small).poles.real.max() < 0


def test_what_a_signal_a_start_or_a_sensor_needs_is_kept_and_not_offered():
    plant = np.diag([-1.0, 0.0]), [1, 0], [1, 1]
    hidden = np.diag([-1.0, 0.0]), [1, 1], [1, 0]
    for problem in (
        orb.Problem.tracking(plant, 1, x0=[0, 1]),
        orb.Problem.tracking(plant, 1, 1, Bd=[0, 1]),
        orb.Problem.tracking(hidden, orb.sinusoid(1), Cm=np.eye(2)),
    ):
        assert problem.minimal() is problem
        assert not problem.check().ok
        assert "minimal" not in str(problem.check())


def test_a_method_is_offered_only_where_it_applies():
    fault = orb.Problem.tracking((-1, 1, 1), 1, 1).check()["detectable from y, with w"].fault
    assert "design_robust_regulator" in fault
    assert "observer and H2" in fault
    assert orb.design_observer_regulator(orb.Problem.tracking((-1, 1, 1), 1, 1)).poles.real.max() < 0
    assert "observer" not in orb.Problem.tracking((-1, 1, 1), 1, 1, Cm=1).check()["detectable from y, with w"].fault
    fault = orb.Problem.tracking((-1, 1, -1, 1), 1, 1).check()["detectable from y, with w"].fault
    assert "regulator" not in fault


def test_a_plant_with_nothing_left_is_refused():
    problem = orb.Problem.tracking((np.diag([0.0, -1]), [0, 1], [1, 0]), 1)
    assert "minimal" not in str(problem.check())
    with pytest.raises(orb.ModelError, match="no state"):
        problem.minimal()


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.5, -2.0]), st.floats(-6, 8))
def test_hidden_modes_go_in_any_coordinates_and_units(seed, mode, decade):
    rng, rate = np.random.default_rng(seed), 10**decade
    A = block_diag(rng.normal(size=(4, 4)), [[mode, 1], [0, mode]], [[mode, 3], [-3, mode]])
    A[:4, 4:6], A[6:, :6] = rng.normal(size=(4, 2)), rng.normal(size=(2, 6))
    B, C = rng.normal(size=(8, 2)), rng.normal(size=(2, 8))
    B[4:6], C[:, 6:] = 0, 0
    T = 10 ** rng.uniform(-3, 3, (8, 1)) * orthogonal(rng, 8)
    plant = rate * T @ A @ np.linalg.inv(T), rate * T @ B, C @ np.linalg.inv(T)
    problem = orb.Problem.tracking(plant, [1, 2], [3, 4])
    assert problem.minimal().n == 4
    assert_close(motion(problem.minimal(), 1 / rate), motion(problem, 1 / rate), 1e-7)


def test_the_odd_modes_of_a_symmetric_rod_go():
    n = 101
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    problem = orb.Problem.tracking((A, np.eye(n)[50], np.eye(n)[40]), 1)
    assert problem.minimal().n == 51
    assert_close(motion(problem.minimal(), 50.0), motion(problem, 50.0), 1e-9)


def test_slow_modes_of_a_stiff_plant_stay():
    T = orthogonal(np.random.default_rng(0), 3)
    problem = orb.Problem.tracking((T @ np.diag([-1e-3, -1, -1e4]) @ T.T, T @ [1e-12, 1, 1], T @ [1, 1e-5, 1e-5]), 1)
    assert problem.minimal().n == 3

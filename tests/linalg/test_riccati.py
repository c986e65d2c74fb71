import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import orblocks as orb
from orblocks.linalg import riccati
from orblocks.linalg.lyapunov import solve_discrete_lyapunov, solve_lyapunov
from orblocks.linalg.riccati import solve_discrete_riccati, solve_riccati
from tests.support import assert_close, orthogonal, rotation, seeds


@given(seeds, st.floats(-6, 8), st.floats(-12, 12))
def test_the_gain_is_scipys_in_any_units(seed, time, cost):
    rng = np.random.default_rng(seed)
    A, B, F = rng.normal(size=(6, 6)), rng.normal(size=(6, 3)), rng.normal(size=(12, 9))
    W = F.T @ F
    X = scipy.linalg.solve_continuous_are(A, B, W[:6, :6], W[6:, 6:], s=W[:6, 6:])
    wanted = np.linalg.solve(W[6:, 6:], B.T @ X + W[6:, :6])
    x, u = 10 ** rng.uniform(-6, 6, 6), 10 ** rng.uniform(-6, 6, 3)
    W = 10**cost * W * np.outer(np.r_[x, u], np.r_[x, u])
    K, _ = solve_riccati(10**time * A * x / x[:, None], 10**time * B * u / x[:, None], W[:6, :6], W[6:, 6:], W[:6, 6:])
    assert_close(u[:, None] * K / x, wanted, 1e-7)


@pytest.mark.parametrize("rate", [1e-6, 1.0, 1e8])
def test_a_chain_of_integrators_gets_butterworth_poles(rate):
    K, _ = solve_riccati(np.eye(3, k=1), np.eye(3)[:, 2:], np.diag([rate**6, 0, 0]), np.eye(1))
    assert K[0] == pytest.approx([rate**3, 2 * rate**2, 2 * rate], rel=1e-10, abs=0)


def test_without_a_weight_unstable_poles_are_mirrored_and_stable_ones_stay():
    A, B = np.diag([2.0, -3.0]), np.ones((2, 1))
    assert solve_riccati(A, B, np.zeros((2, 2)), np.eye(1))[0][0] == pytest.approx([4, 0])
    assert not solve_riccati(-np.eye(2), B, np.zeros((2, 2)), np.eye(1))[0].any()


def test_a_solution_that_does_not_stabilise_is_not_returned(monkeypatch):
    monkeypatch.setattr(riccati._Continuous, "direct", lambda _: np.array([[-1.0]]))  # the other root
    assert solve_riccati(*(np.array([[value]]) for value in (1.0, 1.0, 3.0, 1.0)))[1].item() == pytest.approx(3)


def test_newtons_method_finds_a_pole_next_to_the_axis():
    T = orthogonal(np.random.default_rng(0), 2)
    A, Q = T @ np.diag([0, -1.0]) @ T.T, T @ np.diag([1e-14, 0]) @ T.T
    X = riccati._Continuous(A, np.eye(2), Q).by_newton()
    assert np.linalg.eigvals(A - X).real.max() == pytest.approx(-1e-7, rel=1e-2)


@pytest.mark.parametrize(("A", "B", "Q"), [(rotation(1), [[0], [1]], np.zeros((2, 2))), ([[1]], [[0]], [[1]])])
def test_there_may_be_no_stabilising_solution(A, B, Q):
    with pytest.raises(orb.DesignError, match="no accurate stabilising solution"):
        solve_riccati(*(np.array(M, dtype=float) for M in (A, B, Q)), np.eye(1))


@pytest.mark.parametrize("n", [1, 64, 65, 150])
def test_lyapunov_in_blocks_agrees_with_scipy(n):
    rng = np.random.default_rng(n)
    A, B = rng.normal(size=(n, n)) / np.sqrt(n) - 2 * np.eye(n), rng.normal(size=(n, 2))
    assert_close(solve_lyapunov(A, B @ B.T), scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), 1e-12)


@given(seeds, st.floats(-12, 12))
def test_the_discrete_gain_is_python_controls_in_any_units(seed, cost):
    control = pytest.importorskip("control")
    rng = np.random.default_rng(seed)
    A, B, F = rng.normal(size=(6, 6)), rng.normal(size=(6, 3)), rng.normal(size=(12, 9))
    A[:, 0] = 0.0
    W = F.T @ F
    gain, solution, _ = control.dlqr(A, B, W[:6, :6], W[6:, 6:], W[:6, 6:])
    x, u = 10 ** rng.uniform(-6, 6, 6), 10 ** rng.uniform(-6, 6, 3)
    W = 10**cost * W * np.outer(np.r_[x, u], np.r_[x, u])
    K, X = solve_discrete_riccati(A * x / x[:, None], B * u / x[:, None], W[:6, :6], W[6:, 6:], W[:6, 6:])
    assert_close(u[:, None] * K / x, gain, 1e-7)
    assert_close(X / np.outer(x, x) / 10**cost, solution, 1e-7)


@pytest.mark.parametrize("a", [0.0, 0.5, -0.5, 1.0, -1.0, -3.0])
@pytest.mark.parametrize("q", [1e-16, 1.0, 1e12])
def test_the_scalar_discrete_equation_has_its_closed_form(a, q):
    half = (a * a - 1 + q) / 2  # X is the positive root of X² - 2 half X - q
    root = np.sqrt(half**2 + q)
    wanted = half + root if half > 0 else q / (root - half)
    K, X = solve_discrete_riccati(*(np.array([[value]]) for value in (a, 1.0, q, 1.0)))
    assert [K.item(), X.item()] == pytest.approx([a * wanted / (1 + wanted), wanted], rel=1e-7, abs=0)


@pytest.mark.parametrize("delay", [1, 8, 60])
def test_the_gain_for_a_delayed_input_is_the_undelayed_gain_on_the_prediction(delay):
    A = np.eye(delay + 1, k=1)
    A[0, 0] = 1.0
    K, _ = solve_discrete_riccati(A, np.eye(delay + 1)[:, -1:], np.diag(np.eye(delay + 1)[0]), np.eye(1))
    assert K[0] == pytest.approx(np.full(delay + 1, (np.sqrt(5) - 1) / 2), rel=1e-10)


@pytest.mark.parametrize("dt", [1e-4, 1e-7])
def test_with_a_short_sample_time_the_gain_nears_the_continuous_one(dt):
    step = scipy.linalg.expm(dt * np.eye(4, k=1))
    K, _ = solve_discrete_riccati(step[:3, :3], step[:3, 3:], np.diag([1.0, 0, 0]), np.eye(1))
    assert K[0] == pytest.approx([1, 2, 2], rel=2 * dt)


def test_without_a_weight_poles_outside_the_circle_are_mirrored_and_the_others_stay():
    A, B = np.diag([-2.0, 0.25, 0]), np.ones((3, 1))
    K, _ = solve_discrete_riccati(A, B, np.zeros((3, 3)), np.eye(1))
    assert np.sort(np.linalg.eigvals(A - B @ K)) == pytest.approx([-0.5, 0, 0.25])
    assert_close(solve_discrete_riccati(A / 4, B, np.zeros((3, 3)), np.eye(1))[0] + 1, np.ones((1, 3)), 1e-14)
    assert solve_discrete_riccati(A / 4, B[:, :0], np.eye(3), np.eye(0))[1][0, 0] == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    ("A", "B", "Q"),
    [
        (scipy.linalg.expm(rotation(1)), [[0], [1]], np.zeros((2, 2))),
        ([[1, 1], [0, 1]], [[0], [1]], np.diag([0, 1])),
        ([[-1, 0], [0, 2]], [[1], [1]], np.diag([0, 1])),
        ([[-2]], [[0]], [[1]]),
    ],
)
def test_the_discrete_equation_may_have_no_stabilising_solution(A, B, Q):
    with pytest.raises(orb.DesignError, match="unit circle"):
        solve_discrete_riccati(*(np.array(M, dtype=float) for M in (A, B, Q)), np.eye(1))


def test_a_wrong_answer_of_scipys_is_not_returned(monkeypatch):
    monkeypatch.setattr(scipy.linalg, "solve_discrete_are", lambda *_, **__: np.array([[2 - np.sqrt(5)]]))
    with pytest.raises(orb.DesignError):  # that is the other root
        solve_discrete_riccati(*(np.array([[value]]) for value in (2.0, 1.0, 1.0, 1.0)))
    monkeypatch.setattr(scipy.linalg, "solve_discrete_lyapunov", lambda A, Q: Q)
    with pytest.raises(orb.DesignError):
        solve_discrete_lyapunov(np.array([[0.9]]), np.eye(1))


@pytest.mark.parametrize("n", [4, 30])
def test_steins_equation_has_its_closed_form_in_any_units(n):
    rng = np.random.default_rng(n)
    poles = np.r_[0, -0.5, 1 - 1e-6, -1 + 1e-6, rng.uniform(-1, 1, n - 4)]
    U, B, x = orthogonal(rng, n), rng.normal(size=(n, 2)), 10 ** rng.uniform(-6, 6, n)
    wanted = U @ (U.T @ B @ B.T @ U / (1 - np.outer(poles, poles))) @ U.T
    W = solve_discrete_lyapunov(U * poles @ U.T * x / x[:, None], B @ B.T / np.outer(x, x))
    assert_close(W * np.outer(x, x), wanted, 1e-8)


@pytest.mark.parametrize("pole", [1.0, -1.0, -1.5])
def test_steins_equation_needs_a_stable_matrix(pole):
    with pytest.raises(orb.DesignError, match="unit circle"):
        solve_discrete_lyapunov(np.diag([0.5, pole]), np.eye(2))


@pytest.mark.parametrize("solve", [solve_lyapunov, solve_discrete_lyapunov])
def test_a_lyapunov_equation_may_have_no_states(solve):
    assert solve(np.zeros((0, 0)), np.zeros((0, 0))).shape == (0, 0)

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import orblocks as orb
from orblocks.linalg import riccati
from orblocks.linalg.lyapunov import solve_lyapunov
from orblocks.linalg.riccati import solve_lqr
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
    K, _ = solve_lqr(10**time * A * x / x[:, None], 10**time * B * u / x[:, None], W[:6, :6], W[6:, 6:], W[:6, 6:])
    assert_close(u[:, None] * K / x, wanted, 1e-7)


@pytest.mark.parametrize("rate", [1e-6, 1.0, 1e8])
def test_a_chain_of_integrators_gets_butterworth_poles(rate):
    K, _ = solve_lqr(np.eye(3, k=1), np.eye(3)[:, 2:], np.diag([rate**6, 0, 0]), np.eye(1))
    assert K[0] == pytest.approx([rate**3, 2 * rate**2, 2 * rate], rel=1e-10, abs=0)


def test_without_a_weight_unstable_poles_are_mirrored_and_stable_ones_stay():
    A, B = np.diag([2.0, -3.0]), np.ones((2, 1))
    assert solve_lqr(A, B, np.zeros((2, 2)), np.eye(1))[0][0] == pytest.approx([4, 0])
    assert not solve_lqr(-np.eye(2), B, np.zeros((2, 2)), np.eye(1))[0].any()


def test_a_solution_that_does_not_stabilise_is_not_returned(monkeypatch):
    monkeypatch.setattr(riccati, "_by_schur", lambda A, B, Q: (A - np.sqrt(A**2 + B**2 * Q)) / B**2)  # the other root
    assert solve_lqr(*(np.array([[value]]) for value in (1.0, 1.0, 3.0, 1.0)))[1].item() == pytest.approx(3)


def test_descent_finds_a_pole_next_to_the_axis():
    T = orthogonal(np.random.default_rng(0), 2)
    A, Q = T @ np.diag([0, -1.0]) @ T.T, T @ np.diag([1e-14, 0]) @ T.T
    X = riccati._by_descent(A, np.eye(2), Q)
    assert np.linalg.eigvals(A - X).real.max() == pytest.approx(-1e-7, rel=1e-2)


@pytest.mark.parametrize(("A", "B", "Q"), [(rotation(1), [[0], [1]], np.zeros((2, 2))), ([[1]], [[0]], [[1]])])
def test_there_may_be_no_stabilising_solution(A, B, Q):
    with pytest.raises(orb.DesignError, match="no accurate stabilising solution"):
        solve_lqr(*(np.array(M, dtype=float) for M in (A, B, Q)), np.eye(1))


@pytest.mark.parametrize("n", [1, 64, 65, 150])
def test_lyapunov_in_blocks_agrees_with_scipy(n):
    rng = np.random.default_rng(n)
    A, B = rng.normal(size=(n, n)) / np.sqrt(n) - 2 * np.eye(n), rng.normal(size=(n, 2))
    assert_close(solve_lyapunov(A, B @ B.T), scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), 1e-12)

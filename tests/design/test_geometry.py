import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import orblocks as orb
from orblocks.models import overactuated
from tests.support import assert_same_set, orthogonal, random_problem, seeds


def hidden_structure(seed, wide, tall):
    """(system, dim R*, zeros): known blocks, behind feedback, output injection and rotations."""
    rng = np.random.default_rng(seed)
    right, left, finite = rng.integers(1, 8) * wide, rng.integers(1, 8) * tall, rng.integers(0, 5)

    def block(states, inputs, outputs):
        shapes = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
        return [rng.normal(size=shape) for shape in shapes]

    blocks = [block(right, wide, 0), block(finite, 0, 0), block(left, 0, tall)]
    for degree in rng.integers([1, 0], 4):
        blocks.append(
            [np.eye(degree, k=1), np.eye(degree, 1, k=1 - degree), np.eye(1, degree), np.eye(1) * (degree == 0)]
        )
    A, B, C, D = (block_diag(*parts) for parts in zip(*blocks, strict=True))
    F, H = rng.normal(size=B.T.shape), rng.normal(size=C.T.shape)
    A, C = A + B @ F, C + D @ F
    if tall:
        A, B = A + H @ C, B + H @ D
    T, G, M = (orthogonal(rng, size) for size in (len(A), len(F), len(C)))
    return (T @ A @ T.T, T @ B @ G, M @ C @ T.T, M @ D @ G), right, np.linalg.eigvals(blocks[1][0])


@pytest.mark.slow_except("0-0")
@pytest.mark.parametrize(("wide", "tall"), [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1)])
@settings(max_examples=60)
@given(seed=seeds, rescaled=st.booleans())
def test_hidden_structure_comes_back(wide, tall, seed, rescaled):
    (A, B, C, D), dimension, zeros = hidden_structure(seed, wide, tall)
    t = 10 ** np.random.default_rng(seed).uniform(-3, 3, len(A)) if rescaled else np.ones(len(A))
    system = t[:, None] * A / t, t[:, None] * B, C / t, D
    V, R = orb.vstar(*system), orb.rstar(*system)
    assert (R.shape[1], V.shape[1]) == (dimension, dimension + len(zeros))
    assert_same_set(orb.invariant_zeros(*system), zeros, 1e-6)
    assert_allclose(V.T @ V, np.eye(V.shape[1]), atol=1e-12)
    assert_allclose(V @ V.T @ R, R, atol=1e-9)


@given(seeds)
def test_the_decomposition_has_the_structure_of_appendix_a(seed):
    (A, B, C, D), dimension, zeros = hidden_structure(seed, 1, 0)
    d = orb.decompose(A, B, C, D)
    r, v = np.cumsum(d.states)[:2]
    free, indirect = np.cumsum(d.inputs)[:2]
    assert r == dimension
    assert_allclose(np.linalg.solve(d.T, (A - B @ d.K) @ d.T), d.A, atol=1e-9)
    assert_allclose(np.linalg.solve(d.T, B @ d.G), d.B, atol=1e-9)
    assert_allclose(d.M @ (C - D @ d.K) @ d.T, d.C, atol=1e-9)
    assert_allclose(
        d.M @ D @ d.G, block_diag(np.zeros((len(C) - d.inputs[2], indirect)), np.eye(d.inputs[2])), atol=1e-9
    )
    for zero in (d.A[r:, :r], d.A[v:, :v], d.B[r:, :free], d.C[:, :v], d.C[len(C) - d.inputs[2] :]):
        assert_allclose(zero, 0, atol=1e-7)
    assert_same_set(np.linalg.eigvals(d.A[r:v, r:v]), zeros, 1e-6)


@given(seeds)
def test_the_friend_stabilises_even_with_unstable_zeros(seed):
    p = random_problem(seed, n=3, m=2, p=1)
    # A non-minimum-phase lag after the output keeps R*, and adds the zero at 2.
    A, B = np.block([[p.A, np.zeros((3, 1))], [p.C, -np.eye(1)]]), np.vstack([p.B, p.D])
    C, D = np.hstack([p.C, [[-3]]]), p.D
    assert_same_set(orb.invariant_zeros(A, B, C, D), [2])
    K, R = orb.stabilizing_friend(A, B, C, D), orb.rstar(A, B, C, D)
    assert np.linalg.eigvals(A - B @ K).real.max() < 0
    assert_allclose((np.eye(4) - R @ R.T) @ (A - B @ K) @ R, 0, atol=1e-9 * np.abs(K).max())
    assert_allclose((C - D @ K) @ R, 0, atol=1e-9 * np.abs(K).max())


@given(seeds)
def test_square_zeros_agree_with_slycot(seed):
    pytest.importorskip("slycot")
    p = random_problem(seed, n=6, m=2)
    wanted = control.ss(p.A, p.B, p.C, p.D).zeros()
    assert_same_set(orb.invariant_zeros(p.A, p.B, p.C, p.D), wanted, 1e-8 * np.abs(wanted).max())


def test_systems_without_zeros():
    assert not orb.invariant_zeros([[0, 1, 0], [0, 0, 1e4], [0, -1, -1e3]], [0, 0, 1e3], [1, 0, 0], 0).size
    assert not orb.invariant_zeros(-5, [[1, 0]], [[-4], [0]], [[1, 1], [1, 1]]).size
    p = overactuated.problem()
    assert not orb.invariant_zeros(p.A, p.B, p.C, p.D).size
    assert orb.rstar(p.A, p.B, p.C, p.D).shape == (5, 3)


def test_the_tolerance_decides_what_counts_as_feedthrough():
    assert_same_set(orb.invariant_zeros(-1, 1, 1, 1e-6), [-1 - 1e6], 1e-3)
    assert not orb.invariant_zeros(-1, 1, 1, 1e-6, tol=1e-4).size

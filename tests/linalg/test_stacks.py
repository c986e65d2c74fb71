"""The closed forms for small matrices, against LAPACK."""

import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag

from orblocks.linalg import stacks


def drawn(*shape):
    rng = np.random.default_rng(shape)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize(("rows", "inner", "columns"), list(itertools.product((1, 2, 3), repeat=3)))
def test_a_product_broadcasts_like_numpys(rows, inner, columns):
    A, B = drawn(5, rows, inner).real, drawn(4, 5, inner, columns)
    np.testing.assert_allclose(stacks.product(A, B), A @ B)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_inverses_and_determinants(size):
    M = drawn(4, 5, size, size)
    inverse, determinant = stacks.inverse_and_determinant(M)
    np.testing.assert_allclose(inverse, np.linalg.inv(M))
    np.testing.assert_allclose(determinant, np.linalg.det(M))
    M[2, 3, 0] = 0
    with pytest.raises(np.linalg.LinAlgError):
        stacks.inverse_and_determinant(M)


@pytest.mark.parametrize(("rows", "columns"), list(itertools.product((1, 2, 3, 4), repeat=2)))
def test_the_leading_vectors_give_the_largest_singular_value(rows, columns):
    M = drawn(8, rows, columns)
    M[0], M[1], M[2] = np.eye(rows, columns), np.eye(rows, columns) * np.arange(1, columns + 1), 0
    largest = np.linalg.svd(M, compute_uv=False)[:, 0]
    a, b = stacks.leading_singular_vectors(M)
    np.testing.assert_allclose(stacks.largest_gain(M), largest)
    np.testing.assert_allclose(np.einsum("ki,kij,kj->k", a.conj(), M, b), largest)
    np.testing.assert_allclose(np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1), largest > 0)


def test_the_resolvent_of_single_triangular_and_rotating_blocks():
    A, s = block_diag(-2, [[0, 3], [-3, -1]], -5, [[-1, 1], [0, -1]]), 1j * np.geomspace(0.01, 100, 9)
    np.testing.assert_allclose(stacks.block_resolvent(A, s), np.linalg.inv(s[:, None, None] * np.eye(6) - A))
    assert stacks.block_resolvent(np.zeros((0, 0)), s).shape == (9, 0, 0)

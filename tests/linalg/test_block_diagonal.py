import numpy as np
import pytest
import scipy.linalg

from orblocks.linalg.modal import block_diagonal, schur_eigenvalues
from tests.support import orthogonal, rotation


@pytest.mark.parametrize("seed", range(5))
def test_only_chains_and_clusters_share_a_block(seed):
    parts = [np.eye(3, k=1), rotation(2), np.kron(np.eye(2), rotation(5)) + np.eye(4, k=2), [[-1, 1], [0, -1.000001]]]
    U = orthogonal(np.random.default_rng(seed), 11)
    A = scipy.linalg.block_diag(U @ scipy.linalg.block_diag(*parts) @ U.T, -1)
    blocks, V, W = block_diagonal(A, 1e3)
    assert sorted(map(len, blocks)) == [1, 2, 2, 3, 4]
    assert np.abs(V @ scipy.linalg.block_diag(*blocks) @ W - A).max() < 1e-11
    assert np.linalg.cond(V) < 1e4 and np.count_nonzero(V[-1]) == 1


def test_a_matrix_without_rows_has_no_blocks():
    assert block_diagonal(np.zeros((0, 0)), 1e3)[0] == []


def test_the_eigenvalues_of_a_real_schur_form_keep_its_order():
    assert schur_eigenvalues(scipy.linalg.block_diag(3, rotation(2) - np.eye(2))) == pytest.approx(
        [3, -1 + 2j, -1 + 2j]
    )


@pytest.mark.parametrize("seed", range(6))
def test_modes_that_cannot_be_parted_share_a_small_block(seed):
    chain = np.eye(3, k=1)
    parts = [
        chain,
        rotation(2),
        rotation(2),
        np.kron(np.eye(2), rotation(5)) + np.eye(4, k=2),
        [[-1, 1], [0, -1.000001]],
    ]
    turn = orthogonal(np.random.default_rng(seed), 14)
    A = turn @ scipy.linalg.block_diag(*parts, -3) @ turn.T
    blocks, V, W = block_diagonal(A, 1e3)
    assert sorted(map(len, blocks)) in ([1, 2, 2, 2, 3, 4], [1, 2, 3, 4, 4])
    assert np.abs(V @ scipy.linalg.block_diag(*blocks) @ W - A).max() < 1e-11
    assert np.abs(W @ V - np.eye(14)).max() < 1e-12 and np.linalg.cond(V) < 1e4

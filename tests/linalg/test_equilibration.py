import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose

from orblocks.linalg.balancing import equilibrate
from tests.support import seeds


@given(seeds)
def test_units_are_taken_out_of_a_sparse_matrix_of_signs(seed):
    rng = np.random.default_rng(seed)
    signs = rng.integers(-1, 2, (4, 6))
    M = 10 ** rng.uniform(-9, 9, (4, 1)) * signs * 10 ** rng.uniform(-9, 9, 6)
    rows, columns = equilibrate(M)
    assert_allclose(rows[:, None] * M * columns, signs, rtol=1e-9)


def test_the_unit_of_time_does_not_affect_a_pencil():
    E, A = np.random.default_rng(0).normal(size=(2, 4, 4))
    E[3] = 0.0
    slow, fast = np.outer(*equilibrate(E, A)), np.outer(*equilibrate(E, 1e9 * A))
    assert_allclose(slow * E, fast * E, rtol=1e-9)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from orblocks.linalg.transition import doubled


@pytest.mark.parametrize("count", [1, 2, 11, 16])
def test_doubling_gives_every_power_in_order(count):
    rng = np.random.default_rng(count)
    rows, step = rng.normal(size=(2, 3)), rng.normal(size=(3, 3)) / 2
    found, leap = doubled(rows, step, count)
    assert_allclose(found, np.vstack([rows @ np.linalg.matrix_power(step, k) for k in range(count)]), atol=1e-13)
    if count.bit_count() == 1:
        assert_allclose(leap, np.linalg.matrix_power(step, count))

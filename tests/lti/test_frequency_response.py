import numpy as np
import pytest

from orblocks.lti.frequency_response import Resolvent, frequency_grid, peak_gain, peak_over_frequency, transfer_matrix
from tests.support import assert_close


def test_a_response_stays_accurate_where_the_entries_dwarf_the_poles():
    lower, upper = np.eye(4) + 12 * np.eye(4, k=-1), np.eye(4) + 9 * np.eye(4, k=1)
    T, inverse = lower @ upper, np.linalg.inv(upper).round() @ np.linalg.inv(lower).round()
    plain = np.array([[-1, 2, 0, 0], [-2, -1, 0, 0], [0, 0, -3, 0], [0, 0, 0, -4]])
    B, C, s = np.ones((4, 1)), np.ones((1, 4)), 1j * np.geomspace(0.1, 10, 7)
    exact = C @ np.linalg.inv(s[:, None, None] * np.eye(4) - plain) @ B
    assert_close(Resolvent(T @ plain @ inverse)(C @ inverse, T @ B, s), exact, 1e-7)  # whole numbers, so all is exact


def test_the_transfer_matrix_at_one_point_and_at_several():
    A, B, C = np.array([[0, 1], [-2, -3.0]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
    s = np.array([1j, 2 + 1j])
    assert transfer_matrix(s, A, B, C, np.ones((1, 1)))[:, 0, 0] == pytest.approx(1 / (s + 1) / (s + 2) + 1)
    states = transfer_matrix(1.0, A, B)
    assert np.isrealobj(states) and states == pytest.approx(np.full((2, 1), 1 / 6))


@pytest.mark.parametrize("damping", [1e-5, 0.05, 0.31, 0.6])
def test_the_peak_of_a_resonance(damping):
    A, B, C = np.array([[0, 3], [-3, -6 * damping]]), np.array([[0], [3.0]]), np.array([[1.0, 0]])
    wanted = 1 / (2 * damping * np.sqrt(1 - damping**2))
    assert peak_gain(A, B, C, np.zeros((1, 1))) == pytest.approx(wanted, rel=1e-10)
    grid = frequency_grid(np.linalg.eigvals(A))
    peak, where = peak_over_frequency(lambda w: np.abs(transfer_matrix(1j * w, A, B, C)[:, 0, 0]), grid)
    assert peak == pytest.approx(wanted, rel=2e-5)
    assert where == pytest.approx(3 * np.sqrt(1 - 2 * damping**2), rel=2e-3)


@pytest.mark.parametrize(("c", "d", "wanted"), [(2, 0, 2), (-1, 1, 1), (0, 0, 0)])
def test_a_peak_at_either_end_or_nowhere(c, d, wanted):
    assert peak_gain(-np.eye(1), np.eye(1), c * np.eye(1), d * np.eye(1)) == pytest.approx(wanted, rel=1e-12)

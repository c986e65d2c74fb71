import numpy as np

from orblocks.lti.frequency_response import Resolvent
from tests.support import assert_close


def test_a_response_stays_accurate_where_the_entries_dwarf_the_poles():
    lower, upper = np.eye(4) + 12 * np.eye(4, k=-1), np.eye(4) + 9 * np.eye(4, k=1)
    T, inverse = lower @ upper, np.linalg.inv(upper).round() @ np.linalg.inv(lower).round()
    plain = np.array([[-1, 2, 0, 0], [-2, -1, 0, 0], [0, 0, -3, 0], [0, 0, 0, -4]])
    B, C, s = np.ones((4, 1)), np.ones((1, 4)), 1j * np.geomspace(0.1, 10, 7)
    exact = C @ np.linalg.inv(s[:, None, None] * np.eye(4) - plain) @ B
    assert_close(Resolvent(T @ plain @ inverse)(C @ inverse, T @ B, s), exact, 1e-7)  # whole numbers, so all is exact

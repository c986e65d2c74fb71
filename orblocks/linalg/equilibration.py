"""Row and column scales that bring the nonzero entries of a matrix nearest to 1, by least squares in the logarithm:

    minimise the sum over the nonzero M_ij of (log |M_ij| + log row_i + log column_j)².

The scaled matrix does not depend on the units that the rows and columns had (Curtis and Reid, "On the Automatic
Scaling of Matrices for Gaussian Elimination", 1972). For a pencil this is Ward's balancing (1981).
"""

import numpy as np

from orblocks.hints import Array


def equilibrate(M: Array, *others: Array) -> tuple[Array, Array]:
    """Return the scales `rows` (p,) and `columns` (m,) for which `rows[:, None] * M * columns` has entries near 1.

    Args:
        M: (p, m). Zeros take no part, so set to zero what is only rounding error.
        others: further (p, m) matrices that share the scales. Each may also be multiplied by a number of its own,
            as the A of a pencil s E - A is by a change of the unit of time.
    """
    sizes = np.abs(np.stack([M, *others]))
    present = sizes > 0
    logs = np.log(sizes, where=present, out=np.zeros(sizes.shape))
    # The normal equations count the entries in which each pair of unknowns meets.
    row_column, row_matrix, column_matrix = present.sum(axis=0), present[1:].sum(axis=2), present[1:].sum(axis=1)
    normal = np.block(
        [
            [np.diag(row_column.sum(axis=1)), row_column, row_matrix.T],
            [row_column.T, np.diag(row_column.sum(axis=0)), column_matrix.T],
            [row_matrix, column_matrix, np.diag(row_matrix.sum(axis=1))],
        ]
    )
    right = np.concatenate([logs.sum(axis=(0, 2)), logs.sum(axis=(0, 1)), logs[1:].sum(axis=(1, 2))])
    scales = np.exp(-np.linalg.lstsq(normal, right)[0])
    rows, columns, _ = np.split(scales, np.cumsum(M.shape))
    return rows, columns

"""The internal model of a robust regulator (Francis and Wonham; Davison)::

    eta' = Phi eta + Psi e

Each of the p errors drives its own controllable system, whose characteristic polynomial is the minimal polynomial
of S. Each is in real Jordan form, since a companion form would be ill-conditioned with many harmonics.
"""

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array
from orblocks.linalg.spectrum import Mode, jordan_chain


def internal_model(modes: list[Mode], p: int, rate: float) -> tuple[Array, Array]:
    """Return Phi (p d x p d) and Psi (p d x p), where d is the degree of the minimal polynomial.

    Args:
        modes: The modes of S to copy.
        p: The number of regulated outputs.
        rate: The size of the links of each Jordan chain, in 1/s.
    """
    blocks, entries = [np.zeros((0, 0))], [np.zeros((0, 1))]
    for mode in modes:
        if mode.value.imag >= 0:
            chain = jordan_chain(mode.value, mode.index, rate)
            blocks.append(chain)
            entries.append(np.eye(len(chain))[:, -1:])
    return np.kron(np.eye(p), block_diag(*blocks)), np.kron(np.eye(p), np.vstack(entries))

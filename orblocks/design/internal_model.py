"""p copies of the minimal polynomial of S (Francis and Wonham; Davison)."""

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array
from orblocks.linalg.spectrum import Mode, jordan_chain


def internal_model(modes: list[Mode], p: int, rate: float) -> tuple[Array, Array]:
    """(Phi, Psi) of eta' = Phi eta + Psi e: one copy for each output, in real Jordan form.

    A companion form would be ill-conditioned with many harmonics. The links of each Jordan chain
    have the size `rate`.
    """
    blocks, entries = [np.zeros((0, 0))], [np.zeros((0, 1))]
    for mode in modes:
        if mode.value.imag >= 0:
            chain = jordan_chain(mode.value, mode.index, rate)
            blocks.append(chain)
            entries.append(np.eye(len(chain))[:, -1:])
    return np.kron(np.eye(p), block_diag(*blocks)), np.kron(np.eye(p), np.vstack(entries))

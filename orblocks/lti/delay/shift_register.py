"""The delay of a discrete-time signal by whole samples. It is exact."""

from dataclasses import dataclass

import numpy as np

from orblocks.hints import Array
from orblocks.lti.delay.pade import PadeDelay


@dataclass(frozen=True)
class ShiftRegister(PadeDelay):
    """It takes the place of a Padé approximant. Its `order` and its `time` are both the number of samples."""

    def matrices(self) -> tuple[Array, Array]:
        """The matrices (A, b) of z[k + 1] = A z[k] + b v[k], in which z[0] is v delayed."""
        return np.eye(self.order, k=1), np.eye(self.order)[-1]

"""An unstable plant with three inputs for two outputs, under three harmonics and a constant.

S. Galeani, A. Serrani, G. Varano and L. Zaccarian, "On input allocation-based regulation for linear
over-actuated systems", Automatica, 2015, section 5.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from orblocks.design.allocation.design import design_allocation
from orblocks.design.classical.feedforward import design_feedforward
from orblocks.design.result import Design
from orblocks.models.example import Example
from orblocks.problem import Problem


def problem() -> Problem:
    """The paper's plant and signals, whose period is 1 s."""
    return Problem(
        A=[
            [0.7, -0.8, -0.7, -0.8, 0.3],
            [0.9, -0.5, 1.0, -0.2, -1.0],
            [-0.8, 0.1, 1.0, 0.9, 0.7],
            [0.9, 1.0, 0.0, 0.6, 0.9],
            [0.3, 1.0, 0.6, 1.0, 0.4],
        ],
        B=[[0.5, 0.4, 0.7], [0.5, -1.0, 0.4], [-0.2, -0.5, -0.4], [0.3, -1.0, 0.9], [-0.7, -0.8, -1.0]],
        C=[[-0.1, 0.6, -0.7, -0.1, 0.4], [-0.2, 0.6, 0.0, 0.3, 0.5]],
        S=block_diag(0, *(2 * np.pi * k * np.array([[0, 1], [-1, 0]]) for k in (1, 2, 3))),
        P=[
            [-0.5, 0.0, 0.5, 1.0, 0.7, -0.3, -0.3],
            [0.4, 1.0, -0.5, 0.1, -0.5, -0.6, 0.7],
            [0.3, -0.3, 0.0, -0.8, 0.7, -0.5, 0.2],
            [-0.7, 0.2, 0.4, -0.7, -0.5, 0.2, 0.1],
            [-0.8, -0.6, 0.8, -0.5, 0.9, -0.1, 0.9],
        ],
        Q=[[-0.4, 0.5, 0.1, -0.9, 0.6, -0.8, -0.1], [0.5, -0.3, -0.9, 0.1, 0.9, 0.1, -1.0]],
        w0=[2, 1, 0, 1, 0, 1, 0],
    )


def example() -> Example:
    """The least-norm input beside the best constant theta, and a schedule of ten pieces."""
    nominal = problem()
    designs: dict[str, Callable[[], Design]] = {
        "least norm": partial(design_feedforward, nominal),
        "constant theta": partial(design_allocation, nominal),
        "10 pieces": partial(design_allocation, nominal, 10, bound=100),
    }
    return Example(nominal, designs, T=10.0, dt=0.001)

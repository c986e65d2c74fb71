"""A point mass that is to move on a circle.

J. Lunze, "Linear Output Regulation - A Summary", 2021, section 6.
"""

from functools import partial

import numpy as np

from orblocks.design.classical.feedforward import design_feedforward
from orblocks.design.classical.observer import design_observer_regulator
from orblocks.design.classical.robust import design_robust_regulator
from orblocks.design.tuning.regulator import design_regulator
from orblocks.models.example import Example
from orblocks.problem import Problem

K = np.array([[1.9561, 9.0349, -0.5597, -1.2167], [-0.5600, -1.2175, 1.6939, 8.4651]])

PRINTED_G = np.array(
    [
        [-1.8409, -3.9952],
        [5.3103, -1.1427],
        [2.4799, -4.7804],
        [-0.2947, -2.2310],
        [6.4637, 2.8364],
        [2.9083, 0.4202],
    ]
)
# The report lists the rows of w first, and with the sign that makes its own observer (52) unstable.
G = -np.roll(PRINTED_G, -2, axis=0)


def problem(mass_x: float = 10.0, mass_y: float = 10.0) -> Problem:
    """The circle has radius 1 m and turns at 1 rad/s. As in the report, e is the reference minus the position.

    Args:
        mass_x: The mass, in kg, that the force along x acts on.
        mass_y: The same along y.
    """
    return Problem(
        A=[[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]],
        B=[[0, 0], [1 / mass_x, 0], [0, 0], [0, 1 / mass_y]],
        C=[[-1, 0, 0, 0], [0, 0, -1, 0]],
        Q=np.eye(2),
        S=[[0, -1], [1, 0]],
        x0=np.array([1, 0, -1, 0]) / np.sqrt(2),
        w0=[1, 0],
        input_names=["x force [N]", "y force [N]"],
        output_names=["-x [m]", "-y [m]"],  # C x is minus the position; figures turn such a name round
    )


def example() -> Example:
    """`design_regulator`, the report's two regulators and the robust one, on the model and with other masses."""
    nominal = problem()
    return Example(
        nominal,
        {
            "auto": partial(design_regulator, nominal),
            "feedforward": partial(design_feedforward, nominal, K=K),
            "observer": partial(design_observer_regulator, nominal, K=K, G=G),
            "robust": partial(design_robust_regulator, nominal),
        },
        T=60.0,
        dt=0.01,
        changed={"both masses 13 kg": problem(13, 13), "x mass 13 kg": problem(13, 10)},
    )

"""A mass on a spring, behind a first-order actuator and under a constant force.

T. Ludeke and T. Iwasaki, "Linear Optimal Regulation to Zero Dynamics", IEEE Transactions on Automatic
Control, 2024, section V.
"""

from functools import partial
from typing import Any

from orblocks.design.classical.robust import design_robust_regulator
from orblocks.design.h2.pattern import design_pattern
from orblocks.design.h2.regulator import design_h2_regulator
from orblocks.design.h2.zero_dynamics import ZeroDynamicsDesign
from orblocks.models.example import Example
from orblocks.problem import Problem

ALPHA, BETA = 2.0, 5.0
CASES = ((0, None), (1, None), (2, None), (1, 1.0), (1, 2.0))
"""The pairs (rho, omega) of Fig. 1."""


def problem(rho: float = 0.0) -> Problem:
    """The position is measured, and is to settle at rho times the force. An impulse has just set the force."""
    return Problem(
        A=[[0, 1, 0], [-4, 0, 1], [0, 0, -1]],
        B=[0, 0, 1],
        P=[0, 1, 0],
        C=[1, 0, 0],
        Q=-rho,
        Cm=[1, 0, 0],
        S=0,
        w0=ALPHA,
        input_names=["force command"],
        output_names=["position"],
    )


def design(rho: float = 0.0, omega: float | None = None) -> ZeroDynamicsDesign:
    """Regulation or, given omega, an oscillation about the same position."""
    noise: dict[str, Any] = {"process_noise": 0, "exosystem_noise": ALPHA, "sensor_noise": 1}
    if omega is None:
        return design_h2_regulator(problem(rho), Cz=[BETA, 0, 0], Ru=1, **noise)
    return design_pattern(problem(rho), frequency=omega, weight=BETA, **noise)


def example() -> Example:
    nominal = problem()
    changed = {"spring 20 % stiffer": nominal.replace(A=[[0, 1, 0], [-4.8, 0, 1], [0, 0, -1]])}
    return Example(nominal, {"h2": design, "robust": partial(design_robust_regulator, nominal)}, 30.0, 0.01, changed)

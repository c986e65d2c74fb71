"""A mass on a spring, behind a first-order actuator and under a constant force.

T. Ludeke and T. Iwasaki, "Linear Optimal Regulation to Zero Dynamics", IEEE Transactions on Automatic
Control, 2024, section V.
"""

from functools import partial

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
    """The position is measured, and is to settle at rho times the force. An impulse has just set the force.

    Args:
        rho: The position for each unit of force.
    """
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
    """Regulation or, given omega, an oscillation about the same position.

    Args:
        rho: The position for each unit of force.
        omega: The frequency of the oscillation, in rad/s.
    """
    if omega is None:
        method = partial(design_h2_regulator, Cz=[BETA, 0, 0], Ru=1)
    else:
        method = partial(design_pattern, frequency=omega, weight=BETA)
    return method(problem(rho), process_noise=0, exosystem_noise=ALPHA, sensor_noise=1)


def example() -> Example:
    """The H2 regulator beside the robust one, on the model and with a stiffer spring."""
    nominal = problem()
    changed = {"spring 20 % stiffer": nominal.replace(A=[[0, 1, 0], [-4.8, 0, 1], [0, 0, -1]])}
    return Example(nominal, {"h2": design, "robust": partial(design_robust_regulator, nominal)}, 30.0, 0.01, changed)

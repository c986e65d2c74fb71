"""A cart moves by 0.5 m and keeps its pole upright: designed on the linearisation, and run on the true plant."""

import numpy as np
from numpy.typing import NDArray

import orblocks as orb

CART, BOB, LENGTH, GRAVITY = 1.0, 0.2, 0.5, 9.81


def rates(x: NDArray[np.float64], u: NDArray[np.float64]) -> list[float]:
    _, speed, angle, turn = x
    sine, cosine = np.sin(angle), np.cos(angle)
    acceleration = (u[0] + BOB * sine * (LENGTH * turn**2 - GRAVITY * cosine)) / (CART + BOB * sine**2)
    return [speed, acceleration, turn, (GRAVITY * sine - acceleration * cosine) / LENGTH]


plant = orb.NonlinearPlant(rates, lambda x: x[0], x=np.zeros(4), u=0)
# The cart's position is regulated, and both it and the pole's angle are measured.
problem = orb.Problem.tracking(plant, reference=0.5, Cm=np.eye(4)[[0, 2]], limits=10)
design = orb.design_regulator(problem, settling_time=5, overshoot=0.05)
print(design)
study = orb.compare({"both sensors": design}, {"linear": problem, "true": plant}, T=15)
print(study)

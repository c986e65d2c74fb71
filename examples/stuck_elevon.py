"""An aircraft rolls while an elevon sticks. Clipping loses the manoeuvre; online allocation flies it.

The ADMIRE model at Mach 0.22 and 20 m (report FOI-R--1624--SE), from the companion files of Durham, Bordignon
and Beck, "Aircraft Control Allocation", rounded to four decimals.
"""

import warnings

import numpy as np

import orblocks as orb

A = [  # angle of attack, sideslip, and the rates of roll, pitch and yaw
    [-0.7311, 0.0113, 0, 0.9698, 0],
    [0, -0.1702, 0.1615, 0, -0.9739],
    [0, -13.0346, -1.3769, 0, 0.6423],
    [3.9620, -0.0046, 0, -0.7130, 0],
    [0, 0.6218, -0.1040, 0, -0.3040],
]
B = np.array(
    [
        [0.0018, 0.0018, -0.0495, -0.0786, -0.0786, -0.0495, 0.0004],
        [-0.0070, 0.0070, 0.0034, 0.0137, -0.0137, -0.0034, 0.0403],
        [0.7073, -0.7073, -3.4956, -3.0013, 3.0013, 3.4956, 2.1103],
        [1.1204, 1.1204, -0.7919, -1.2614, -1.2614, -0.7919, 0.0035],
        [-0.3309, 0.3309, -0.1507, -0.3088, 0.3088, 0.1507, -1.2680],
    ]
)
SURFACES = ["right canard", "left canard", "right outer", "right inner", "left inner", "left outer", "rudder"]

problem = orb.Problem.tracking(
    (A, B, np.eye(5)[:3]),
    reference=[0.15, 0, orb.constant(1.5).starting(3)],
    limits=np.radians([25, 25, 30, 30, 30, 30, 30]),
    input_names=SURFACES,
    output_names=["angle of attack [rad]", "sideslip [rad]", "roll rate [rad/s]"],
)
law, stuck = orb.design_allocation(problem), {"right outer": (4.0, np.radians(25))}
with warnings.catch_warnings(action="ignore", category=orb.DesignWarning):  # it foretells what the table shows
    clipped = law.reallocated(np.eye(7), stuck)  # each surface is its own effect, so none stands in for another
designs = {"healthy": law, "clipped": clipped, "reallocated": law.reallocated(B[2:], stuck)}  # by the three moments
study = orb.compare(designs, T=12)
print(study)

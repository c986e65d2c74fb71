"""A few published plants, typed in so that a plain clone has evidence on them. Each is (A, B, C).

CTDSX is Kressner, Mehrmann and Penzl, SLICOT Working Note 1998-9. CTMS is the University of Michigan's Control
Tutorials for MATLAB and Simulink.
"""

import numpy as np

import orblocks as orb


def ammonia_reactor():
    """Patnaik et al., 1980, as CTDSX example 1.5."""
    A = [
        [-4.019, 5.12, 0, 0, -2.082, 0, 0, 0, 0.87],
        [-0.346, 0.986, 0, 0, -2.34, 0, 0, 0, 0.97],
        [-7.909, 15.407, -4.069, 0, -6.45, 0, 0, 0, 2.68],
        [-21.816, 35.606, -0.339, -3.87, -17.8, 0, 0, 0, 7.39],
        [-60.196, 98.188, -7.907, 0.34, -53.008, 0, 0, 0, 20.4],
        [0, 0, 0, 0, 94, -147.2, 0, 53.2, 0],
        [0, 0, 0, 0, 0, 94, -147.2, 0, 0],
        [0, 0, 0, 0, 0, 12.8, 0, -31.6, 0],
        [0, 0, 0, 0, 12.8, 0, 0, 18.8, -31.6],
    ]
    B = np.zeros((9, 3))
    B[:5, 0] = 0.01, 0.003, 0.009, 0.024, 0.068
    B[:5, 1] = -0.011, -0.021, -0.059, -0.162, -0.445
    B[0, 2] = -0.151
    return A, B, np.eye(9)


def underwater_servo():
    """Davison (ed.), IFAC Benchmark Problems for Control System Design, 1990, as CTDSX example 1.10."""
    A = [
        [0, 85, 0, 0, 0, 0, 0, 0],
        [-85, -120, -4100, 0, 0, 0, 0, 0],
        [33, 0, -33, 0, -700, 0, 0, 0],
        [0, 0, 0, 0, 1400, 0, 0, 0],
        [0, 0, 1600, -450, -110, 0, 0, 0],
        [0, 0, 0, 81, 0, -1, 0, -900],
        [0, 0, 0, 0, 0, 0, 0, 110],
        [0, 0, 0, 0, 0, 12, -1.1, -22],
    ]
    B = np.zeros((8, 2))
    B[1] = 4.6, 99000
    return A, B, np.eye(8)[[6]]


def lynx_westland_hover():
    """Skogestad and Postlethwaite, Multivariable Feedback Control, 2nd edition, 2005, rounded to four decimals."""
    A = [
        [0, 0, 0, 0.9986, 0.0534, 0, 0, 0],
        [0, 0, 1, -0.0032, 0.0595, 0, 0, 0],
        [0, 0, -11.5705, -2.5446, -0.0636, 0.1068, -0.0949, 0.0071],
        [0, 0, 0.4394, -1.9982, 0, 0.0167, 0.0185, -0.0012],
        [0, 0, -2.0409, -0.459, -0.735, 0.0193, -0.0046, 0.0021],
        [-32.1036, 0, -0.5034, 2.2979, 0, -0.0212, -0.0212, 0.0158],
        [0.1022, 32.0578, -2.3472, -0.5036, 0.8349, 0.0212, -0.0379, 0.0004],
        [-1.911, 1.7138, -0.004, -0.0574, 0, 0.014, -0.0009, -0.2905],
    ]
    B = [
        [0, 0, 0, 0],
        [0, 0, 0, 0],
        [0.1243, 0.0828, -2.7525, -0.0179],
        [-0.0364, 0.4751, 0.0143, 0],
        [0.3045, 0.015, -0.4965, -0.2067],
        [0.2877, -0.5445, -0.0164, 0],
        [-0.0191, 0.0164, -0.5445, 0.2348],
        [-4.8206, -0.0004, 0, 0],
    ]
    C = np.eye(8)[[7, 0, 1, 4, 2, 3]]  # These are the climb rate, pitch, roll, the heading's rate, p and q.
    C[0, 5:] = 0.0595, 0.0533, -0.9968
    C[3, 3] = -0.0535
    return A, B, C


def quadruple_tank():
    """Johansson, IEEE Transactions on Control Systems Technology 8, 2000, in its minimum-phase setting."""
    areas, time_constants = np.array([28, 32, 28, 32]), np.array([62, 90, 23, 30])
    pumps, valves = np.array([3.33, 3.35]), (0.7, 0.6)
    A = (np.eye(4, k=2) - np.eye(4)) / time_constants
    fractions = np.array([[valves[0], 0], [0, valves[1]], [0, 1 - valves[1]], [1 - valves[0], 0]])
    return A, fractions * pumps / areas[:, None], 0.5 * np.eye(2, 4)


def motor_position():
    """CTMS. In SI units, its poles are 0, -59 and -1.45e6."""
    J, b, K, R, L = 3.2284e-6, 3.5077e-6, 0.0274, 4, 2.75e-6
    return [[0, 1, 0], [0, -b / J, K / J], [0, -K / L, -R / L]], [[0], [0], [1 / L]], [[1, 0, 0]]


def aircraft_pitch():
    """CTMS."""
    return [[-0.313, 56.7, 0], [-0.0139, -0.426, 0], [0, 56.7, 0]], [[0.232], [0.0203], [0]], [[0, 0, 1]]


def inverted_pendulum():
    """CTMS. The output is the position of the cart."""
    cart, mass, friction, inertia, length, g = 0.5, 0.2, 0.1, 0.006, 0.3, 9.8
    coupling = mass * length
    # These are the accelerations of the cart and of the angle, for a unit force and for a unit torque.
    force, torque = np.linalg.inv([[cart + mass, -coupling], [-coupling, inertia + coupling * length]]).T
    A, B = np.diag([1.0, 0, 1], k=1), np.zeros((4, 1))
    A[1::2, 1], A[1::2, 2], B[1::2, 0] = -friction * force, coupling * g * torque, force
    return A, B, np.eye(1, 4)


def ball_and_beam():
    """CTMS. It is a chain of four integrators."""
    return np.diag([1, 7, 1], k=1), np.eye(4)[:, [3]], np.eye(1, 4)


def rate_limited_aircraft():
    """A problem: ADMIRE at Mach 0.22 (report FOI-R--1624--SE), with actuator lags of 50 ms, in a rolling pull-up."""
    A = [
        [-0.7311, 0.0113, 0, 0.9698, 0],
        [0, -0.1702, 0.1615, 0, -0.9739],
        [0, -13.0346, -1.3769, 0, 0.6423],
        [3.962, -0.0046, 0, -0.713, 0],
        [0, 0.6218, -0.104, 0, -0.304],
    ]
    B = [
        [0.0018, 0.0018, -0.0495, -0.0786, -0.0786, -0.0495, 0.0004],
        [-0.007, 0.007, 0.0034, 0.0137, -0.0137, -0.0034, 0.0403],
        [0.7073, -0.7073, -3.4956, -3.0013, 3.0013, 3.4956, 2.1103],
        [1.1204, 1.1204, -0.7919, -1.2614, -1.2614, -0.7919, 0.0035],
        [-0.3309, 0.3309, -0.1507, -0.3088, 0.3088, 0.1507, -1.268],
    ]
    lags = np.block([[np.array(A), np.array(B)], [np.zeros((7, 5)), -20 * np.eye(7)]])
    roll = orb.constant(1.5).starting(3) + orb.constant(-1.5).starting(7)
    return orb.Problem.tracking(
        (lags, 20 * np.eye(12)[:, 5:], np.eye(12)[:3]),
        [0.15, 0, roll],
        Cm=np.eye(12)[:5],
        limits=orb.between(np.radians([-55] * 2 + [-30] * 5), np.radians([25] * 2 + [30] * 5)),
        rate_limits=np.radians([50] * 2 + [150] * 4 + [100]),
    )


def grid_inverter(grid=2e-3, hertz=50.0):
    """A problem: an inverter with an LCL filter is to feed 20 A into a distorted grid of this inductance."""
    L1, C, damping, L2, R, w = 2e-3, 20e-6, 4, 1e-3 + grid, 0.1, 2 * np.pi * hertz
    A = [[-(R + damping) / L1, -1 / L1, damping / L1], [1 / C, 0, -1 / C], [damping / L2, 1 / L2, -(R + damping) / L2]]
    voltage = orb.harmonics(w, {1: 325, 5: 13, 7: 10, 11: 6, 13: 5})
    return orb.Problem.tracking((A, [1 / L1, 0, 0], [0, 0, 1]), orb.sinusoid(w, 20), voltage, [0, 0, -1 / L2])


def positioning_stage(reference, mass=2.0, **more):
    """A problem: a mass with friction, and a mode at 300 Hz that is damped by 2 %."""
    w = 2 * np.pi * 300
    return orb.Problem.tracking(([w**2], np.polymul([mass, 20, 0], [1, 0.04 * w, w**2])), reference, **more)


PUBLISHED = {
    plant.__name__: plant for plant in (ammonia_reactor, underwater_servo, lynx_westland_hover, quadruple_tank)
}


def textbook():
    """Plants with a specification for a step. Those are from CTMS, but for the tank's, which is ours."""
    cases = {
        "motor position": (motor_position, {"settling_time": 0.04, "overshoot": 0.16}),
        "aircraft pitch": (aircraft_pitch, {"settling_time": 10, "overshoot": 0.1}),
        "inverted pendulum": (inverted_pendulum, {"settling_time": 5}),
        "ball and beam": (ball_and_beam, {"settling_time": 3}),
        "quadruple tank": (quadruple_tank, {"settling_time": 60}),
    }
    found = {
        name: dict(zip("ABC", plant(), strict=True), specification=specification)
        for name, (plant, specification) in cases.items()
    }
    found["inverted pendulum"]["Cm"] = np.eye(4)[[0, 2]]  # The sensors are on the cart and on the angle.
    return found

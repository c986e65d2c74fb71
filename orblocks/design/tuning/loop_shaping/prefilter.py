"""A filter on the reference, which takes the overshoot out of a loop without touching its margin.

The regulator is given e + share H r, where H has its zeros at the reference's modes. So it follows a reference that
starts gently, and that becomes the true one.
"""

import dataclasses

import numpy as np

from orblocks.design.tuning.loop_shaping.glover_mcfarlane import model_weight
from orblocks.laws.linear import Controller
from orblocks.linalg.spectrum import modes
from orblocks.linalg.subspaces import reachable
from orblocks.linalg.tolerances import STAIRCASE
from orblocks.lti.discretisation import zero_order_hold
from orblocks.lti.scaling import prescale
from orblocks.lti.statespace import StateSpace
from orblocks.problem import Problem


def reference_modes(problem: Problem) -> list[complex]:
    """The modes of S that show in r and do not decay: one of each conjugate pair, as often as each is repeated."""
    b = prescale(problem.S.T, problem.R.T)
    V = reachable(b.A, b.B, STAIRCASE * b.size)
    shown, own = modes(V.T @ b.A @ V) if V.size else [], np.array([mode.value for mode in modes(problem.S)])
    exact = [own[np.abs(own - mode.value).argmin()] for mode in shown for _ in range(mode.index)]
    return [complex(s) for s in exact if s.real >= 0 and s.imag >= 0]


def with_prefilter(controller: Controller, values: list[complex], rate: float, share: float) -> Controller:
    """The controller with the further input r. The filter's error dies out at `rate`, and its states come last."""
    p, dt = controller.widths[0], controller.dt
    A, B, C, D = model_weight(values, [(rate + 2 * s.real) * np.eye(p) for s in values], p)
    # A - B C is the weight's inverse. On a clock, the zeros are at exp(s dt) whatever the gain C is.
    if dt is not None:
        A, B, C, D = zero_order_hold(StateSpace(A, B, C, D), dt)
    H = StateSpace(A - B @ C, B, -share * C, share * D)
    K = StateSpace(controller.A, controller.B, controller.C, controller.D)
    into_A, into_u = K.B[:, :p], K.D[:, :p]
    return dataclasses.replace(
        controller,
        A=np.block([[K.A, into_A @ H.C], [np.zeros((len(H.A), len(K.A))), H.A]]),
        B=np.block([[K.B, into_A @ H.D], [np.zeros((len(H.A), K.B.shape[1])), H.B]]),
        C=np.hstack([K.C, into_u @ H.C]),
        D=np.hstack([K.D, into_u @ H.D]),
        inputs=(*controller.inputs, "r"),
        widths=(*controller.widths, p),
    )

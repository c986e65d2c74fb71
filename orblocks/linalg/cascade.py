"""The balanced transpose of a plant together with the signals that drive it."""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.rounding import without_dust
from orblocks.linalg.scaling import Balanced, balance
from orblocks.linalg.similarity import balance_exosystem
from orblocks.linalg.spectrum import coupled_groups


def joint_dual(plant: Balanced, A: Array, B: Array, C: Array) -> Balanced:
    """The balanced (A', C', B') of the joint state (x, w), given the balanced plant on x alone.

    The units of w are arbitrary, so a signal whose effect looks like rounding is scaled up before that is judged.
    """
    n = len(plant.A)
    S, w = balance_exosystem(A[n:, n:])
    sensors = np.linalg.norm(C[:, :n] * plant.x, axis=1, keepdims=True) / plant.size
    shown = np.divide(C[:, n:], sensors, out=np.zeros(C[:, n:].shape), where=sensors > 0)
    effects = np.abs(without_dust(np.vstack([A[:n, n:] / plant.x[:, None], shown]) * w)).max(axis=0)
    for signal in coupled_groups(S != 0) if len(S) else []:
        w[signal] *= plant.size / (effects[signal].max() or plant.size)
    z = np.concatenate([plant.x, w])
    joint = A * z / z[:, None]
    joint[:n, :n], joint[n:, n:] = plant.A, np.where(S != 0, joint[n:, n:], 0.0)
    dual = balance(joint.T, (C * z).T, (B / z[:, None]).T)
    return Balanced(dual.A, dual.B, dual.C, dual.D, dual.x / z, dual.u, dual.y, dual.size)

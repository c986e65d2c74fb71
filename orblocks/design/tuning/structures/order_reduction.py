"""Lower a regulator's order, and keep its internal model whole."""

import dataclasses

import numpy as np

from orblocks.design.tuning.scaled_plant import ScaledPlant
from orblocks.design.tuning.structures.loop_shaping import Shaped
from orblocks.lti.balanced_truncation import balancing, gramians
from orblocks.lti.connection import PartitionedSystem, lft
from orblocks.lti.statespace import StateSpace


def by_importance(plant: ScaledPlant, shaped: Shaped) -> Shaped:
    """The same regulator, with the states after the internal model balanced in the closed loop: weightiest first.

    In the loop the Gramians exist whether or not the regulator is stable, and count what the margin counts.
    """
    G, K, k = plant.system.scaled(shaped.rows, shaped.columns), shaped.law, shaped.model
    (n, m), order = G.B.shape, len(K.A)
    around = PartitionedSystem(G.A, G.B, G.C, G.D, {"u": np.arange(m)}, {"v": np.arange(len(G.C))})
    loop = lft(around, K).between(("u", "v"), ("u", "v"))
    reached, shown = (W[n:, n:] for W in gramians(loop.A, loop.B, loop.C))
    # What the other states share with the internal model needs no state of its own.
    unit = np.sqrt(np.diag(reached)[:k])
    shared = reached[k:, :k] / unit @ np.linalg.pinv(reached[:k, :k] / np.outer(unit, unit), 1e-10) / unit
    _, V, W = balancing(reached[k:, k:] - shared @ reached[:k, k:], shown[k:, k:])
    into = np.block([[np.eye(k), np.zeros((k, order - k))], [-W @ shared, W]])
    back = np.block([[np.eye(k), np.zeros((k, len(W)))], [shared, V]])
    return dataclasses.replace(shaped, law=StateSpace(into @ K.A @ back, into @ K.B, K.C @ back, K.D))


def truncated(shaped: Shaped, order: int) -> Shaped:
    """Without the states past `order`. The response at high frequencies stays."""
    A, B, C, D = shaped.law
    return dataclasses.replace(shaped, law=StateSpace(A[:order, :order], B[:order], C[:, :order], D))


def residualised(shaped: Shaped, order: int) -> Shaped:
    """With the states past `order` at rest. The response at low frequencies stays, and feedthrough appears."""
    A, B, C, D = shaped.law
    rest = np.linalg.solve(A[order:, order:], np.hstack([A[order:, :order], B[order:]]))
    whole = np.block([[A[:order, :order], B[:order]], [C[:, :order], D]])
    whole -= np.vstack([A[:order, order:], C[:, order:]]) @ rest
    upper, lower = np.split(whole, [order])
    law = StateSpace(upper[:, :order], upper[:, order:], lower[:, :order], lower[:, order:])
    return dataclasses.replace(shaped, law=law)

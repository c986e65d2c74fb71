"""Starting points for the tuner: weigh the plant with the internal model, and stabilise that robustly.

For the weighted plant G = (A, B, C, D), with X and Z the solutions of its control and filter Riccati equations, no
controller tolerates a larger change of the normalised coprime factors than 1 / gamma, where

    gamma² = 1 + the spectral radius of X Z.

The controller for a slightly larger gamma is an observer with a state feedback. See McFarlane and Glover, "A Loop
Shaping Design Procedure Using H-infinity Synthesis", IEEE TAC 37, 1992.

Lower a regulator's order, and keep its internal model whole.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orblocks.design.tuning.scaled_plant import ScaledPlant
from orblocks.errors import DesignError
from orblocks.guard import attempt
from orblocks.hints import Array
from orblocks.linalg.balancing import balance_square
from orblocks.linalg.riccati import solve_riccati
from orblocks.linalg.spectrum import jordan_chain
from orblocks.lti.balanced_truncation import balancing, gramians
from orblocks.lti.statespace import PartitionedSystem, StateSpace, lft

_ROLL_OFF = 10.0  # times the crossover: costs 6° of phase there
_ASIDE = 0.25 * np.exp(0.3j)  # times the decay: where the plant's gain at a mode is read, so as to miss its poles
_MOST_BOOST = 10.0  # of a mode's strength where the plant is weak; more would move the crossover
_SLACK = 0.1  # how far gamma lies above its least value, which would need infinite gain
_NEAR = np.arange(-4.0, 3, 2)  # crossovers, in octaves from the plant's rate
_SHAPES = ((1.0, 0.35), (1.0, 0.1), (0.18, 0.35))  # (level, decay / crossover); the last is nearly integral alone
_LEAD = 32.0


@dataclass(frozen=True)
class Weights:
    """The loop gain that is aimed at."""

    crossover: float
    """The frequency near which the plant is scaled to the gain `level`."""
    level: float
    decay: float
    """The rate at which the error of each mode of S is to die out."""
    lead: float = 1.0
    """The ratio of pole to zero of a lead about the crossover."""


@dataclass(frozen=True)
class Shaped:
    """A regulator for `ScaledPlant.system` scaled by `rows` and `columns`; its first `model` states are the model."""

    law: StateSpace
    model: int
    rows: Array
    columns: Array
    crossover: float


def model_weight(values: list[complex], strengths: list[Array], p: int) -> StateSpace:
    """The product of (s - value + strength) / (s - value), with conjugates: p copies of the internal model.

    The factors stand in series. In parallel they would cancel each other where modes lie close together.
    """
    weight, unit = StateSpace.gain(np.eye(p)), np.eye(p)
    for s, strength in zip(values, strengths, strict=True):
        cell = jordan_chain(s, 1)
        C = np.hstack([strength @ strength / s.imag, 2 * strength]) if s.imag else strength
        weight = weight.series(StateSpace(np.kron(cell, unit), np.kron(np.eye(len(cell))[:, -1:], unit), C, unit))
    return weight


def _strengths(plant: ScaledPlant, values: Array, shape: Weights, rows: Array, columns: Array) -> list[Array]:
    """Each mode decays at about strength * g / sqrt(1 + g²), in a direction where the plant has the gain g."""
    p = plant.problem.p
    G = rows[:p, None] * plant.response(values + _ASIDE * shape.decay)[:, :p] * columns
    squares, directions = np.linalg.eigh((G @ G.conj().transpose(0, 2, 1)).real)
    boosts = np.sqrt(1 + 1 / np.maximum(squares, (min(shape.level, 1.0) / _MOST_BOOST) ** 2))
    gaps = np.abs(values[:, None] - np.concatenate([values, values.conj()]))
    room = np.where(gaps > 0, gaps, np.inf).min(axis=1, initial=np.inf) / 2  # or it would drown the next mode
    strengths = np.minimum(shape.decay * boosts, np.maximum(room, shape.decay)[:, None])
    strengths += 2 * np.maximum(values.real, 0.0)[:, None]  # a growing mode is mirrored
    return list(directions * strengths[:, None, :] @ directions.transpose(0, 2, 1))


def _input_weight(plant: ScaledPlant, shape: Weights) -> StateSpace:
    m, frequency = plant.problem.m, shape.crossover
    weight, unit = StateSpace.gain(np.eye(m)), np.eye(m)
    if shape.lead > 1:
        root = np.sqrt(shape.lead)
        weight = StateSpace(-frequency * root * unit, frequency * root * unit, (1 / root - root) * unit, root * unit)
    if plant.dt is None and plant.system.D.any():  # so that the loop gain falls, and no algebraic loop arises
        weight = weight.series(StateSpace(-_ROLL_OFF * frequency * unit, _ROLL_OFF * frequency * unit, unit, 0 * unit))
    return weight


def glover_mcfarlane(G: StateSpace, slack: float) -> StateSpace:
    """u = K y that tolerates nearly the largest change of the normalised coprime factors of G."""
    n, m = G.B.shape
    coupled = np.block([[np.abs(G.A), np.abs(G.B).sum(axis=1, keepdims=True)], [np.abs(G.C).sum(axis=0), 0.0]])
    if not np.isfinite(coupled).all():
        raise DesignError("the weighted plant overflows")
    d = balance_square(coupled)[1]
    d = d[:n] / d[n]
    A, B, C, D = G.A * d / d[:, None], G.B / d[:, None], G.C * d, G.D
    K, X = solve_riccati(A, B, C.T @ C, np.eye(m) + D.T @ D, C.T @ D)
    _, Z = solve_riccati(A.T, C.T, B @ B.T, np.eye(len(C)) + D @ D.T, B @ D.T)
    squared = (1 + slack) ** 2 * (1 + np.abs(np.linalg.eigvals(X @ Z)).max())
    gain = squared * np.linalg.solve((1 - squared) * np.eye(n) + Z @ X, Z @ C.T)
    return StateSpace(A - B @ K + gain @ (C - D @ K), gain, B.T @ X, -D.T)


def synthesise(plant: ScaledPlant, shape: Weights) -> Shaped:
    """The regulator of this shape."""
    p, reads = plant.problem.p, len(plant.system.C)
    rows, columns = plant.scales(shape.crossover)
    rows = rows * np.where(np.arange(reads) < p, shape.level, 1.0)
    values = np.array([plant.warped(mode) for mode in plant.model_modes], dtype=complex)
    model = model_weight(values.tolist(), _strengths(plant, values, shape, rows, columns), p)
    after, before = model.append(StateSpace.gain(np.eye(reads - p))), _input_weight(plant, shape)
    stabiliser = glover_mcfarlane(before.series(plant.system.scaled(rows, columns)).series(after), _SLACK)
    return Shaped(after.series(stabiliser).series(before), len(model.A), rows, columns, shape.crossover)


def in_own_units(plant: ScaledPlant, shaped: Shaped) -> StateSpace:
    """The regulator in the user's units. That of a sampled plant stays in the w-plane."""
    return shaped.law.scaled(shaped.columns * plant.units[1], shaped.rows / plant.units[0])


def loop_shapes(plant: ScaledPlant) -> Iterator[list[Shaped]]:
    """Groups of regulators: with crossovers near the plant's rate; then with a lead; then over all its poles."""
    speeds = np.log2(np.append(plant.speeds, plant.rate) / plant.rate)
    wide = np.arange(2 * np.floor(speeds.min() / 2) - 5, speeds.max() + 4, 2.0)
    degree = max(sum(2 if mode.imag else 1 for mode in plant.model_modes), 1)
    groups = [(_NEAR, _SHAPES, 1.0), (_NEAR + 1, _SHAPES[:2], _LEAD), (wide, _SHAPES[1:], 1.0)]
    for octaves, shapes, lead in groups:
        found = []
        for crossover in plant.rate * 2.0**octaves:
            for level, decay in shapes:
                # A shape may be so far off that its equations are singular.
                with attempt():
                    found.append(synthesise(plant, Weights(crossover, level, decay * crossover / degree, lead)))
        yield found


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

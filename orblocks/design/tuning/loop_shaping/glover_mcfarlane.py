"""From a shape to a controller: weigh the plant with the internal model, and stabilise that robustly.

McFarlane and Glover, "A Loop Shaping Design Procedure Using H-infinity Synthesis", IEEE TAC 37, 1992.
"""

from dataclasses import dataclass

import numpy as np

from orblocks.design.tuning.loop_shaping.scaled_plant import ScaledPlant
from orblocks.errors import DesignError
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.riccati import solve_riccati
from orblocks.linalg.similarity import balance_square
from orblocks.linalg.spectrum import jordan_chain
from orblocks.lti.discretisation import tustin
from orblocks.lti.statespace import StateSpace

_ROLL_OFF = 10.0  # times the crossover: costs 6° of phase there
_ASIDE = 0.25 * np.exp(0.3j)  # times the decay: where the plant's gain at a mode is read, so as to miss its poles
_MOST_BOOST = 10.0  # of a mode's strength where the plant is weak; more would move the crossover


@dataclass(frozen=True)
class Weights:
    """The loop gain that is aimed at."""

    crossover: float
    """The frequency near which the plant is scaled to the gain `level`."""
    level: float
    decay: float
    """The rate at which the error of each mode of S is to die out."""
    sensors: float = 1.0
    """The weight of y, against that of e."""
    lead: float = 1.0
    """The ratio of pole to zero of a lead about the crossover."""
    slack: float = 0.1
    """How far gamma lies above its least value, which would need infinite gain."""
    channels: tuple[float, ...] = ()
    """Further weights on each output, then on each input."""


@dataclass(frozen=True)
class Shaped:
    """A regulator for `WorkingPlant.system` scaled by `rows` and `columns`; its first `model` states are the model."""

    law: StateSpace
    model: int
    rows: Array
    columns: Array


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
    rows = rows * np.where(np.arange(reads) < p, shape.level, shape.sensors)
    if shape.channels:
        rows, columns = rows * shape.channels[:reads], columns * shape.channels[reads:]
    values = np.array([plant.warped(mode) for mode in plant.modes for _ in range(mode.index)], dtype=complex)
    model = model_weight(values.tolist(), _strengths(plant, values, shape, rows, columns), p)
    after, before = model.append(StateSpace.gain(np.eye(reads - p))), _input_weight(plant, shape)
    stabiliser = glover_mcfarlane(before.series(plant.system.scaled(rows, columns)).series(after), shape.slack)
    return Shaped(after.series(stabiliser).series(before), len(model.A), rows, columns)


def as_controller(plant: ScaledPlant, shaped: Shaped) -> Controller:
    """In the user's units, and on the user's clock."""
    law = shaped.law.scaled(shaped.columns * plant.units[1], shaped.rows / plant.units[0])
    if plant.dt is not None:
        k = shaped.model
        model = tustin(StateSpace(law.A[:k, :k], law.B[:k], law.C[:, :k], law.D), plant.dt)
        law = tustin(law, plant.dt)
        law.A[:k], law.B[:k] = np.pad(model.A, ((0, 0), (0, len(law.A) - k))), model.B  # free of the others' rounding
    p = plant.problem.p
    return Controller(
        law.A, law.B, law.C, law.D, plant.inputs, (p, law.B.shape[1] - p)[: len(plant.inputs)], plant.dt, plant.latency
    )

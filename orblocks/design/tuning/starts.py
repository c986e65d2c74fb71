"""Where the tuner starts a regulator or a PID, and how it gives a regulator more or fewer states.

Both start from loop shaping: the plant is weighted with the internal model, and that is stabilised robustly. A
regulator takes such a controller with its order reduced, and its internal model whole. A PID takes the gains that are
nearest to it, by least squares on the change of the sensitivity, which is linear in the gains.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from orblocks.design.tuning.scaled_plant import ScaledPlant
from orblocks.design.tuning.specification import Specification
from orblocks.design.tuning.structures import FixedOrder, Pid, Structure, pid_model
from orblocks.errors import DesignError, counted
from orblocks.guard import attempt
from orblocks.hints import Array
from orblocks.linalg.balancing import balance_square
from orblocks.linalg.riccati import solve_riccati
from orblocks.linalg.spectrum import jordan_chain
from orblocks.lti.frequency_response import Resolvent
from orblocks.lti.statespace import PartitionedSystem, StateSpace, lft
from orblocks.problem.model_reduction import balancing, gramians
from orblocks.remedies import keyword, method

_ROLL_OFF = 10.0  # times the crossover: costs 6° of phase there
_ASIDE = 0.25 * np.exp(0.3j)  # times the decay: where the plant's gain at a mode is read, so as to miss its poles
_MOST_BOOST = 10.0  # of a mode's strength where the plant is weak; more would move the crossover
_SLACK = 0.1  # how far gamma lies above its least value, which would need infinite gain
_NEAR = np.arange(-4.0, 3, 2)  # crossovers, in octaves from the plant's rate
_SHAPES = ((1.0, 0.35), (1.0, 0.1), (0.18, 0.35))  # (level, decay / crossover); the last is nearly integral alone
_LEAD = 32.0

MOST_MODEL = 200
"""States of the internal model. At this size a search takes minutes."""

_FIRST_STATES, _ADDED_STATES = 8, 6  # beside the internal model: the most of a start, and the most that are added
_FASTEST, _FASTEST_WITH_A_NOISE_GAIN = 20.0, 1000.0  # times the crossover: the bound on the controller's poles
_FILTER_TIME = 0.25  # over the crossover: the tf of a start
_FITTED = np.geomspace(1 / 30, 5, 40) * np.exp(1.5j)  # times the crossover; just off the axis, where poles may lie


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


def _strengths(values: Array, level: float, decay: float, G: Array) -> list[Array]:
    """The strength of each mode in `model_weight`. G (modes, p, m) is the scaled plant's response beside the modes.

    Each mode decays at about strength * g / sqrt(1 + g²), in a direction where the plant has the gain g.
    """
    squares, directions = np.linalg.eigh((G @ G.conj().transpose(0, 2, 1)).real)
    boosts = np.sqrt(1 + 1 / np.maximum(squares, (min(level, 1.0) / _MOST_BOOST) ** 2))
    gaps = np.abs(values[:, None] - np.concatenate([values, values.conj()]))
    room = np.where(gaps > 0, gaps, np.inf).min(axis=1, initial=np.inf) / 2  # or it would drown the next mode
    strengths = np.minimum(decay * boosts, np.maximum(room, decay)[:, None])
    strengths += 2 * np.maximum(values.real, 0.0)[:, None]  # a growing mode is mirrored
    return list(directions * strengths[:, None, :] @ directions.transpose(0, 2, 1))


def _input_weight(plant: ScaledPlant, frequency: float, lead: float) -> StateSpace:
    m = plant.problem.m
    weight, unit = StateSpace.gain(np.eye(m)), np.eye(m)
    if lead > 1:
        root = np.sqrt(lead)
        weight = StateSpace(-frequency * root * unit, frequency * root * unit, (1 / root - root) * unit, root * unit)
    if plant.dt is None and plant.system.D.any():  # so that the loop gain falls, and no algebraic loop arises
        weight = weight.series(StateSpace(-_ROLL_OFF * frequency * unit, _ROLL_OFF * frequency * unit, unit, 0 * unit))
    return weight


def glover_mcfarlane(G: StateSpace) -> StateSpace:
    """An observer-based u = K y that tolerates nearly the largest change of the normalised coprime factors of G.

    With X and Z the solutions of the control and filter Riccati equations, no controller tolerates a larger change than
    1 / gamma, where gamma² = 1 + the spectral radius of X Z. This one is for a slightly larger gamma. See McFarlane and
    Glover, "A Loop Shaping Design Procedure Using H-infinity Synthesis", IEEE TAC 37, 1992.
    """
    n, m = G.B.shape
    coupled = np.block([[np.abs(G.A), np.abs(G.B).sum(axis=1, keepdims=True)], [np.abs(G.C).sum(axis=0), 0.0]])
    if not np.isfinite(coupled).all():
        raise DesignError("the weighted plant overflows")
    d = balance_square(coupled)[1]
    d = d[:n] / d[n]
    A, B, C, D = G.A * d / d[:, None], G.B / d[:, None], G.C * d, G.D
    K, X = solve_riccati(A, B, C.T @ C, np.eye(m) + D.T @ D, C.T @ D)
    _, Z = solve_riccati(A.T, C.T, B @ B.T, np.eye(len(C)) + D @ D.T, B @ D.T)
    squared = (1 + _SLACK) ** 2 * (1 + np.abs(np.linalg.eigvals(X @ Z)).max())
    gain = squared * np.linalg.solve((1 - squared) * np.eye(n) + Z @ X, Z @ C.T)
    return StateSpace(A - B @ K + gain @ (C - D @ K), gain, B.T @ X, -D.T)


def synthesise(plant: ScaledPlant, crossover: float, level: float, decay: float, lead: float) -> Shaped:
    """The regulator for one shape of the loop gain.

    Args:
        plant: The nominal plant.
        crossover, level: The plant is scaled to the gain `level` near the frequency `crossover`.
        decay: The rate at which the error of each mode of S is to die out.
        lead: The ratio of pole to zero of a lead about the crossover.
    """
    p, reads = plant.problem.p, len(plant.system.C)
    rows, columns = plant.scales(crossover)
    rows = rows * np.where(np.arange(reads) < p, level, 1.0)
    values = np.array([plant.warped(mode) for mode in plant.model_modes], dtype=complex)
    at_modes = rows[:p, None] * plant.response(values + _ASIDE * decay)[:, :p] * columns
    model = model_weight(values.tolist(), _strengths(values, level, decay, at_modes), p)
    after, before = model.append(StateSpace.gain(np.eye(reads - p))), _input_weight(plant, crossover, lead)
    stabiliser = glover_mcfarlane(before.series(plant.system.scaled(rows, columns)).series(after))
    return Shaped(after.series(stabiliser).series(before), len(model.A), rows, columns, crossover)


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
                    found.append(synthesise(plant, crossover, level, decay * crossover / degree, lead))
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
    return replace(shaped, law=StateSpace(into @ K.A @ back, into @ K.B, K.C @ back, K.D))


def truncated(shaped: Shaped, order: int) -> Shaped:
    """Without the states past `order`. The response at high frequencies stays."""
    A, B, C, D = shaped.law
    return replace(shaped, law=StateSpace(A[:order, :order], B[:order], C[:, :order], D))


def residualised(shaped: Shaped, order: int) -> Shaped:
    """With the states past `order` at rest. The response at low frequencies stays, and feedthrough appears."""
    A, B, C, D = shaped.law
    rest = np.linalg.solve(A[order:, order:], np.hstack([A[order:, :order], B[order:]]))
    whole = np.block([[A[:order, :order], B[:order]], [C[:, :order], D]])
    whole -= np.vstack([A[:order, order:], C[:, order:]]) @ rest
    upper, lower = np.split(whole, [order])
    law = StateSpace(upper[:, :order], upper[:, order:], lower[:, :order], lower[:, order:])
    return replace(shaped, law=law)


class Regulators:
    """The family of `design_regulator`.

    Args:
        plant: The nominal plant.
        wanted: The specification.
    """

    def __init__(self, plant: ScaledPlant, wanted: Specification) -> None:
        self._plant, self._wanted, problem = plant, wanted, plant.problem
        degree = sum(2 if mode.imag else 1 for mode in plant.model_modes)
        self._model = problem.p * degree
        if self._model > MOST_MODEL:
            raise DesignError(
                f"the internal model has {self._model} states, and {method('design_regulator')} searches up to "
                f"{MOST_MODEL}; leave out the weakest harmonics, or use {method('design_robust_regulator')}"
            )
        if wanted.order is not None and wanted.order < self._model:
            raise DesignError(
                f"{keyword('order', wanted.order)} is too low: the internal model alone has "
                f"{counted(self._model, 'state')}, {degree} for each output; allow more, or regulate fewer signals"
            )
        self.reads = (*plant.inputs, "r") if wanted.overshoot is not None and problem.R.any() else plant.inputs
        # Without a bound on the noise, the controller's gain is made to fall at high frequency.
        asked = wanted.order is not None or wanted.noise_gain is not None
        self._feedthrough = wanted.dt is not None or (asked and not plant.system.D.any())
        self._first_order = self._model + max(_FIRST_STATES, 2 * problem.m)
        self._most_order = wanted.order or self._first_order + _ADDED_STATES
        self._shapes: dict[Structure, Shaped] = {}

    def starts(self) -> Iterator[list[Structure]]:
        for group in loop_shapes(self._plant):
            starts: list[Structure] = []
            for shaped in group:
                with contextlib.suppress(DesignError, np.linalg.LinAlgError):
                    shaped = by_importance(self._plant, shaped)
                    for start in self._of_order(shaped, min(self._first_order, self._most_order)):
                        self._shapes[start] = shaped
                        starts.append(start)
            yield starts

    def smaller(self, start: Structure) -> Iterator[Structure]:
        for order in range(self._model + 2, start.order):
            with contextlib.suppress(np.linalg.LinAlgError):
                yield from self._of_order(self._shapes[start], order)

    def _of_order(self, shaped: Shaped, order: int) -> Iterator[FixedOrder]:
        plant, p = self._plant, self._plant.problem.p
        widths = {"e": p, "y": len(plant.system.C) - p, "r": p}
        fastest = _fastest(self._wanted, max(shaped.crossover, plant.rate))
        for reduced in (truncated, residualised) if self._feedthrough and order < len(shaped.law.A) else (truncated,):
            law, signals = in_own_units(plant, reduced(shaped, order)), {name: widths[name] for name in self.reads}
            start = FixedOrder.of(law, shaped.model, signals, plant.input_scales, self._feedthrough, fastest)
            if np.isfinite(start.theta).all() and start.theta.size:
                yield start

    def larger(self, structure: Structure, poles: Array) -> Structure | None:
        assert isinstance(structure, FixedOrder)
        room = self._most_order - structure.order
        if room <= 0:
            return None
        speed = min(2 * float(np.median(np.abs(poles))), structure.fastest / 2)
        return structure.grown(speed, min(room, 2), self._plant.sensor_scales, self._plant.input_scales)


class Pids:
    """The family of `design_pid`.

    Args:
        plant: The nominal plant, with e as its only sensor.
        wanted: The specification.
        derivative: Whether there is a derivative term.
        pattern: An m x p mask of the gains that may differ from zero.
    """

    reads: tuple[str, ...] = ("e", "r")

    def __init__(self, plant: ScaledPlant, wanted: Specification, derivative: bool, pattern: Array) -> None:
        self._plant, self._wanted, self._derivative, self._pattern = plant, wanted, derivative, pattern

    def starts(self) -> Iterator[list[Structure]]:
        """In a single loop, and in decentralised ones, the three gains are first held to one sign."""
        single_loops = self._pattern.sum(axis=0).max() == 1
        for number, group in enumerate(loop_shapes(self._plant)):
            fitted = [self._fitted(shaped) for shaped in group]
            if single_loops and number == 0:
                yield [_of_one_sign(pid) for pid in fitted]
            yield list(fitted)

    def smaller(self, start: Structure) -> Iterator[Structure]:
        return iter(())

    def larger(self, structure: Structure, poles: Array) -> Structure | None:
        return None

    def _fitted(self, shaped: Shaped) -> Pid:
        plant, (m, p), dt = self._plant, self._pattern.shape, self._wanted.dt
        values = [plant.warped(mode) for mode in plant.model_modes if mode]
        Phi, Psi = pid_model(0 in plant.model_modes, values, p)
        # At dt / 2 the filter is a backward difference. A faster one would ring.
        least = dt / 2 if dt else 1 / _fastest(self._wanted, max(shaped.crossover, plant.rate))
        tf = max(_FILTER_TIME / shaped.crossover, least)
        s = np.append(shaped.crossover * _FITTED, np.array(values) + 0.02 * shaped.crossover)
        G = plant.response(s) * plant.units[0][:, None] / plant.units[1]
        law = in_own_units(plant, shaped)
        K = Resolvent(law.A)(law.C, law.B, s) + law.D
        Si = np.linalg.inv(np.eye(m) - K @ G)
        # The terms as functions of s. Each is weighted like K in Si dK G, the relative change of the loop.
        model = Resolvent(Phi[::p, ::p])(np.eye(len(Phi) // p), Psi[::p, :1], s)[:, :, 0]
        terms = np.column_stack([np.ones(len(s)), model, *[tf * s / (tf * s + 1)] * self._derivative])
        X, Y = Si / plant.input_scales[:, None], G * plant.input_scales
        columns = np.einsum("ft,fai,fjb->fabtij", -terms, X, Y)[..., self._pattern].reshape(len(s) * m * m, -1)
        sizes = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny
        target = (X @ K @ Y).ravel()
        gains = np.linalg.lstsq(np.vstack([columns.real, columns.imag]) / sizes, np.append(target.real, target.imag))[0]
        return Pid(
            Phi=Phi,
            Psi=Psi,
            inputs=self.reads,
            widths=(p, p),
            theta=np.concatenate([gains / sizes, [np.log(tf)] * self._derivative, [1.0]]),
            pattern=self._pattern,
            derivative=self._derivative,
            filter_times=(least, 100 * max(tf, 1 / plant.rate)),
            signs=np.zeros(self._pattern.sum()),
        )


def _of_one_sign(pid: Pid) -> Pid:
    """The PID whose kp and kd have the sign of its integral gain, or else of kp, and keep it."""
    gains = pid.theta[: pid.terms * len(pid.signs)].reshape(pid.terms, -1).copy()
    signs = np.sign(gains[0 if pid.Phi[0].any() else 1])
    for term in (0, -1) if pid.derivative else (0,):
        gains[term] *= np.where(gains[term] * signs < 0, -0.1, 1.0)
    return replace(pid, theta=np.append(gains, pid.theta[gains.size :]), signs=signs)


def _fastest(wanted: Specification, crossover: float) -> float:
    """The bound on the controller's poles. In the w-plane, one past 2 / dt alternates in sign from sample to sample."""
    fastest = crossover * (_FASTEST if wanted.noise_gain is None else _FASTEST_WITH_A_NOISE_GAIN)
    return fastest if wanted.dt is None else min(fastest, 4 / wanted.dt)

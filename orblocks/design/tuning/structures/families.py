"""Where the tuner starts a regulator or a PID, and how it gives a regulator more or fewer states.

Both start from loop shaping. A regulator takes such a controller with its order reduced. A PID takes the gains that
are nearest to it, by least squares on the change of the sensitivity, which is linear in the gains.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orblocks.design.tuning.scaled_plant import ScaledPlant
from orblocks.design.tuning.specification import Specification
from orblocks.design.tuning.structures.fixed_order import FixedOrder
from orblocks.design.tuning.structures.loop_shaping import (
    Shaped,
    by_importance,
    in_own_units,
    loop_shapes,
    residualised,
    truncated,
)
from orblocks.design.tuning.structures.pid import Pid, pid_model
from orblocks.design.tuning.structures.structure import Structure
from orblocks.errors import DesignError, counted
from orblocks.hints import Array
from orblocks.lti.frequency_response import Resolvent
from orblocks.remedies import keyword, method

MOST_MODEL = 200
"""States of the internal model. At this size a search takes minutes."""

_FIRST_STATES, _ADDED_STATES = 8, 6  # beside the internal model: the most of a start, and the most that are added
_FASTEST, _FASTEST_WITH_A_NOISE_GAIN = 20.0, 1000.0  # times the crossover: the bound on the controller's poles
_FILTER_TIME = 0.25  # over the crossover: the tf of a start
_FITTED = np.geomspace(1 / 30, 5, 40) * np.exp(1.5j)  # times the crossover; just off the axis, where poles may lie


class Regulators:
    """The family of `design_regulator`.

    Args:
        plant: The nominal plant.
        wanted: The specification.
    """

    def __init__(self, plant: ScaledPlant, wanted: Specification) -> None:
        self._plant, self._wanted, problem = plant, wanted, plant.problem
        self.modes = plant.model_modes
        degree = sum(2 if mode.imag else 1 for mode in self.modes)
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
        self.modes = plant.model_modes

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
        values = [plant.warped(mode) for mode in self.modes if mode]
        Phi, Psi = pid_model(0 in self.modes, values, p)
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

"""The stabiliser of an allocation. By default: of a few optimal gains of one speed, the one that spares the inputs.

A friend of R* hides every change of theta from e, but must do so with whatever direct effect the inputs have on e.
Where that is weak, as between nearly parallel inputs, its gain is huge. So each gain is judged by the peak of the
input that it really asks for, and a friend is insisted on only where the steady state jumps.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orblocks.analysis.margins import disk_margin
from orblocks.arrays import as_weight
from orblocks.design.bandwidth import TargetBandwidth
from orblocks.design.gains import feedback_gain, given
from orblocks.design.geometry import friend_gain, is_friend, structure
from orblocks.errors import DesignError
from orblocks.hints import Array, MatrixLike, PolesLike
from orblocks.laws.linear import Controller
from orblocks.linalg.riccati import solve_lqr
from orblocks.linalg.subspaces import Nulling
from orblocks.lti.scaling import ScaledSystem
from orblocks.problem import Problem

_FRIENDSHIP = 3.0  # where no limits are stated, a friend of R* is worth up to this many times the others' peak
_LEAST_MARGIN = 0.1  # a friend with less rests on inputs that cancel each other, and would draw a warning
_EFFORTS = (4.0, 16.0, 64.0, 256.0)  # factors on the inputs' weight; the last slows an integrator 16 times


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """The user's tuning; the inputs' ranges, where they are stated; and the pace of the default weights."""

    problem: Problem
    widths: Array | None
    K: MatrixLike | None
    poles: PolesLike | None
    Qx: MatrixLike | None
    Ru: MatrixLike | None
    pace: TargetBandwidth

    def gain(self, peak_of: Callable[[Array], float], *, jumps: bool, timed: bool, room: bool) -> Array:
        """`peak_of` judges a gain. If `timed`, the speed is the user's. `room`: the steady state fits the limits."""
        problem, plant = self.problem, self.pace.system
        if given(self.K, self.poles, self.Qx, self.Ru):
            K = feedback_gain(plant, self.K, self.poles, self.Qx, self.Ru, self.pace.state_weight)
            if jumps and not is_friend(plant, structure(plant), K):
                raise DesignError(
                    "with continuous=False the stabiliser must be a friend of R*, or every jump would show in e; "
                    "leave out K, poles, Qx and Ru, or keep continuous=True"
                )
            return K
        systems = [plant] if self.widths is None else [plant, _in_units(plant, self.widths)]

        def friend() -> tuple[float, Array]:
            nulling = structure(plant)
            return _least([partial(self._friend, each, nulling) for each in systems], peak_of)

        def optimal(effort: float) -> tuple[float, Array]:
            return _least([partial(self._optimal, each, effort) for each in systems], peak_of)

        if jumps or timed:  # one kind of gain, so that the settling time follows the pace
            return (friend() if jumps else optimal(1.0))[1]
        peak, K = optimal(1.0)
        with contextlib.suppress(DesignError):
            found = friend()
            spares = found[0] <= peak * (_FRIENDSHIP if self.widths is None else 1.0)
            if spares and disk_margin(problem, Controller.static(found[1], np.zeros((problem.m, 0)))) >= _LEAST_MARGIN:
                peak, K = found
        if self.widths is not None and room and peak > 1:  # a slower loop, but only if that keeps within the limits
            for effort in _EFFORTS:
                with contextlib.suppress(DesignError):
                    if (found := optimal(effort))[0] <= 1:
                        return found[1]
        return K

    def gain_of(self, square: ScaledSystem, kept: Array) -> Array:
        """For the plant with only the `kept` inputs, tuned alike. A given K says nothing of that plant."""
        Ru = None if self.Ru is None else as_weight("Ru", self.Ru, self.problem.m)[np.ix_(kept, kept)]
        pace = replace(self.pace, system=self.pace.suited(square))
        return feedback_gain(pace.system, None, self.poles, self.Qx, Ru, pace.state_weight)

    def _friend(self, system: ScaledSystem, nulling: Nulling) -> Array:
        return friend_gain(system, _rescaled(nulling, system.u / self.pace.system.u), self.pace.rates)

    def _optimal(self, system: ScaledSystem, effort: float) -> Array:
        weight = replace(self.pace, system=system).state_weight()
        return system.gain(solve_lqr(system.A, system.B, weight, effort * np.eye(len(system.u)))[0])


def _least(makers: list[partial[Array]], peak_of: Callable[[Array], float]) -> tuple[float, Array]:
    """(peak, gain) of the best gain that can be made."""
    gains, failures = [], []
    for make in makers:
        try:
            gains.append(make())
        except DesignError as failure:
            failures.append(failure)
    if not gains:
        raise failures[0]
    return min(((peak_of(K), K) for K in gains), key=lambda pair: pair[0])


def _in_units(plant: ScaledSystem, widths: Array) -> ScaledSystem:
    """The plant with each input measured by its range, so that an optimal gain loads each by what it can give."""
    factors = widths / plant.u / (widths / plant.u).max()
    return replace(plant, B=plant.B * factors, D=plant.D * factors, u=plant.u * factors)


def _rescaled(nulling: Nulling, factors: Array) -> Nulling:
    """The same subspaces, and the least friend, for inputs whose units are `factors` times as large."""
    if (factors == 1).all():
        return nulling
    free, K = np.linalg.qr(nulling.free / factors[:, None])[0], nulling.K / factors[:, None]
    return replace(nulling, free=free, K=K - free @ free.T @ K)

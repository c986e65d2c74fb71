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

from orblocks.arrays import as_weight
from orblocks.design.defaults import natural_rates, plant_weight
from orblocks.design.gains import feedback_gain, plant_gain
from orblocks.design.geometry import friend_gain, is_friend
from orblocks.errors import DesignError
from orblocks.hints import Array, MatrixLike, PolesLike
from orblocks.linalg.riccati import solve_lqr
from orblocks.linalg.scaling import Balanced
from orblocks.linalg.subspaces import Nulling
from orblocks.problem import Problem

_FRIENDSHIP = 3.0  # where no limits are stated, a friend of R* is worth up to this many times the others' peak
_EFFORTS = (4.0, 16.0, 64.0, 256.0)  # factors on the inputs' weight; the last slows an integrator 16 times


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """The user's tuning; and the inputs' ranges, where they are stated."""

    problem: Problem
    widths: Array | None
    K: MatrixLike | None
    poles: PolesLike | None
    Qx: MatrixLike | None
    Ru: MatrixLike | None

    def gain(self, nulling: Nulling, peak_of: Callable[[Array], float], *, jumps: bool, room: bool) -> Array:
        """`peak_of` judges a gain. `room` says that the steady state lies within the limits."""
        problem, plant = self.problem, self.problem.balanced
        if any(tuning is not None for tuning in (self.K, self.poles, self.Qx, self.Ru)):
            K = plant_gain(problem, self.K, self.poles, self.Qx, self.Ru)
            if jumps and not is_friend(plant, nulling, K):
                raise DesignError(
                    "with continuous=False the stabiliser must be a friend of R*, or every jump would show in e; "
                    "leave out K, poles, Qx and Ru, or keep continuous=True"
                )
            return K
        systems = [plant] if self.widths is None else [plant, _in_units(plant, self.widths)]
        friends = [partial(friend_gain, each, _rescaled(nulling, each.u / plant.u), problem.S) for each in systems]
        if jumps:
            return _least(friends, peak_of)[1]
        peak, K = _least([partial(self._optimal, each, 1.0) for each in systems], peak_of)
        with contextlib.suppress(DesignError):
            friend = _least(friends, peak_of)
            if friend[0] <= peak * (_FRIENDSHIP if self.widths is None else 1.0):
                peak, K = friend
        if self.widths is not None and room and peak > 1:  # a slower loop, but only if that keeps within the limits
            for effort in _EFFORTS:
                with contextlib.suppress(DesignError):
                    eased = _least([partial(self._optimal, each, effort) for each in systems], peak_of)
                    if eased[0] <= 1:
                        return eased[1]
        return K

    def gain_of(self, square: Balanced, kept: Array) -> Array:
        """For the plant with only the `kept` inputs, tuned alike. A given K says nothing of that plant."""
        Ru = None if self.Ru is None else as_weight("Ru", self.Ru, self.problem.m)[np.ix_(kept, kept)]
        return feedback_gain(square, None, self.poles, self.Qx, Ru, partial(self._weight, square))

    def _weight(self, system: Balanced) -> Array:
        return plant_weight(system, natural_rates(system, self.problem.S), estimated=False)

    def _optimal(self, system: Balanced, effort: float) -> Array:
        return system.gain(solve_lqr(system.A, system.B, self._weight(system), effort * np.eye(len(system.u)))[0])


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


def _in_units(plant: Balanced, widths: Array) -> Balanced:
    """The plant with each input measured by its range, so that an optimal gain loads each by what it can give."""
    factors = widths / plant.u / (widths / plant.u).max()
    return replace(plant, B=plant.B * factors, D=plant.D * factors, u=plant.u * factors)


def _rescaled(nulling: Nulling, factors: Array) -> Nulling:
    """The same subspaces, and the least friend, for inputs whose units are `factors` times as large."""
    if (factors == 1).all():
        return nulling
    free, K = np.linalg.qr(nulling.free / factors[:, None])[0], nulling.K / factors[:, None]
    return replace(nulling, free=free, K=K - free @ free.T @ K)

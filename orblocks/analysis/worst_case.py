"""The worst value of a loop's figures over a set of plants, and where it occurs.

Every plant of a list is tried, so its worst case is certain. A box is searched: first on a grid that includes its
corners, and then by a compass search from the worst local peaks of that grid. A resonance can be worst between the
corners. The result is a plant that has been found, and no proof that there is no worse one.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.hints import Array
from orblocks.laws.law import Controller
from orblocks.problem import Problem
from orblocks.problem.plant_set import PlantSet

FIGURES: dict[str, tuple[Callable[[ClosedLoop], float], int]] = {
    "margin": (lambda loop: loop.margins.disk, -1),
    "input": (lambda loop: loop.margins.input, -1),
    "sensors": (lambda loop: loop.margins.sensors, -1),
    "delay": (lambda loop: loop.margins.delay, -1),
    "peak_sensitivity": (lambda loop: loop.margins.peak_sensitivity, 1),
    "noise_gain": (lambda loop: loop.margins.noise_gain, 1),
    "settling_time": (lambda loop: loop.response.settling_time, 1),
    "overshoot": (lambda loop: loop.response.overshoot, 1),
}
"""How each figure is read from a loop, and its sign: 1 where more is worse, and -1 where less is."""

_POINTS_ALONG = {1: 25, 2: 7, 3: 4}  # each axis of the grid, by the number of parameters
_SCATTERED = 64  # points of a box with more parameters, and the most of its corners that are tried
_PEAKS = 3  # of the grid, from which the search goes on
_HALVINGS = 5  # of its step
_WORSE = 1e-4  # the least relative change that moves it


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The worst `value` of a figure, the name of the plant `where` it occurs, and that plant's `problem`."""

    value: float
    where: str
    problem: Problem


class WorstCases:
    """One controller on a set of plants. ``worst["margin"]`` is the `WorstCase` of that entry of `FIGURES`.

    Args:
        plants: The set.
        controller: The controller.
        on_progress: It is called before each plant is measured.
    """

    def __init__(self, plants: PlantSet, controller: Controller, on_progress: Callable[[], None] | None = None) -> None:
        self.plants, self.controller, self._on_progress = plants, controller, on_progress
        self._loops: dict[tuple[Problem, bool], ClosedLoop] = {}
        self._found: dict[str, WorstCase] = {}

    def loop(self, problem: Problem, coarse: bool = False) -> ClosedLoop:
        """The closed loop on one plant. See `ClosedLoop` for `coarse`."""
        if self._on_progress is not None:
            self._on_progress()
        key = problem, coarse and bool(problem.lags)
        if key not in self._loops:
            self._loops[key] = ClosedLoop(problem, self.controller, coarse=key[1])
        return self._loops[key]

    def method(self) -> str:
        """How far the figures can be trusted, in words."""
        if not self.plants.ranges:
            return "each was checked, so the worst cases are certain"
        tried = {problem for problem, _ in self._loops}
        return f"the worst cases were searched for among {len(tried)} plants, and are not proved"

    def __getitem__(self, figure: str) -> WorstCase:
        if figure not in self._found:
            self._found[figure] = self._search(*FIGURES[figure])
        return self._found[figure]

    def _search(self, read: Callable[[ClosedLoop], float], sign: int) -> WorstCase:
        box = bool(self.plants.ranges)
        cases = [WorstCase(read(self.loop(member, box)), name, member) for name, member in self.plants.members.items()]

        def badness(case: WorstCase) -> float:
            return -math.inf if math.isnan(case.value) else sign * case.value

        def try_at(point: Array) -> float:
            name, member = self.plants.inside(point)
            cases.append(WorstCase(read(self.loop(member, box)), name, member))
            return badness(cases[-1])

        if box:
            points, spacing = _grid(len(self.plants.ranges))
            values = np.array([try_at(point) for point in points])
            neighbours = np.abs(points[:, None] - points).max(axis=2) < 1.01 * spacing
            peaks = np.flatnonzero(values >= np.where(neighbours, values, -np.inf).max(axis=1))
            for peak in peaks[np.argsort(-values[peaks], kind="stable")[:_PEAKS]]:
                _climb(try_at, points[peak], values[peak], spacing)
        worst = max(cases, key=badness)
        return replace(worst, value=read(self.loop(worst.problem)))


def weakest_form(forms: Sequence[Controller], problems: Collection[Problem], figure: str = "margin") -> Controller:
    """The one of a law's frozen forms for which that entry of `FIGURES` is worst, on any of the plants."""
    if len(forms) == 1:
        return forms[0]
    read, sign = FIGURES[figure]
    return max(forms, key=lambda form: max(sign * read(ClosedLoop(plant, form)) for plant in problems))


@cache
def _grid(count: int) -> tuple[Array, float]:
    """Points (k, count) of the unit box, with its corners among them, and the distance between neighbours."""
    if count in _POINTS_ALONG:
        along = np.linspace(0, 1, _POINTS_ALONG[count])
        return np.array(list(itertools.product(along, repeat=count))), float(along[1])
    from scipy.stats import qmc  # it is slow to import

    scattered = qmc.Sobol(count, scramble=False).random(_SCATTERED)
    corners = list(itertools.product((0.0, 1.0), repeat=count)) if 2**count <= _SCATTERED else scattered.round()
    return np.vstack([corners, scattered]), 0.5


def _climb(badness: Callable[[Array], float], point: Array, value: float, step: float) -> None:
    """A compass search for larger values within the unit box. It first tries a step, so that it can reach a face."""
    for _ in range(_HALVINGS + 1):
        moved = math.isfinite(value)
        while moved:
            moved = False
            for direction in (*np.eye(len(point)), *-np.eye(len(point))):
                trial = np.clip(point + step * direction, 0, 1).round(12)
                found = badness(trial)
                if found > value + _WORSE * abs(value):
                    point, value, moved = trial, found, math.isfinite(found)
        step /= 2

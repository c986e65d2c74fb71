"""Search the shapes: a scan of the crossover, then a compass search, with more freedom only where it is needed."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from orblocks.design.tuning.loop_shaping.glover_mcfarlane import Weights, synthesise
from orblocks.design.tuning.loop_shaping.order_reduction import by_importance, residualised, truncated
from orblocks.design.tuning.loop_shaping.ranking import LOW_MARGIN, MISSED, Candidate, Ranking
from orblocks.errors import DesignError, counted
from orblocks.hints import Array
from orblocks.remedies import method

Point = tuple[float, ...]
"""Base-2 logarithms: crossover / rate, level, decay / crossover, sensors, lead, slack / 0.1, then the channels."""

MOST_MODEL = 200
"""States of the internal model. At this size a search takes minutes."""

Cost = Callable[[Point], float]

CROSSOVER, LEVEL, DECAY, SENSORS, LEAD, SLACK, CHANNELS = range(7)
# Past these the margin barely gains, while the loop grows sluggish or amplifies noise.
_BOUNDS = ((-24, 24), (-8, 4), (-9, 2), (-6, 6), (0, 7), (-4, 3))
_CHANNEL_BOUNDS = (-6, 6)
_STARTS = ((0.0, -1.5), (0.0, -3.0), (0.0, -5.0), (-2.5, -1.5))  # (level, decay); the last is nearly integral alone
_NEAR = np.arange(-4, 5, 2)  # crossovers about the plant's rate
_VALLEYS, _RESTARTS, _SCATTERED = 3, 2, 30
_HOPEFUL = 1.3  # missed by a factor of e: no restart makes up for more
_MOST_WEIGHED = 4  # sensors that each get a weight from the start, as an inner and an outer loop need
_WORTH = 0.005  # the least gain in score that moves the search, so that rounding cannot
_SCORE_DIGITS = 5  # of a score: equal loops in other units must rank alike
_SIMPLEX_STEPS = 80
_AS_GOOD = 0.02  # the loss in score for which a state is dropped


class Search:
    """Holds every trial made."""

    def __init__(self, judge: Ranking) -> None:
        self.judge, self.order = judge, judge.wanted.order
        self.trials: dict[Point, Candidate | None] = {}
        plant = judge.plant
        self._channels = sum(plant.system.D.shape)
        degree = sum(mode.index * (2 if mode.value.imag else 1) for mode in plant.modes)
        self._degree = max(degree, 1)
        p = plant.problem.p
        if p * degree > MOST_MODEL:
            raise DesignError(
                f"the internal model has {p * degree} states, and {method('design_regulator')} searches up to "
                f"{MOST_MODEL}; leave out the weakest harmonics, or use {method('design_robust_regulator')}"
            )
        if self.order is not None:
            filtered = sum(2 if s.imag else 1 for s in judge.filtered)
            if self.order < p * degree:
                raise DesignError(
                    f"order={self.order} is too low: the internal model alone has {counted(p * degree, 'state')}, "
                    f"{degree} for each output; allow more, or regulate fewer signals"
                )
            if self.order < p * (degree + filtered):
                judge.filtered, filtered = [], 0
            self.order -= p * filtered  # what is left for the feedback

    def run(self) -> list[Candidate]:
        """The stable candidates, best first."""
        plant = self.judge.plant
        sensors = range(CHANNELS + plant.problem.p, CHANNELS + len(plant.system.C))
        basic = [
            CROSSOVER,
            DECAY,
            LEVEL,
            *[SENSORS] * bool(sensors),
            *(sensors if 1 < len(sensors) <= _MOST_WEIGHED else ()),
        ]
        if self.judge.wanted.timed:  # a settling time jumps as a swing leaves the band, so there are many valleys
            for start in self._scan(np.arange(_NEAR[0] + 1, _NEAR[-1] + 1))[:_VALLEYS]:
                self._descend(self._guide, start, basic, (1.0, 0.5))
        else:
            self._scan(_NEAR)
        best = self._descend(self._score, min(self.trials, key=self._score), basic, (1.0, 0.5, 0.25))
        channels = range(CHANNELS, CHANNELS + self._channels) if self._channels > 2 else ()
        speeds = np.log2(np.append(plant.speeds, plant.rate) / plant.rate)
        wide = np.arange(2 * math.floor(speeds.min() / 2) - 4, speeds.max() + 5, 2.0)
        stages = [
            (LOW_MARGIN, lambda: self._scan(wide, _STARTS[1::2]), basic),
            (
                LOW_MARGIN,
                lambda: self._scan(_NEAR + 2, _STARTS[1:3], lead=5.0),
                [LEAD, SLACK, *dict.fromkeys([*basic, *channels])],
            ),
            *[(MISSED, lambda: self._scatter(best, basic), basic)] * _RESTARTS,  # a refusal is worth more work
        ]
        for trouble, starts, free in stages:
            if self._score(best) > trouble / 2 and (trouble == LOW_MARGIN or self._score(best) < _HOPEFUL * MISSED):
                ends = [
                    self._descend(self._guide, start, free, (2.0, 1.0))
                    for start in (best, *starts()[: 2 if free is basic else 1])
                ]
                self._simplex(min(ends, key=self._guide), free)
                best = self._descend(self._score, min(self.trials, key=self._score), free, (0.5, 0.25))
        return sorted(
            (trial for trial in self.trials.values() if trial), key=lambda trial: round(trial.score, _SCORE_DIGITS)
        )

    def smallest(self, trial: Candidate) -> Candidate:
        """The same shape at the least order that scores as well."""
        shaped = by_importance(self.judge.plant, trial.shaped) if self.order is None else trial.shaped
        allowed = trial.score + _AS_GOOD * (1 if trial.score < LOW_MARGIN / 2 else 10)
        for order in range(shaped.model, len(shaped.law.A) + 1):
            found = self.judge(trial.shape, truncated(shaped, order))
            if found is not None and found.score <= allowed:
                return found
        return trial

    def _scan(self, crossovers: Array, starts: Sequence[Point] = _STARTS, lead: float = 0.0) -> list[Point]:
        rest = (0.0, lead, 0.0) + (0.0,) * self._channels
        return sorted([(float(each), *start, *rest) for each in crossovers for start in starts], key=self._guide)

    def _scatter(self, about: Point, free: list[int]) -> list[Point]:
        """Starts in other valleys: the same ones on every run."""
        moves = np.random.default_rng(len(self.trials)).uniform(-3, 3, (_SCATTERED, len(free)))
        points = about + moves.round(1) @ np.eye(len(about))[free]
        return sorted(map(tuple, points.tolist()), key=self._guide)

    def _descend(self, cost: Cost, point: Point, free: list[int], steps: tuple[float, ...]) -> Point:
        """A compass search."""
        # The last way is a slower crossover at the same decay: a valley that single steps would cross.
        ways = [{axis: 1} for axis in free] + [{CROSSOVER: 1, DECAY: -1}]
        for step in steps:
            start = None
            while point != start and math.isfinite(cost(point)):
                start = point
                for way in ways:
                    ahead = self._along(cost, point, way, step)
                    point = ahead if ahead != point else self._along(cost, point, way, -step)
        return point

    def _along(self, cost: Cost, point: Point, way: dict[int, int], step: float) -> Point:
        """Go on in one direction while that pays."""
        while True:
            moved = tuple(value + step * way.get(axis, 0) for axis, value in enumerate(point))
            if not cost(moved) < cost(point) - _WORTH * max(1.0, cost(point) / 5):
                return point
            point = moved

    def _simplex(self, point: Point, free: list[int]) -> Point:
        """Nelder and Mead's search, which follows the ridge where two demands meet."""
        axes = np.eye(len(point))[free]

        def at(x: Array) -> Point:
            return tuple((point + x @ axes).tolist())

        corners = np.vstack([np.zeros(len(free)), np.eye(len(free))])
        options = {"initial_simplex": corners, "maxfev": _SIMPLEX_STEPS, "xatol": 0.05, "fatol": 10 * _WORTH}
        return at(minimize(lambda x: self._guide(at(x)), corners[0], method="Nelder-Mead", options=options).x)

    def _trial(self, point: Point) -> Candidate | None:
        if point not in self.trials:
            bounds = [*_BOUNDS, *[_CHANNEL_BOUNDS] * self._channels]
            inside = all(low <= value <= high for value, (low, high) in zip(point, bounds, strict=True))
            self.trials[point] = self._try(point) if inside else None
        return self.trials[point]

    def _score(self, point: Point) -> float:
        return round(trial.score, _SCORE_DIGITS) if (trial := self._trial(point)) else math.inf

    def _guide(self, point: Point) -> float:
        return round(trial.guide, _SCORE_DIGITS) if (trial := self._trial(point)) else math.inf

    def _try(self, point: Point) -> Candidate | None:
        plant = self.judge.plant
        crossover, level, decay, sensors, lead, slack, *channels = (2.0**value for value in point)
        crossover *= plant.rate
        shape = Weights(crossover, level, decay * crossover / self._degree, sensors, lead, 0.1 * slack, tuple(channels))
        try:
            shaped = synthesise(plant, shape)
            if self.order is None:
                return self.judge(shape, shaped)
            shaped = by_importance(plant, shaped)
            forms = [truncated, residualised] if self.order < len(shaped.law.A) else [truncated]
            found = [self.judge(shape, form(shaped, self.order)) for form in forms]
        except (DesignError, np.linalg.LinAlgError, ValueError):  # a shape so far off that its equations are singular
            return None
        return min(filter(None, found), key=lambda trial: trial.score, default=None)

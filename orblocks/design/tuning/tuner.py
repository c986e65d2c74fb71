"""The tuner: from some starting controllers to one that has been checked on the whole set of plants.

1. The starts are ranked by the cost, and the best few are tuned briefly. One that is unstable is stabilised first.
2. The best is tuned to the end, and given more states while that pays.
3. The result is measured by `analysis`, which shares no grid and no response with the optimiser. The worst plants of
   a box join those that are tuned on (Apkarian, Dao and Noll, "Parametric Robust Structured Control Design", IEEE TAC
   60, 2015), and a bound that the grids let slip is tightened. Then step 2 is repeated.
4. While a bound or an aim is missed, or most of the allowed noise gain is unused, further starts are tried.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from orblocks.analysis.worst_case import WorstCases
from orblocks.design.tuning.figures import Loops
from orblocks.design.tuning.loop_data import LoopData, Member
from orblocks.design.tuning.objective import Objective
from orblocks.design.tuning.optimiser import Program, search_basis, stabilised
from orblocks.design.tuning.specification import Specification
from orblocks.design.tuning.structures import Structure
from orblocks.hints import Array
from orblocks.lti.timebase import unstable_poles
from orblocks.problem import Problem
from orblocks.problem.plant_set import PlantSet

_ITERATIONS = 40  # of SLSQP, before the grids and the search basis are made anew
_BRIEF_RUNS, _MOST_RUNS = 2, 12  # of that many iterations
# A run that lowers the cost by less than this is the last. An optimum is promised only with a noise gain.
_CONVERGED, _NEARLY_CONVERGED = 3e-3, 3e-2
_FOLLOWED = 3  # starts that are tuned briefly
_MOST_STABILISED = 4  # starts, where too few are stable
_WORTH_A_STATE = 0.03  # of the cost
_PATIENCE = 3  # runs in a row that may fail to lower it
_BETTER = 1.1
_USED_NOISE = 0.3  # of the bound on the noise gain
_SLIGHT = 0.02  # an excess that a brief tuning removes
_NARROWER_BAND = 0.95
_LEAST_TIGHTENING = 0.9985  # of a threshold; the objective would forgive a smaller change
_MOST_CHECKS = 10
_BETWEEN = (0.25, 0.75)  # of a single range: its ends and its middle alone invite a notch at each
_NOTABLY_WORSE = 1.01  # a plant joins those that are tuned on if its margin is worse than theirs by this factor
_MOST_PENALTY = 500.0


class Family(Protocol):
    """The controllers that a design function chooses from."""

    reads: tuple[str, ...]
    """The signals that they read."""

    def starts(self) -> Iterator[list[Structure]]:
        """Groups of starting points. A later group is made only if the earlier ones have failed."""

    def smaller(self, start: Structure) -> Iterator[Structure]:
        """Approximations of one of those with fewer states, the smallest first."""

    def larger(self, structure: Structure, poles: Array) -> Structure | None:
        """The same controller with more freedom, if there is any. `poles` are those of its loops."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A controller that keeps the tuner's plants stable, with its `cost` and the `poles` of the loops."""

    loops: Loops
    cost: float
    poles: Array

    @property
    def structure(self) -> Structure:
        return self.loops.data.structure

    @property
    def preference(self) -> float:
        """The cost without the bounds and the aims. It compares controllers that were tuned with other penalties."""
        return replace(self.loops.data.objective, aims={}, bounds={}).cost(self.loops.worst)

    def excess(self, aims: bool = False) -> float:
        """See `Objective.excess`."""
        return self.loops.data.objective.excess(self.loops.worst, aims)

    @property
    def scale(self) -> float:
        """What a gain in cost is measured against. It is 1, and more while bounds or aims are far from being met."""
        return 1 + self.loops.data.objective.penalty * (self.excess() + self.excess(aims=True))

    @property
    def suffices(self) -> bool:
        """Whether the bounds and the aims are met."""
        return not (self.excess() or self.excess(aims=True))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A controller that is stable on every plant that was tried, its exact worst cases, and the bounds it misses."""

    trial: Trial
    worst: WorstCases
    missed: list[str]
    rank: tuple[float, ...]
    """By how much it misses the bounds, the margin that is aimed at, and the other aims. Less is better."""


def _loops(members: Sequence[Member], structure: Structure, objective: Objective, poles: Array) -> Loops:
    return Loops(LoopData(members, structure, objective, poles))


class Tuner:
    """Tunes the controllers of one family.

    Args:
        plants: The set of plants.
        member: It gives the model that stands for a plant: the plant itself, or one with fewer states.
        shifted: Further models that need only some margin, such as the nominal one with its resonances moved.
        wanted: The specification.
        objective: The cost.
        family: The controllers.
        on_progress: It is called often, with the number of plants that are tuned on.
        loops: It evaluates a controller on the members, given the objective and the loops' poles.
    """

    def __init__(
        self,
        plants: PlantSet,
        member: Callable[[Problem], Member],
        shifted: Sequence[Member],
        wanted: Specification,
        objective: Objective,
        family: Family,
        on_progress: Callable[[float], None],
        loops: Callable[[Sequence[Member], Structure, Objective, Array], Loops] = _loops,
    ) -> None:
        self._plants, self._member, self._wanted, self._family = plants, member, wanted, family
        between = [plants.inside(np.array([fraction]))[1] for fraction in _BETWEEN] if len(plants.ranges) == 1 else []
        self._members = {problem: member(problem) for problem in (*plants.members.values(), *between)}
        self._shifted, self._loops = shifted, loops
        self._first_objective = self.objective = objective.with_shifted(len(shifted))
        self._on_progress = lambda: on_progress(len(self._members))

    @property
    def members(self) -> list[Member]:
        """The plants that are tuned on."""
        return [*self._members.values(), *self._shifted]

    def run(self) -> Outcome | None:
        """The best controller that was found, or None if none is stable."""
        best = None
        for starts in self._family.starts():
            before, self.objective = best, self._first_objective
            trials, promising = [], self._most_promising(starts)
            for start in promising:
                trials.append(self.tuned(start, _BRIEF_RUNS))
                if trials[-1].suffices and len(trials) > 1 and not self._wanted.noise_gain:
                    break
            if not trials:
                continue
            # Of equal ranks the last counts, since it was tuned on the most plants.
            outcomes = list(self._checked(min(trials, key=_rounded_cost)))[::-1]
            if best is None and all(outcome.missed for outcome in outcomes):
                # The last tuning may have gone where the grids do not follow a delay. An earlier stage may still do.
                earlier = [trial for trial in trials if trial.suffices] if outcomes else [*trials, *promising]
                outcomes += self._stable_outcomes(earlier)
            found = min(outcomes, key=lambda outcome: outcome.rank, default=None)
            best = min(filter(None, [best, found]), key=lambda each: (each.rank, each.trial.preference), default=None)
            if best is not None and not any(best.rank) and self._uses_the_noise_gain(best.trial):
                break
            # A refusal is worth every start. A small margin is not, once two groups of starts have ended alike.
            if before is not None and best is not None and not best.missed and not before.missed:
                margins = before.worst["margin"].value, best.worst["margin"].value
                if margins[1] < _BETTER * margins[0]:
                    break
        return best

    def _uses_the_noise_gain(self, trial: Trial) -> bool:
        """A controller that leaves most of a bound on the noise gain unused may be a local optimum of low gain."""
        return not self._wanted.noise_gain or trial.loops.worst("noise_gain") > _USED_NOISE * self._wanted.noise_gain

    def trial(self, structure: Structure) -> Trial | None:
        """Evaluate a controller on grids of its own. The result is None where a loop is unstable."""
        self._on_progress()
        with contextlib.suppress(np.linalg.LinAlgError):
            poles = self._poles(structure)
            if not any(unstable_poles(each).size for each in poles):
                loops = self._loops(self.members, structure, self.objective, np.concatenate(poles))
                cost = self.objective.cost(loops.worst, forgiving=True)
                return Trial(loops, cost, np.concatenate(poles)) if math.isfinite(cost) else None
        return None

    def _poles(self, structure: Structure) -> list[Array]:
        system = structure.system()
        return [member.poles(system) for member in self.members]

    def _stabilised(self, structure: Structure) -> Trial | None:
        """The trial of this controller, or else of one near it that is stable."""
        found = self.trial(structure)
        for _ in range(2):
            if found is None:
                with contextlib.suppress(np.linalg.LinAlgError):
                    poles = np.concatenate(self._poles(structure))
                    basis = search_basis(self._loops(self.members, structure, self.objective, poles))
                    members = [member for member in self.members if member.must_decay]
                    structure = stabilised(structure, members, basis, self.objective.rate, self._on_progress)
                    found = self.trial(structure)
        return found

    def _most_promising(self, starts: list[Structure]) -> list[Trial]:
        """The best few starts, each with as few states as do about as well."""
        trials = {start: self.trial(start) for start in starts}
        distinct: dict[float, Trial] = {}
        for trial in sorted(filter(None, trials.values()), key=_rounded_cost)[: 2 * _FOLLOWED]:
            if len(distinct) < _FOLLOWED:
                smallest = self._smallest(trial)
                distinct[_rounded_cost(smallest)] = smallest
        chosen = list(distinct.values())
        unstable = [start for start, trial in trials.items() if trial is None]
        if len(chosen) < _FOLLOWED:
            unstable.sort(key=lambda start: np.concatenate(self._poles(start)).real.max())
            for start in unstable[:_MOST_STABILISED]:
                if len(chosen) < _FOLLOWED:
                    chosen += filter(None, [self._stabilised(start)])
        return chosen

    def _smallest(self, trial: Trial) -> Trial:
        allowed = trial.cost + 0.2 + 0.1 * trial.scale
        smaller = (self.trial(structure) for structure in self._family.smaller(trial.structure))
        return next((each for each in smaller if each is not None and each.cost <= allowed), trial)

    def tuned(self, trial: Trial, runs: int = _MOST_RUNS) -> Trial:
        """Lower the cost by at most this many runs of the optimiser.

        New grids may show a peak that the last run did not see. So one run that ends worse is followed up.
        """
        best, patience = trial, _PATIENCE
        for _ in range(runs):
            start = trial.structure
            theta = Program(trial.loops, self._on_progress).solve(_ITERATIONS)
            steps = (self.trial(start.at(start.theta + part * (theta - start.theta))) for part in (1.0, 0.5, 0.2))
            found = next(filter(None, steps), None)
            if found is None:
                break
            enough = (_CONVERGED if self.objective.in_own_units else _NEARLY_CONVERGED) * best.scale
            settled = abs(found.cost - trial.cost) < enough
            patience = _PATIENCE if found.cost < best.cost - enough else patience - 1
            best, trial = found if found.cost < best.cost else best, found
            if settled or not patience:
                break
        return best

    def _finished(self, trial: Trial) -> Trial:
        """Tune to the end: with more states while they pay, and with heavier penalties while a bound is missed."""
        trial = self.tuned(trial)
        while not trial.suffices or self.objective.in_own_units:
            structure = self._family.larger(trial.structure, trial.poles)
            larger = structure and self.trial(structure)
            if not larger:
                break
            larger = self.tuned(larger)
            worth = _WORTH_A_STATE if self._uses_the_noise_gain(trial) else _CONVERGED
            if larger.cost > trial.cost - worth * trial.scale:
                trial = larger if larger.suffices and not trial.suffices else trial
                break
            trial = larger
        while trial.excess() and self.objective.penalty < _MOST_PENALTY:
            before, self.objective = trial.excess(), replace(self.objective, penalty=5 * self.objective.penalty)
            trial = self.tuned(self.trial(trial.structure) or trial)
            if trial.excess() > 0.8 * before:
                break
        return trial

    def _checked(self, start: Trial) -> Iterator[Outcome]:
        """Finish, measure exactly, and correct the tuner's plants and thresholds, until the two agree."""
        wanted, trial = self._wanted, self._finished(start)
        for _ in range(_MOST_CHECKS):
            worst = self._measured(trial)
            margin, suspects = worst["margin"].value, []
            if margin:
                outcome = self._outcome(trial, worst)
                yield outcome
                if outcome.missed and trial.excess():
                    return  # the tuner knew as much
                suspects = [name for name in outcome.missed if name != "margin"]
            if margin < max(wanted.least_margin, 1 / trial.loops.worst("margin") / _NOTABLY_WORSE):
                suspects.append("margin")
            corrected = [self._correct(name, worst, trial) for name in suspects]
            if not any(corrected):
                return
            found = self._stabilised(trial.structure)
            if found is None:
                return
            trial = self.tuned(found, _BRIEF_RUNS if found.excess() < _SLIGHT else _MOST_RUNS)
            trial = trial if trial.suffices else self._finished(trial)

    def _measured(self, trial: Trial) -> WorstCases:
        controller = trial.structure.controller(self._wanted.dt, self._wanted.latency)
        return WorstCases(self._plants, controller, self._on_progress)

    def _stable_outcomes(self, trials: list[Trial]) -> list[Outcome]:
        """The outcomes of those of the controllers that are stable on every plant, without any further tuning."""
        measured = [(trial, self._measured(trial)) for trial in trials]
        return [self._outcome(trial, worst) for trial, worst in measured if worst["margin"].value]

    def _outcome(self, trial: Trial, worst: WorstCases) -> Outcome:
        bounds = self._wanted.bounds
        missed = self._wanted.missed({name: worst[name].value for name in bounds})
        excess = sum(min(abs(math.log(worst[name].value / bounds[name])), 10.0) for name in missed)
        shortfall = max(self._wanted.least_margin - worst["margin"].value, 0.0)
        return Outcome(trial, worst, missed, (excess, shortfall, trial.excess(aims=True)))

    def _correct(self, name: str, worst: WorstCases, trial: Trial) -> bool:
        """Teach the tuner of a figure that is worse than it thought. Returns whether anything has changed."""
        case, wanted = worst[name], self._wanted
        problem = case.problem
        if problem not in self._members:
            self._members[problem] = self._member(problem)
            return True
        threshold = {**self.objective.aims, **self.objective.bounds}.get(name)
        if threshold is None or not 0 < case.value < math.inf or trial.excess(aims=name not in self.objective.bounds):
            return False
        if name == "margin":
            factor = case.value / wanted.least_margin
        elif name == "overshoot":
            factor = (1 + wanted.bounds[name]) / (1 + case.value)
        else:
            factor = _NARROWER_BAND if name == "settling_time" else wanted.bounds[name] / case.value
        if factor >= 1:
            return False
        if name in ("margin", "peak_sensitivity"):
            factor = min(factor, _LEAST_TIGHTENING)
        self.objective = self.objective.tightened(name, factor**1.5 * min(trial.loops.worst(name) / threshold, 1.0))
        return True


def _rounded_cost(trial: Trial) -> float:
    """Equal loops in other units must rank alike."""
    return round(trial.cost, 4)

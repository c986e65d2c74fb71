"""The tuner: from some starting controllers to one that has been checked on the whole set of plants.

1. The starts are ranked by the cost, and the best few are tuned briefly. One that is unstable is stabilised first.
2. The best is tuned to the end, and given more states while that pays. Its gains on r are then tuned by themselves.
3. The result is measured by `analysis`, which shares no grid and no response with the optimiser. The worst plants of
   a box join those that are tuned on (Apkarian, Dao and Noll, "Parametric Robust Structured Control Design", IEEE TAC
   60, 2015), and a bound that the grids let slip is tightened. Then step 2 is repeated.
4. While a bound or an aim is missed, further starts are tried. One more group of them is tried where most of the
   allowed noise gain is unused.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.analysis.trade_off import TRADE_OFF
from orblocks.analysis.worst_case import WorstCases
from orblocks.design.tuning import settings
from orblocks.design.tuning.loop_data import LoopData, Member
from orblocks.design.tuning.loops import Loops
from orblocks.design.tuning.objective import Objective
from orblocks.design.tuning.optimiser import Program, search_basis, stabilised
from orblocks.design.tuning.specification import IN_TIME, Specification, kind_of
from orblocks.design.tuning.structures import Family, Structure
from orblocks.hints import Array
from orblocks.lti.timebase import unstable_poles
from orblocks.problem import Problem
from orblocks.problem.plant_set import PlantSet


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
    def shortfall(self) -> float:
        """The excess over the bounds and the aims together."""
        return self.excess() + self.excess(aims=True)

    @property
    def scale(self) -> float:
        """What a gain in cost is measured against. It is 1, and more while bounds or aims are far from being met."""
        return 1 + self.loops.data.objective.penalty * self.shortfall

    @property
    def suffices(self) -> bool:
        """Whether the bounds and the aims are met."""
        return not self.shortfall


@dataclass(frozen=True, eq=False)
class Outcome:
    """A controller with its exact worst cases. Each is searched for when it is first needed."""

    trial: Trial
    worst: WorstCases
    wanted: Specification

    @property
    def margin(self) -> float:
        """The least disk margin. It is 0 where the loop is unstable on some plant."""
        return self.worst["margin"].value

    def missed_among(self, names: Iterable[str]) -> list[str]:
        """Those of the named bounds that it misses."""
        return self.wanted.missed({name: self.worst[name].value for name in names if name in self.wanted.bounds})

    @property
    def missed(self) -> list[str]:
        """The bounds that it misses."""
        return self.missed_among(self.wanted.bounds)

    @property
    def rank(self) -> tuple[float, ...]:
        """By how much it misses the bounds, the margin that is aimed at, and the other aims. Less is better."""
        ratios = [self.worst[name].value / self.wanted.bounds[name] for name in self.missed]
        excess = sum(min(abs(math.log(ratio)), 10.0) for ratio in ratios)
        return excess, max(self.wanted.least_margin - self.margin, 0.0), self.trial.excess(aims=True)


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
        between = [plants.inside(np.array([part]))[1] for part in settings.BETWEEN] if len(plants.ranges) == 1 else []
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
        found: list[Outcome] = []
        for starts in self._family.starts():
            has_sufficed = any(not any(outcome.rank) for outcome in found)
            for outcome in self._outcomes(starts):
                found.append(outcome)
                if not any(outcome.rank):
                    break
            if has_sufficed or (found and not any(found[-1].rank) and not self._has_noise_to_spare(found[-1].trial)):
                break
        return min(found, key=lambda outcome: (outcome.rank, outcome.trial.preference), default=None)

    def _has_noise_to_spare(self, trial: Trial) -> bool:
        """A controller that leaves most of its noise gain unused may be a local optimum of low gain."""
        bounds = {name: most for name, most in self._wanted.bounds.items() if kind_of(name) == "noise_gain"}
        return bool(bounds) and all(trial.loops.worst(name) < settings.LITTLE_NOISE * bounds[name] for name in bounds)

    def _outcomes(self, starts: list[Structure]) -> Iterator[Outcome]:
        """The controllers that one group of starts leads to, and that are stable on the whole set."""
        self.objective = self._first_objective.for_the_starts()
        promising = self._most_promising(starts)
        brief = sorted((self.tuned(start, settings.BRIEF_RUNS) for start in promising), key=_rounded_cost)
        self.objective = self._first_objective
        stages = filter(None, (self.trial(trial.structure) for trial in (*brief, *promising)))
        if (best := next(stages, None)) is None:
            return
        checked = self._checked(best)
        yield from reversed(checked)  # the last was tuned on the most plants
        # The last tuning may have gone where the grids do not follow the plant. An earlier stage may still do.
        for trial in (best, *stages):
            if trial.suffices or not checked:
                outcome = self._measured(self._with_set_point_tuned(trial))
                if outcome.margin:
                    yield outcome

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
            if found is None and structure.states <= settings.MOST_TUNED_STATES:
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
        for trial in sorted(filter(None, trials.values()), key=_rounded_cost)[: 2 * settings.FOLLOWED]:
            if len(distinct) < settings.FOLLOWED:
                smallest = self._smallest(trial)
                distinct[_rounded_cost(smallest)] = smallest
        chosen = list(distinct.values())
        unstable = [start for start, trial in trials.items() if trial is None]
        if len(chosen) < settings.FOLLOWED:
            unstable.sort(key=lambda start: np.concatenate(self._poles(start)).real.max())
            for start in unstable[: settings.MOST_STABILISED]:
                if len(chosen) < settings.FOLLOWED:
                    chosen += filter(None, [self._stabilised(start)])
        return chosen

    def _smallest(self, trial: Trial) -> Trial:
        """The approximation of a start with the fewest states that costs little more."""
        allowed = trial.cost + settings.SMALLER_START * (2 + trial.scale) / 3
        smaller = (self.trial(structure) for structure in self._family.smaller(trial.structure))
        return next((each for each in smaller if each is not None and each.cost <= allowed), trial)

    def tuned(self, trial: Trial, runs: int | None = None, free: Array | None = None) -> Trial:
        """Lower the cost by runs of the optimiser: until it converges, or at most this many.

        New grids may show a peak that the last run did not see. So one run that ends worse is followed up.
        `free` is a mask of the parameters that may change.
        """
        if trial.structure.states > settings.MOST_TUNED_STATES:
            return trial
        best, patience = trial, settings.PATIENCE
        for _ in range(runs or settings.MOST_RUNS):
            enough = (settings.CONVERGED if self.objective.in_own_units else settings.NEARLY_CONVERGED) * best.scale
            start, run = (
                trial.structure,
                Program(trial.loops, self._on_progress, free).solve(settings.STALLED * enough),
            )
            steps = (self.trial(start.at(start.theta + part * (run.theta - start.theta))) for part in (1.0, 0.5, 0.2))
            found = next(filter(None, steps), None)
            if found is None:
                break
            settled = abs(found.cost - trial.cost) < enough or (run.converged and found.cost < run.cost + enough)
            patience = settings.PATIENCE if found.cost < best.cost - enough else patience - 1
            best, trial = found if found.cost < best.cost else best, found
            if settled or not patience:
                break
        return best

    def _extended(self, trial: Trial, structure: Structure | None) -> Trial | None:
        """Tune a freer form of a controller. It is None unless that pays, or meets what the other misses."""
        other = structure and self.trial(structure)
        if not other or other.structure.states > settings.MOST_TUNED_STATES:
            return None
        needed = (settings.CONVERGED if self._has_noise_to_spare(trial) else settings.WORTH_A_SECTION) * trial.scale
        run = Program(other.loops, self._on_progress).solve(
            0.0
        )  # new states start at a saddle, which looks like a stall
        if trial.suffices and run.cost > trial.cost - needed / 3:
            return None
        other = self.tuned(self.trial(other.structure.at(run.theta)) or other)
        return other if other.cost < trial.cost - needed or (other.suffices and not trial.suffices) else None

    def _finished(self, trial: Trial) -> Trial:
        """Tune to the end: with more freedom where it pays, and with heavier penalties while it falls short."""
        trial = self.tuned(trial)
        while not trial.suffices or self.objective.in_own_units:
            larger = self._extended(trial, self._family.larger(trial.structure, trial.poles))
            if larger is None:
                break
            trial = larger
        if trial.excess() and (reading := self._family.with_reference(trial.structure)):
            trial = self._extended(trial, reading) or trial
        while not trial.suffices and self.objective.penalty < settings.MOST_PENALTY:
            before, self.objective = trial.shortfall, replace(self.objective, penalty=5 * self.objective.penalty)
            trial = self.tuned(self.trial(trial.structure) or trial)
            if trial.shortfall > 0.8 * before:
                break
        return trial

    def _with_set_point_tuned(self, trial: Trial) -> Trial:
        """Tune the gains on r. A controller that does not read r yet does so only if it is far better for that."""
        reading = self._family.with_reference(trial.structure)
        if reading is None:
            return self._for_the_set_point(trial)
        may_pay = self._wanted.peak_sensitivity is not None or self.objective.is_rough(trial.loops.worst)
        other = self.trial(reading) if may_pay else None
        if other is None:
            return trial
        other = self._for_the_set_point(other)
        before, after = self._response_metrics(trial), self._response_metrics(other)
        gain = sum(
            TRADE_OFF[name](before[name]) - TRADE_OFF[name](after[name]) for name in before.keys() & after.keys()
        )
        is_calmer = settings.CALMER_INPUT * after.get("peak_input", math.inf) < before.get("peak_input", 0.0)
        pays = gain > (-1 if is_calmer else 1) * settings.WORTH_THE_REFERENCE
        return other if pays and other.shortfall <= trial.shortfall else trial

    def _response_metrics(self, trial: Trial) -> dict[str, float]:
        """The metrics by which the report would rank the nominal loop's own response, as far as it has them."""
        controller = trial.structure.controller(self._wanted.dt, self._wanted.latency)
        loop = ClosedLoop(self.members[0].problem.replace(limits=None, rate_limits=None), controller, coarse=True)
        sizes = {"settling_time": loop.response.settling_time, "peak_input": loop.peak_input}
        metrics = {name: value for name, value in sizes.items() if 0 < value < math.inf}
        return metrics | ({"overshoot": loop.response.overshoot} if self.objective.only_steps else {})

    def _for_the_set_point(self, trial: Trial) -> Trial:
        """Tune the response to a set point: see `Objective.for_the_set_point`."""
        structure, usual = trial.structure, self.objective
        if not structure.on_reference.any() or structure.states > settings.MOST_TUNED_STATES:
            return trial
        whole, free = usual.for_the_set_point(trial.loops.worst), structure.on_reference if usual.in_own_units else None
        # The way to a better response may lead out of the settling band, so the first attempt is not held to it.
        for objective in (whole.without_bounds_in_time(), whole):
            self.objective = objective
            start = self.trial(structure)
            structure = self.tuned(start, free=free).structure if start else structure
            self.objective = usual
            if (found := self.trial(structure)) and found.shortfall <= trial.shortfall:
                return found
        return trial

    def _checked(self, start: Trial) -> list[Outcome]:
        """Finish, measure exactly, and correct the tuner's plants and thresholds, until the two agree.

        Returns the outcomes on the way that are stable.
        """
        trial, outcomes = self._finished(start), []
        for _ in range(settings.MOST_CHECKS):
            trial = self._with_set_point_tuned(trial)
            outcome = self._measured(trial)
            if outcome.margin:
                outcomes.append(outcome)
                if trial.excess() and outcome.missed:
                    break  # the tuner knew as much
            found = self._stabilised(trial.structure) if self._has_learnt_from(outcome) else None
            if found is None:
                break
            trial = self.tuned(found)
            trial = trial if trial.suffices else self._finished(trial)
        return outcomes

    def _measured(self, trial: Trial) -> Outcome:
        controller = trial.structure.controller(self._wanted.dt, self._wanted.latency)
        return Outcome(trial, WorstCases(self._plants, controller, self._on_progress), self._wanted)

    def _has_learnt_from(self, outcome: Outcome) -> bool:
        """Correct the tuner for the metrics that are worse than it thought. Returns whether anything has changed."""
        expected = 1 / outcome.trial.loops.worst("margin") / settings.NOTABLY_WORSE
        suspects = ["margin"] if outcome.margin < max(self._wanted.least_margin, expected) else []
        if not outcome.margin:
            return self._correct("margin", outcome)
        suspects += outcome.missed_among(name for name in self._wanted.bounds if name not in ("margin", *IN_TIME))
        if sum(self._correct(name, outcome) for name in suspects):
            return True  # a response in time takes the longest to search for, so it waits for the others
        return bool(sum(self._correct(name, outcome) for name in outcome.missed_among(IN_TIME)))

    def _correct(self, name: str, outcome: Outcome) -> bool:
        """Add the plant on which a metric is worst, or else tighten its threshold. Returns whether it did either."""
        case, wanted, trial = outcome.worst[name], self._wanted, outcome.trial
        if case.problem not in self._members:
            self._members[case.problem] = self._member(case.problem)
            if name == "settling_time":  # the next plant between these would pass the same band again
                self.objective = self.objective.tightened(name, settings.NARROWER_BAND)
            return True
        threshold = {**self.objective.aims, **self.objective.bounds}.get(name)
        if threshold is None or not 0 < case.value < math.inf or trial.excess(aims=name not in self.objective.bounds):
            return False
        if name == "margin":
            factor = case.value / wanted.least_margin
        elif name == "overshoot":
            factor = (1 + wanted.bounds[name]) / (1 + case.value)
        else:
            factor = settings.NARROWER_BAND if name == "settling_time" else wanted.bounds[name] / case.value
        if factor >= 1:
            return False
        if name not in IN_TIME:  # it takes at least the room, or the change would be forgiven
            factor *= 1 - settings.ROOM.get(name, settings.ROOM["noise_gain"])
        self.objective = self.objective.tightened(name, factor * min(trial.loops.worst(name) / threshold, 1.0))
        return True


def _rounded_cost(trial: Trial) -> float:
    """Equal loops in other units must rank alike."""
    return round(trial.cost, 4)

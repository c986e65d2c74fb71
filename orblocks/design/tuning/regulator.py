"""A robust regulator from a specification."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.analysis.margins import LoopMargins
from orblocks.analysis.response import response
from orblocks.analysis.verification import verify
from orblocks.design.finalise import finalised
from orblocks.design.result import Design
from orblocks.design.stages.antiwindup import with_limits
from orblocks.design.stages.sampler import require_below_nyquist
from orblocks.design.tuning.loop_shaping.ranking import MISSED, Candidate, Ranking
from orblocks.design.tuning.loop_shaping.scaled_plant import ScaledPlant
from orblocks.design.tuning.loop_shaping.search import Search
from orblocks.design.tuning.obstacles import obstacles
from orblocks.design.tuning.specification import AIM, Specification
from orblocks.errors import DesignError
from orblocks.formatting import in_words
from orblocks.guard import guarded, warn
from orblocks.laws.linear import Controller
from orblocks.linalg.threads import threads_for
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.problem import Problem, assumptions
from orblocks.problem.model_reduction import SMALL, reduced_problem
from orblocks.problem.requirements import require_signals

# (the least Hankel value kept, the most states) of a large plant's model. The second is tried where the first misleads.
_MODELS = ((1e-6, 60), (1e-10, 120))
_MOST_CHECKED = 6  # candidates measured exactly, for each model
_HASTES = (1.0, 0.7, 0.5)  # where the limits slow the loop, a faster linear one leans on them harder
_SIMULATED = 1.03  # how far the rough run within the limits may be off


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegulatorDesign(Design):
    """p copies of the internal model, then a stabiliser; with `overshoot=`, a filter on the reference too."""

    controller: Controller
    margin: float
    """The loop's disk margin."""
    settling_time: float
    """Of the linear loop, for the problem's own signals, as `compare` measures it."""
    overshoot: float
    """The same; NaN where no output starts with an error."""
    obstacle: str
    """What keeps the margin under 0.5; empty where it is not."""
    least_margin: float
    """The margin asked for, or else aimed at."""

    title = "Robust regulator, shaped for its margin: e vanishes for every plant that the loop keeps stable"
    _block_type = "INTERNALMODELCONTROLLER"

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        if self.settling_time:
            facts["settling time"] = f"{self.settling_time:.4g}"
        if not math.isnan(self.overshoot):
            facts["overshoot"] = f"{100 * self.overshoot:.3g} %"
        return facts | ({"obstacle": self.obstacle} if self.obstacle else {})

    def margin_warning(self) -> str | None:
        if self.margin >= self.least_margin:
            return None
        return (
            f"the loop's margin is only {self.loop.margins.in_words()}. It is the best that was found: {self.obstacle}"
        )


@guarded
@finalised
def design_regulator(
    problem: Problem,
    *,
    settling_time: float | None = None,
    overshoot: float | None = None,
    margin: float | None = None,
    order: int | None = None,
    dt: float | None = None,
    latency: int = 0,
) -> RegulatorDesign:
    """Regulate robustly, from e and from y where the problem gives Cm. The result has been checked against all you ask.

    Args:
        problem: The plant and its signals, with any limits and delays.
        settling_time: The longest that the norm of e may stay outside 2 % of its peak, for the problem's own signals.
        overshoot: The most that an output may pass its reference, such as 0.05. The regulator may then read r.
        margin: The least disk margin. Left out, 0.5 is the aim, and less draws a MarginWarning.
        order: The most states that the regulator may have, without those of its anti-windup.
        dt: The sample time. The margin is then that of the sampled loop.
        latency: The number of samples that pass before an input acts.
    """
    require_signals(problem)
    wanted = Specification.checked(settling_time, overshoot, margin, order, dt, latency)
    inputs = _sensors(problem)
    if wanted.dt is not None:
        require_below_nyquist(problem.S, wanted.dt)
    if wanted.timed and not (problem.w0.any() or problem.x0.any() or problem.changes):  # nothing would move
        unit = _linear_design(problem.replace(w0=np.ones(problem.q)), inputs, wanted)
        return dataclasses.replace(unit, problem=problem)
    design = _linear_design(problem, inputs, wanted)
    return design if problem.limits is None or not wanted.timed else _within_limits(design, inputs, wanted)


def _sensors(problem: Problem) -> tuple[str, ...]:
    """What is fed back, once the assumptions have proved to hold."""
    assumptions.stabilisable(problem).require()
    assumptions.well_posed(problem, assumptions.distances_to_zeros(problem, problem.S)).require()
    same = np.array_equal(problem.Cm, problem.C) and np.array_equal(problem.Dm, problem.D)
    if "Cm" not in problem.stated() or same:
        assumptions.detectable_from_error(problem).require()
        return ("e",)
    both = problem.derive(C=np.vstack([problem.C, problem.Cm]), D=None, Q=None, R=None, output_names=None)
    assumptions.detectable_from_error(both).require()
    return ("e", "y")


def _linear_design(problem: Problem, inputs: tuple[str, ...], wanted: Specification) -> RegulatorDesign:
    """The first candidate that meets everything on the whole plant; failing that, the one with the best margin."""
    nearest: tuple[Candidate, RegulatorDesign] | None = None
    fragile = []
    for model in _MODELS[: 1 if problem.n <= SMALL else None]:
        plant = ScaledPlant(reduced_problem(problem, *model), inputs, wanted)
        misled = True
        for trial in _candidates(plant, wanted):
            if (design := _measured(problem, trial.controller, wanted)) is None:
                continue
            nearest, missed = nearest or (trial, design), _misses(design, wanted)
            if not missed and design.margin >= design.least_margin:
                return (
                    design if design.margin >= AIM else dataclasses.replace(design, obstacle=obstacles(plant, wanted))
                )
            fragile += [design] * (not missed)
            if trial.margin < 1.05 * design.margin and (trial.score > MISSED if missed else trial.margin < AIM):
                misled = False  # the search knew as much, and found nothing better
                break
        if not misled or plant.problem is problem:
            break
    why = obstacles(plant, wanted)
    if fragile:
        return dataclasses.replace(max(fragile, key=lambda design: design.margin), obstacle=why)
    if nearest is None:
        raise DesignError(f"no regulator was found that keeps the loop stable: {why}")
    best = nearest[1]
    raise DesignError(
        f"the specification cannot be met: {_misses(best, wanted)}. The best that was found has a margin of "
        f"{best.margin:.3g}, {in_words(best.settling_time, best.overshoot)}, "
        f"and has the order {len(best.controller.A)}. In the way: {why}"
    )


def _candidates(plant: ScaledPlant, wanted: Specification) -> Iterator[Candidate]:
    with threads_for(plant.problem.n):
        search = Search(Ranking(plant, wanted))
        ranked = search.run()
        first = [search.smallest(trial) for trial in ranked[:1]]
    return iter([*first, *ranked][:_MOST_CHECKED])


def _measured(problem: Problem, controller: Controller, wanted: Specification) -> RegulatorDesign | None:
    """With its exact figures on the whole plant; None where it does not regulate that."""
    margins = LoopMargins(problem, controller)
    if not margins.stable:
        return None
    try:
        poles = verify(problem, controller) if controller.dt is None else ClosedLoop(problem, controller).poles
    except DesignError:
        return None
    if controller.dt is not None and ClosedLoop(problem, controller).relative_steady_error > STEADY_STATE:
        return None
    found = response(problem, controller)
    return RegulatorDesign(
        problem=problem,
        poles=poles,
        controller=controller,
        margin=margins.disk,
        settling_time=found.settling_time,
        overshoot=found.overshoot,
        obstacle="",
        least_margin=wanted.margin or AIM,
    )


def _misses(design: RegulatorDesign, wanted: Specification) -> str:
    """What the user asked for, and the design lacks."""
    missed = [f"margin={wanted.margin:g}"] if wanted.margin and design.margin < wanted.margin else []
    missed += wanted.late_or_over(design.settling_time, design.overshoot)
    return " and ".join(missed) + " is out of reach" * bool(missed)


def _within_limits(design: RegulatorDesign, inputs: tuple[str, ...], wanted: Specification) -> RegulatorDesign:
    """The design if it meets the specification within the limits too; else a hastier one that does; else a warning."""
    problem, tried = design.problem, []
    for haste in _HASTES[: None if wanted.settling_time else 1]:
        if haste < 1:
            try:
                design = _linear_design(problem, inputs, wanted.hastened(haste))
            except DesignError:
                break
        design = dataclasses.replace(design, controller=with_limits(problem, design.controller))
        found = design.response_within_limits
        if found is None or not wanted.late_or_over(_SIMULATED * found[0], found[1]):
            return design
        tried.append((design, found))
        if design.lasting_violation() or found[1] == math.inf:
            return design  # it never settles, and `delivered` says why
        if found[0] > (wanted.settling_time or 0) / _HASTES[-1]:
            break
    design, found = tried[0]
    warn(
        f"the limits keep the loop from {' and '.join(wanted.late_or_over(_SIMULATED * found[0], found[1]))}: within "
        f"them it {in_words(*found)}. Smaller signals meet the specification; these need wider limits, or more time"
    )
    return design

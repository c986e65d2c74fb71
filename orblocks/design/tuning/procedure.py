"""The steps that `design_regulator` and `design_pid` share: from the specification to a checked design."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import scipy.linalg

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.analysis.interconnection import reads_own_input
from orblocks.analysis.margins import ADEQUATE_MARGIN
from orblocks.analysis.verification import verify
from orblocks.analysis.worst_case import WorstCases
from orblocks.design.finalise import true_loop_warning
from orblocks.design.tuning import settings
from orblocks.design.tuning.loop_data import Member
from orblocks.design.tuning.objective import Objective
from orblocks.design.tuning.refusals import miss, obstacles, refusal, require_possible
from orblocks.design.tuning.result import SetSummary, TunedDesign
from orblocks.design.tuning.scaled_plant import ScaledPlant
from orblocks.design.tuning.specification import IN_TIME, Specification
from orblocks.design.tuning.structures import Family, Structure
from orblocks.design.tuning.tuner import Outcome, Tuner
from orblocks.errors import DesignError, ModelError, counted, spell_modes
from orblocks.guard import warn
from orblocks.hints import Array
from orblocks.linalg.spectrum import modes
from orblocks.linalg.threads import threads_for
from orblocks.linalg.tolerances import RANK, STEADY_STATE
from orblocks.problem import Problem
from orblocks.problem.model_reduction import SMALL, reduced_problem
from orblocks.problem.plant_set import PlantSet
from orblocks.problem.requirements import require_below_nyquist, require_signals
from orblocks.progress import Progress
from orblocks.remedies import keyword

Made = TypeVar("Made", bound=TunedDesign)
Made_co = TypeVar("Made_co", bound=TunedDesign, covariant=True)


class Method(Protocol[Made_co]):
    """What differs between the design functions."""

    @property
    def noun(self) -> str:
        """What messages call the controller."""

    has_free_outputs: bool
    """Whether any mix of the controller's outputs is again a controller of the method."""

    @property
    def sensors(self) -> tuple[str, ...]:
        """The signals beside r that the controller reads: e, or e and y."""

    def require(self, problem: Problem) -> None:
        """Refuse a plant that fails the method's assumptions."""

    def plant(self, model: Problem, wanted: Specification) -> ScaledPlant:
        """The nominal model with the method's sensors and internal model."""

    def family(self, plant: ScaledPlant, wanted: Specification) -> Family:
        """The controllers to choose from."""

    def design(self, structure: Structure, wanted: Specification, **fields: Any) -> Made_co:
        """The design, with its anti-windup, from the tuned controller and the fields of `TunedDesign`."""


def tuned_design(method: Method[Made], plants: PlantSet, wanted: Specification) -> Made:
    """Tune a controller of the method for all the plants, and check it against the specification."""
    plants, wanted = in_the_time_base(plants, wanted)
    nominal = plants.nominal
    sensors = [*nominal.output_names, *(f"y[{j}]" for j in range(len(nominal.Cm) * has_further_sensors(nominal)))]
    wanted = wanted.for_sensors(sensors, len(sensors) if "y" in method.sensors else nominal.p)
    for name, member in plants.members.items():
        try:
            require_signals(member)
            _require_same_signals(member, plants.nominal)
            method.require(member)
            if wanted.dt is not None:
                require_below_nyquist(member.S, wanted.dt)
            require_possible(member, wanted, method.plant)
        except (DesignError, ModelError) as error:
            if len(plants.members) == 1:
                raise
            raise type(error)(f"at {name}, {error}") from None
    with Progress(lambda count: f"tuning the {method.noun} on {counted(int(count), 'plant')}") as progress:
        if wanted.timed and not (nominal.w0.any() or nominal.x0.any() or nominal.changes):  # nothing would move
            moving = plants.mapped(lambda member: member.replace(w0=np.ones(member.q)))
            return _at_rest(_linear_design(method, moving, wanted, progress), plants)
        design = _linear_design(method, plants, wanted, progress)
        if not wanted.timed or nominal.tables:
            return design
        return _as_it_will_run(design, wanted, lambda faster: _linear_design(method, plants, faster, progress))


def has_further_sensors(problem: Problem) -> bool:
    """Whether y is anything but the regulated outputs."""
    return "Cm" in problem.stated() and not problem.measures_outputs


def _at_rest(design: Made, plants: PlantSet) -> Made:
    """The design for the user's own problems, in which w starts from zero."""
    summary, nominal = design._set, plants.nominal
    if summary is not None:
        others = (member.replace(w0=np.zeros(member.q)) for member in summary.problems[1:])
        summary = dataclasses.replace(summary, problems=(nominal, *others))
    return dataclasses.replace(design, problem=nominal, _set=summary, _box=design._box and plants)


def in_the_time_base(plants: PlantSet, wanted: Specification) -> tuple[PlantSet, Specification]:
    """A discrete plant sets the sample time, and with feedthrough also a latency.

    A loop whose continuous plant is only sampled gives way to that plant, so that the design is checked between the
    samples too. Its sample time is then a default.
    """
    source = plants.sources.get(plants.nominal)
    if source is not None and source.unsampled is not source.problem:
        wanted = dataclasses.replace(wanted, dt=wanted.dt or source.problem.dt)
        plants = plants.mapped(lambda member, sources=plants.sources: sources[member].unsampled)  # type: ignore[misc]
    dt = plants.nominal.dt
    if dt is None:
        if wanted.latency and wanted.dt is None:
            raise ModelError("latency counts samples, so it needs dt=; a time is the problem's delay=")
        return plants, wanted
    if wanted.dt is not None and not math.isclose(wanted.dt, dt):
        raise ModelError(
            f"the plant is discrete, with dt = {dt:g}, so its controller cannot have {keyword('dt', wanted.dt)}; "
            "leave that out, or state the plant at that sample time"
        )
    direct = any(reads_own_input(member, ("e", "y")) for member in plants.members.values())
    return plants, dataclasses.replace(wanted, dt=dt, latency=max(wanted.latency, int(direct)))


def _require_same_signals(member: Problem, nominal: Problem) -> None:
    own, first = (
        [mode.value for mode in modes(each.S) if mode.value.real >= 0 for _ in range(mode.index)]
        for each in (member, nominal)
    )
    if len(own) != len(first) or not np.allclose(np.sort(own), np.sort(first), rtol=1e-9, atol=0):
        raise ModelError(
            f"the signals have the modes {spell_modes(own)}, but the nominal ones have {spell_modes(first)}; one "
            "internal model needs the same modes in every plant, so give each the sum of all the signals"
        )


def _linear_design(method: Method[Made], plants: PlantSet, wanted: Specification, progress: Progress) -> Made:
    """The best design that the tuner finds. It is refused if it misses a bound."""
    best: Outcome | None = None
    for plant, tuner in _tuners(method, plants, wanted, progress):
        with threads_for(plant.problem.n):
            found = tuner.run()
        if found is not None and (best is None or found.rank < best.rank):
            best = found
        if best is not None and not best.missed and best.worst["margin"].value >= wanted.least_margin:
            break
    if best is None:
        where = " on every plant of the set" if len(plants.members) > 1 else ""
        raise DesignError(f"no {method.noun} was found that keeps the loop stable{where}: {obstacles(plant, wanted)}")
    if best.missed:
        raise DesignError(refusal(method.noun, best, wanted, obstacles(plant, wanted)))
    if method.has_free_outputs:
        best = _without_idle_commands(best, plant.input_scales, wanted)
    figures = {name: best.worst[name].value for name in ("margin", *IN_TIME)}
    nominal, controller = plants.nominal, best.worst.controller
    loop = ClosedLoop(nominal, controller)
    poles = verify(nominal, controller) if wanted.dt is None else loop.poles
    if wanted.dt is not None and loop.relative_steady_error > STEADY_STATE:
        raise DesignError("rounding leaves a steady-state error at the samples; take a longer dt, or fewer signals")
    return method.design(
        best.trial.structure,
        wanted,
        problem=nominal,
        poles=poles,
        controller=controller,
        margin=figures["margin"],
        settling_time=figures["settling_time"],
        overshoot=figures["overshoot"],
        obstacle=obstacles(plant, wanted) if figures["margin"] < ADEQUATE_MARGIN else "",
        least_margin=wanted.least_margin,
        _set=_summary(best) if len(plants.members) > 1 else None,
        _box=plants if plants.ranges else None,
    )


def _without_idle_commands(found: Outcome, scales: Array, wanted: Specification) -> Outcome:
    """Take out the commands that no plant feels, such as those of twin actuators that oppose each other.

    They hardly change the cost, so the optimiser leaves a trace of them. `scales` holds the size of each input.
    """
    plants, controller = found.worst.plants, found.worst.controller
    effects = np.vstack([matrix for each in plants.members.values() for matrix in (each.B, each.D, each.Dm)]) * scales
    effects = effects[effects.any(axis=1)]
    idle = scipy.linalg.null_space(effects / np.abs(effects).max(axis=1, keepdims=True), RANK)
    if not idle.size:
        return found
    kept = np.eye(len(scales)) - scales[:, None] * (idle @ idle.T) / scales
    worst = WorstCases(plants, dataclasses.replace(controller, C=kept @ controller.C, D=kept @ controller.D))
    weaker = worst["margin"].value < min(found.worst["margin"].value, wanted.least_margin)
    if weaker or wanted.missed({name: worst[name].value for name in wanted.bounds}):
        return found
    return dataclasses.replace(found, worst=worst)


def _tuners(
    method: Method[Made], plants: PlantSet, wanted: Specification, progress: Progress
) -> Iterator[tuple[ScaledPlant, Tuner]]:
    """The tuners to try in turn: first with any light resonances moved, and last on a finer model of a large plant."""
    large = plants.nominal.dt is None and max(member.n for member in plants.members.values()) > SMALL
    for number, (tolerance, most) in enumerate(settings.MODELS[: 1 + large]):
        model = partial(tuner_model, tolerance=tolerance, most=most)
        plant = method.plant(model(plants.nominal), wanted)
        if number and plant.problem.n == plants.nominal.n == reduced_problem(plants.nominal, *settings.MODELS[0]).n:
            return
        nominal = plant.problem
        objective = Objective.of(wanted, plant, bool(plants.ranges))
        shifted = _with_shifted_resonances(nominal) if len(plants.members) == 1 and not number else []
        for others in ([shifted] if shifted else []) + [[]]:
            family = method.family(plant, wanted)
            member = partial(Member, inputs=family.reads, dt=wanted.dt, latency=wanted.latency)
            modelled = partial(_modelled, member, model)
            yield plant, Tuner(plants, modelled, list(map(member, others)), wanted, objective, family, progress)


def _modelled(member: Callable[[Problem], Member], model: Callable[[Problem], Problem], problem: Problem) -> Member:
    return member(model(problem))


def tuner_model(problem: Problem, tolerance: float = 0.0, most: int | None = None) -> Problem:
    """The plant that the tuner works on: a large one is reduced, and a pole at z = -1 is moved into the w-plane."""
    if problem.dt is not None and np.abs(np.linalg.eigvals(problem.A) + 1).min() < 1e-5:
        return problem.derive(A=(1 - 1e-4) * problem.A)
    return problem if most is None else reduced_problem(problem, tolerance, most)


def _with_shifted_resonances(problem: Problem) -> list[Problem]:
    """The plant a little faster and a little slower, if it has a light resonance that a controller could cancel."""
    stated, factors = problem.stated(), (1 / settings.RESONANCE_SHIFT, settings.RESONANCE_SHIFT)
    A, B = np.asarray(stated["A"]), np.asarray(stated["B"])
    if not A.size:  # a dead time alone
        return []
    values, left, right = scipy.linalg.eig(A, left=True)
    poles = values if problem.dt is None else np.log(np.where(values, values, 0.5))
    sizes = np.abs(poles.imag) * (values.imag != 0)
    light = (np.abs(poles.real) < settings.LIGHT_DAMPING * sizes) & (sizes > 1e-4 * np.abs(poles).max(initial=0))
    if not light.any():
        return []
    if problem.dt is None:
        inside = problem.internal_delays  # their approximants are part of A, and move with it
        delays = [None if inside is None else inside / [1, 1, factor] for factor in factors]
        return [problem.replace(A=k * A, B=k * B, internal_delays=d) for k, d in zip(factors, delays, strict=True)]
    z, V, W = values[light], right[:, light], left[:, light].conj().T
    W = np.linalg.solve(W @ V, W)
    moved = [z**factor - z for factor in factors]  # with B moved in proportion, the steady-state gain stays
    return [problem.replace(A=A + (V * by @ W).real, B=B + (V * (by / (z - 1)) @ W @ B).real) for by in moved]


def _summary(outcome: Outcome) -> SetSummary:
    worst = outcome.worst
    shown = tuple(dict.fromkeys(("margin", "peak_sensitivity", "noise_gain", *IN_TIME, *outcome.wanted.bounds)))
    cases = [worst[name] for name in shown]
    problems = dict(worst.plants.members)
    for case in cases:
        if case.problem not in problems.values():
            problems[case.where] = case.problem
    return SetSummary(
        description=f"{worst.plants.describe()}; {worst.method()}",
        figures=shown,
        values=tuple(case.value for case in cases),
        places=tuple(case.where for case in cases),
        names=tuple(problems),
        problems=tuple(problems.values()),
    )


def _as_it_will_run(design: Made, wanted: Specification, redesign: Callable[[Specification], Made]) -> Made:
    """The design if it meets the specification as it will run too; else a faster one that does; else a warning."""

    def missed(each: Made) -> list[str]:
        found = each.response_within_limits
        return [] if found is None else wanted.missed({"settling_time": found[0], "overshoot": found[1]})

    found = design.response_within_limits
    if found is None or not missed(design):
        return design
    if true_loop_warning(design):
        return design  # it never settles, and `finalise` says why
    limits_alone = not any(loop.is_nonlinear for loop in design.loops.values())
    if wanted.settling_time is not None and found[0] < wanted.settling_time / settings.SPEEDUPS[-1]:
        for fraction in settings.SPEEDUPS:
            try:
                # The limits hold the input, so the overshoot of the faster linear loop is no reason to read r.
                faster = redesign(wanted.faster(fraction, "r" in design.controller.inputs))
            except DesignError:
                break
            if not missed(faster):
                return faster
    bounds = " and ".join(miss(name, found[IN_TIME.index(name)], wanted) for name in missed(design))
    if limits_alone:
        warn(
            f"the limits keep the loop from {bounds}: within them it {design.true_response_in_words()}. Smaller "
            "signals meet the specification; these need wider limits, or more time"
        )
    else:
        warn(
            f"on the nonlinear plant the loop misses {bounds}: it {design.true_response_in_words()}. Smaller signals "
            "meet the specification; for these, move the set point more slowly, or design on the operating points "
            "along the way"
        )
    return design

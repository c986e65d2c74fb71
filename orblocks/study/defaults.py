"""The length, the sample time and the weights of a study, where the user gives none."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orblocks.analysis.response import response
from orblocks.arrays import as_positive
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array, MatrixLike
from orblocks.linalg.spectrum import modes
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.simulation.run import Run, require_method
from orblocks.simulation.wiring import closed_loop
from orblocks.study.case import glance, refusal, run_case
from orblocks.study.loops import linear_problem
from orblocks.study.metrics import require_weights
from orblocks.study.settings import Setup, Wire

_TIME_CONSTANTS = 8  # of the slowest pole: they leave 3e-4 of it
_SETTLINGS = (2.0, 3.0)  # a run lasts between these multiples of its settling time
_NONLINEAR = 1.5  # room for a plant that is slower than its linearisation
_LAGGARD = 3  # times the median length: a design that takes longer must not squash the others' plots
_CYCLES, _MOST_STRETCH = 2, 10  # of the slowest wave are shown, unless they dwarf the transient by more than this
_MOST_GROWTH = 16  # time constants of a growing signal: it takes 7 of the error's digits
_SAMPLES, _SAMPLES_A_CYCLE = 4000, 40
_MOST_FOR_POLES, _MOST_SAMPLES = 40_000, 200_000


def set_up(
    designs: dict[str, object],
    plants: Sequence[object],
    T: float | None,
    dt: float | None,
    Qx: MatrixLike | None,
    Ru: MatrixLike | None,
    wire: Wire | None,
    method: str,
) -> Setup:
    """Fill in the defaults, from the designs and the first of the plants."""
    require_method(method)
    if wire is not None and not callable(wire):
        raise ModelError(f"wire must be a function wire(plant, design) that returns a diagram, but is {wire!r:.60}")
    ours = [design for design in designs.values() if isinstance(design, Design)]
    signals = ours[0].problem if ours else next((plant for plant in plants if isinstance(plant, Problem)), None)
    problems = [problem for plant in plants if (problem := linear_problem(plant, signals))] or [d.problem for d in ours]
    own = [pair for design in ours if (pair := design.cost_weights())]
    weights = "as given"
    if Qx is None and Ru is None:
        shared = len(own) == len(designs) and all(
            np.array_equal(a, b) for pair in own for a, b in zip(pair, own[0], strict=True)
        )
        Qx, Ru, weights = (*own[0], "the designs' own") if shared else (1.0, 1.0, "the identity")
    setup = Setup(1.0, 1.0, 1.0 if Qx is None else Qx, 1.0 if Ru is None else Ru, wire or closed_loop, method, weights)
    setup = replace(setup, signals=signals)
    if wire is None and problems:
        require_weights(problems[0], setup.Qx, setup.Ru)

    rates = [mode.value for each in problems[:1] for mode in modes(each.S)]
    cycles = [2 * np.pi / s.imag for s in rates if s.imag > 0]
    poles = [design.poles for design in ours]
    guessed = T is None
    if T is None:
        glances = [(design, glance(design, plants[0], setup) if plants else None) for design in designs.values()]
        events = [float(time) for _, run in glances if run is not None for time in run.changes]
        change = max([0.0, *events, *(time for problem in problems for time, _ in problem.changes)])
        loops = [(design, found) for design, run in glances if (found := _poles(design, run)) is not None]
        poles = [found for _, found in loops]
        loops = [loop for loop in loops if not unstable_poles(loop[1]).size] or loops
        lengths = sorted(_length(design, found, plants, setup, change) for design, found in loops)
        if not lengths:
            faults = {name: refusal(design, plants[0], setup) for name, design in designs.items() if plants}
            if faults and all(faults.values()):
                raise ModelError("; ".join(f"{name!r} cannot be wired: {fault}" for name, fault in faults.items()))
            raise ModelError("T is missing, and there is no linear loop whose poles would suggest one; give T=")
        length = min(lengths[-1], _LAGGARD * lengths[(len(lengths) - 1) // 2])
        length *= _NONLINEAR if any(isinstance(plant, NonlinearPlant) for plant in plants) else 1.0
        waves = [_CYCLES * cycle for cycle in cycles if _CYCLES * cycle <= _MOST_STRETCH * length]
        length = min([max([length, *waves]), *(_MOST_GROWTH / s.real for s in rates if s.real > 0)])
        T = change + float(f"{length:.2g}")
    T = as_positive("T", T)
    if dt is None:
        fastest = max((np.abs(each).max(initial=0) for each in poles), default=0.0)
        for_waves = _SAMPLES_A_CYCLE * T / min(cycles, default=np.inf)
        samples = max(_SAMPLES, for_waves, min(2 * T * fastest, _MOST_FOR_POLES))
        dt = T / (1000 * math.ceil(min(samples, _MOST_SAMPLES) / 1000))
    return replace(setup, T=T, dt=as_positive("dt", dt), guessed=guessed)


def _poles(design: object, run: Run | None) -> Array | None:
    if isinstance(design, Design):
        return design.poles
    return run.motion.poles if run is not None and run.motion else None


def _length(design: object, poles: Array, plants: Sequence[object], setup: Setup, change: float) -> float:
    """By the slowest pole; but less where it hardly shows in the error, and more where limits hold the loop back."""
    rates = np.abs(poles.real)
    length = float(_TIME_CONSTANTS / np.min(rates, where=rates > 1e-9 * np.abs(poles), initial=np.inf)) or 10.0
    first = linear_problem(plants[0], setup.signals) if plants else None
    if isinstance(design, Design) and (first is None or first.limits is None):
        if design.controller is None:
            return length
        settling = response(design.problem, design.controller).settling_time
    else:
        plant = first if first is not None and (setup.wire is closed_loop or isinstance(plants[0], Problem)) else None
        quiet = plant.replace(noise=None) if plant is not None and plant.noise else plant
        trial = replace(setup, T=change + length, dt=(change + length) / _SAMPLES, method="auto")
        settling = run_case(design, quiet or plants[0], trial).row["settling_time"]
    return float(np.clip(length, *np.multiply(_SETTLINGS, settling))) if 0 < settling < np.inf else length

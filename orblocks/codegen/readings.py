"""What each reading of the C code is, and the operating point that it counts from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from orblocks.codegen.text import signed_terms
from orblocks.hints import Array
from orblocks.problem import Problem

_MOST_TERMS = 6  # of a formula that describes a signal


class Reading(NamedTuple):
    """One entry of v: a short name, its meaning in words, and its value at the operating point."""

    label: str
    meaning: str
    operating_point: float = 0.0


def readings_of(problem: Problem, signal: str) -> list[Reading]:
    """The entries of a signal, which is "x", "w", "r", "e" or "y"."""
    w = [f"w[{i}]" for i in range(problem.q)]
    if signal == "x":
        states = zip(problem.state_names, problem.operating_x, strict=True)
        return [Reading(f"x {name}", f"x: the state {name}", point) for name, point in states]
    if signal == "w":
        meaning = "{}: a state of the exosystem, from {:g} at t = 0, with the rate {}"
        return [
            Reading(f"w {i}", meaning.format(w[i], problem.w0[i], _formula(problem.S[i], w))) for i in range(len(w))
        ]
    outputs = list(zip(problem.output_names, problem.operating_y, strict=True))
    if signal == "r":
        return [Reading(f"r {name}", f"r: the reference for {name}", point) for name, point in outputs]
    sensors, errors = np.hstack([problem.Cm, problem.Dm, problem.Qm]), np.hstack([problem.C, problem.D, problem.Q])
    if signal == "e" or np.array_equal(sensors, errors):
        return [Reading(f"{signal} {name}", f"{signal}: {name}, measured MINUS reference") for name, _ in outputs]
    names = [*problem.state_names, *problem.input_names, *w]
    return [
        Reading(f"y {i}", f"y[{i}]: the measurement {_formula(row, names)}", _operating_point(problem, row))
        for i, row in enumerate(sensors)
    ]


def _operating_point(problem: Problem, sensor: Array) -> float:
    """What a sensor reads at the operating point. `sensor` is its row of [Cm, Dm, Qm]."""
    on_plant, on_w = np.split(sensor, [problem.n + problem.m])
    for i in np.flatnonzero((np.hstack([problem.C, problem.D]) == on_plant).all(axis=1)):
        is_error = problem.R[i].any() and (on_w == problem.Q[i]).all()
        return 0.0 if is_error else float(problem.operating_y[i])
    return float(on_plant @ np.concatenate([problem.operating_x, problem.operating_u]))


def _formula(row: Array, names: Sequence[str]) -> str:
    """Write row @ names for a comment, such as "2 speed - current"."""
    terms = signed_terms(row, names, "{:g}".format)
    if len(terms) > _MOST_TERMS:
        terms[_MOST_TERMS:] = ["+ ..."]
    return " ".join(terms).removeprefix("+ ") or "0"

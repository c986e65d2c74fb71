"""`design_pid` on the process models of Åström and Hägglund's test batch, beside the classical tuning rules.

A rule has no bounds to keep to. So `design_pid` is given the peak sensitivity and the noise gain that the rule's own
controller has, and the two are compared by their IAE after a unit step at the plant's input.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any

import control
import numpy as np

import orblocks as orb
from benchmarks.plant_sets import DATA
from benchmarks.timing import Line, timed
from orblocks.linalg.transition import StateTransition

_s = control.tf("s")
_PADE_ORDER = 10
_FILTER_RATIO = 10  # of a rule's derivative time to its filter's time


def load_iae(plant: control.TransferFunction, delay: float, K: control.LTI) -> float:
    """The integral of |e| after a unit step at the input, for u = K e, as python-control simulates it."""
    delayed = control.ss(plant) * control.ss(control.tf(*control.pade(delay, _PADE_ORDER))) if delay else plant
    loop = control.feedback(control.ss(delayed), control.ss(K), sign=1)
    t = np.linspace(0, 12 / -loop.poles().real.max(), 20_001)
    return float(np.trapezoid(np.abs(control.step_response(loop, t).outputs), t))


def _step_model(plant: control.TransferFunction, delay: float) -> tuple[float, float, float]:
    """(slope, L, T) of slope × T exp(-L s) / (T s + 1), from the steepest tangent and the time to reach 63 %."""
    if not plant.den[0][0][-1]:  # an integrator, whose step response has an asymptote
        numerator, denominator = plant.num[0][0], plant.den[0][0][:-1]
        return numerator[-1] / denominator[-1], delay + denominator[-2] / denominator[-1], np.inf
    t = np.linspace(0, 5 / -plant.poles().real.max(), 100_001)
    A, B, C, D = control.ssdata(plant)  # python-control would take a second for so many samples
    with_step = StateTransition(np.block([[A, B], [np.zeros((1, len(A) + 1))]]))
    y = with_step.samples(np.eye(len(A) + 1)[-1], t[1], len(t)) @ np.append(C, D)
    slopes = np.gradient(y, t)
    steepest, gain = slopes.argmax(), float(plant.dcgain())
    apparent = t[steepest] - y[steepest] / slopes[steepest]
    lag = t[np.argmax(y >= 0.632 * gain)] - apparent
    return gain / lag, delay + apparent, lag


def _standard_form(K: float, Ti: float, Td: float) -> control.TransferFunction:
    return -K * (1 + 1 / (Ti * _s) + Td * _s / (1 + Td / _FILTER_RATIO * _s))


def simc(slope: float, L: float, T: float) -> control.TransferFunction:
    """The SIMC PID with a closed-loop time constant of L (Grimholt and Skogestad, J. Process Control 70, 2018)."""
    K, Ti, Td = 1 / (2 * slope * L), min(T, 8 * L), L / 3
    return _standard_form(K * (1 + Td / Ti), Ti + Td, Ti * Td / (Ti + Td))  # from the series form


def amigo(slope: float, L: float, T: float) -> control.TransferFunction:
    """The AMIGO PID (Åström and Hägglund, J. Process Control 14, 2004)."""
    ratio = L / T
    return _standard_form(
        (0.2 * ratio + 0.45) / (slope * L), L * (0.4 * ratio + 0.8) / (ratio + 0.1), 0.5 * L / (0.3 * ratio + 1)
    )


def _feedback(design: orb.Design) -> control.StateSpace:
    return orb.to_control(design)[0, 0]


def _spread(ratios: list[float]) -> str:
    return f"IAE {np.median(ratios):.3f} times the peer's in the median, from {min(ratios):.3f} to {max(ratios):.3f}"


def _cases() -> list[tuple[control.TransferFunction, float, orb.Problem, dict[str, Any]]]:
    """For each process model: its transfer function, its delay, the problem, and its entry in the file."""
    cases = []
    for data in json.loads((DATA / "process.json").read_text(encoding="utf-8"))["plants"].values():
        plant = control.tf(data["num"], data["den"])
        cases.append((plant, data["delay"], orb.Problem.tracking(plant, 1, delay=data["delay"] or None), data))
    return cases


def against_rule(rule: Callable[[float, float, float], control.TransferFunction]) -> tuple[list[float], list[float]]:
    """For each process model, the IAE of `design_pid` over that of the rule, and the rule's peak sensitivity."""
    ratios, peaks = [], []
    for plant, delay, problem, _ in _cases():
        K = rule(*_step_model(plant, delay))
        found = orb.margins(K, problem)
        design = orb.design_pid(problem, peak_sensitivity=found.peak_sensitivity, noise_gain=found.noise_gain)
        ratios.append(load_iae(plant, delay, _feedback(design)) / load_iae(plant, delay, K))
        peaks.append(found.peak_sensitivity)
    return ratios, peaks


def pid() -> Iterator[Line]:
    """The IAE after a load, as a ratio to that of each peer."""
    if not DATA.is_dir():
        yield Line("process models", "", "skipped: the plants are not in ../shared/benchmark", "")
        return
    cases = _cases()
    for method in (orb.design_pid, orb.design_regulator):
        ratios, times = [], []
        for plant, delay, problem, data in cases:
            asked = {"peak_sensitivity": 1.4, "noise_gain": data["noise_gain"]}
            seconds, design = timed(lambda: method(problem, **asked), seconds=0, least=1)  # noqa: B023
            ratios.append(load_iae(plant, delay, _feedback(design)) / data["pid_iae"])
            times.append(seconds)
        yield Line(
            f"`{method.__name__}`, {len(cases)} process models",
            "a PID optimised by Nelder-Mead",
            _spread(ratios),
            f"{np.median(times):.1f} s in the median, and at most {max(times):.1f} s",
            "within 3 %",
            max(ratios) <= 1.03,
        )
    for rule in (simc, amigo):
        ratios, peaks = against_rule(rule)
        yield Line(
            f"`design_pid`, {len(cases)} process models",
            f"{rule.__name__.upper()}, at the rule's own peak sensitivity and noise gain",
            _spread(ratios),
            f"the rule's peak sensitivity is {min(peaks):.2f} to {max(peaks):.2f}",
        )

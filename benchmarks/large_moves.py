"""Four jobs with large moves or wide ranges. Each design runs as compiled C, beside a baseline.

The servo, the reactor and the aircraft come with their baselines and their simulations from `../shared/jobs`.
"""

import ctypes
import importlib
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
from scipy.optimize import linprog
from scipy.signal import cont2discrete

import orblocks as orb
from benchmarks.plant_sets import DATA
from benchmarks.timing import Line, timed

JOBS = DATA.parent / "jobs"

# A motor, a gear and an elastic shaft, from Bemporad and Mosca, "Fulfilling hard constraints in uncertain linear
# systems by reference managing", Automatica 34, 1998. The states are the load's angle and speed, and the motor's.
_STIFFNESS, VOLTS, TORQUE, SHAFT_DT = 1280.2, 220.0, 78.5, 0.05
_A = np.array(
    [
        [0, 1, 0, 0],
        [-_STIFFNESS / 25, -1, _STIFFNESS / 500, 0],
        [0, 0, 0, 1],
        [_STIFFNESS / 10, 0, -_STIFFNESS / 200, -10.2],
    ]
)
_B, _LOAD, _TWIST = np.eye(4)[:, [3]], np.eye(4)[:, [1]] / 25, np.array([_STIFFNESS, 0, -_STIFFNESS / 20, 0])
_BETWEEN = 10  # points to a sample, at which the shaft's torque is watched


class CompiledLaw:
    """A design's C code in double precision. Called with the readings, it returns the first command."""

    def __init__(self, design: orb.Design, **options: Any) -> None:
        with tempfile.TemporaryDirectory() as folder:
            orb.save(design, Path(folder, "law.c"), **options)
            subprocess.run(["cc", "-O2", "-shared", "-fPIC", "law.c", "-o", "law.so"], cwd=folder, check=True)
            self._library = ctypes.CDLL(str(Path(folder, "law.so")))
        self._state, self._reads_r = ctypes.create_string_buffer(2**17), "r" in design.control_law.inputs

    def started(self) -> "CompiledLaw":
        self._library.law_init(self._state)
        return self

    def _readings(self, r: float, output: float, *more: float) -> Any:
        values = [output - r, *[r] * self._reads_r, *more]
        return (ctypes.c_double * len(values))(*values)

    def taking_over(self, output: float, applied: float) -> "CompiledLaw":
        self._library.law_track(self.started()._state, self._readings(output, output), (ctypes.c_double * 1)(applied))
        return self

    def __call__(self, r: float, output: float, *more: float) -> float:
        u = (ctypes.c_double * 1)()
        self._library.law_step(self._state, self._readings(r, output, *more), u)
        return float(u[0])


def job(name: str) -> ModuleType:
    """The module of one of the shared jobs."""
    with mock.patch.object(sys, "path", [str(JOBS), *sys.path]), mock.patch.object(sys, "dont_write_bytecode", True):
        return importlib.import_module(name)


def _designed(make: Callable[[], Any]) -> tuple[float, Any]:
    with warnings.catch_warnings(action="ignore", category=orb.DesignWarning):  # the line says what is reached
        return timed(make, seconds=0, least=1)


def _settling_time(t: np.ndarray, error: np.ndarray, band: float) -> float:
    outside = np.flatnonzero(np.abs(error) > band)
    return np.inf if outside[-1] == len(t) - 1 else float(t[outside[-1] + 1])


def shaft_problem(step: float = np.pi) -> orb.Problem:
    """The shaft, with its voltage and its torque bounded. Only the load's angle is measured."""
    plant = _A, _B, [1, 0, 0, 0]
    return orb.Problem.tracking(plant, step, disturbance=0, Bd=_LOAD, limits=VOLTS, Cb=_TWIST, output_limits=TORQUE)


def shaft_run(law: Callable[[float, float], float], set_points: np.ndarray, load: float = 0.0) -> np.ndarray:
    """The rows of the time, the angle and the torque, for a set point at each sample."""
    F, G = cont2discrete((_A, np.hstack([_B, _LOAD]), np.eye(4), 0), SHAFT_DT / _BETWEEN)[:2]
    x, states = np.zeros(4), []
    for r in set_points:
        inputs = [np.clip(law(r, x[0]), -VOLTS, VOLTS), load]
        for _ in range(_BETWEEN):
            states.append(x)
            x = F @ x + G @ inputs
    return np.array([SHAFT_DT / _BETWEEN * np.arange(len(states)), np.array(states)[:, 0], np.array(states) @ _TWIST])


def fastest_move(step: float) -> float:
    """The least settling time that any input gives the shaft within its bounds, by linear programs over the samples."""
    F, G = cont2discrete((_A, _B, np.eye(4), 0), SHAFT_DT)[:2]
    count = round((step + 3) / SHAFT_DT)
    states = np.zeros((count + 1, 4, count))  # each as a function of all the inputs
    for k in range(count):
        states[k + 1] = F @ states[k] + G @ np.eye(1, count, k)
    angle, torque = states[:, 0], _TWIST @ states

    def settles_by(sample: int) -> bool:
        late = angle[sample:]
        most = np.concatenate([np.full(2 * len(torque), TORQUE), np.repeat([1.02 * step, -0.98 * step], len(late))])
        return bool(
            linprog(np.zeros(count), np.vstack([torque, -torque, late, -late]), most, bounds=(-VOLTS, VOLTS)).success
        )

    too_soon, enough = 0, count
    while enough - too_soon > 1:
        middle = (too_soon + enough) // 2
        too_soon, enough = (too_soon, middle) if settles_by(middle) else (middle, enough)
    return enough * SHAFT_DT


def shaft() -> Iterator[Line]:
    """One design makes both moves."""
    asked: dict[str, Any] = {"settling_time": 1.5, "overshoot": 0.02, "dt": SHAFT_DT}
    law = CompiledLaw(_designed(lambda: orb.design_regulator(shaft_problem(), **asked))[1])
    for step in (np.pi, 10.0):
        t, angle, torque = shaft_run(law.started(), np.full(round(2 * (step + 3) / SHAFT_DT), step))
        time, fastest, peak = _settling_time(t, angle - step, 0.02 * step), fastest_move(step), np.abs(torque).max()
        yield Line(
            f"shaft, {step:.3g} rad",
            "the fastest possible move",
            f"{time / fastest:.2f} times as long ({time:.2f} s against {fastest:.2f} s)",
            f"a torque of {peak:.1f} Nm, of {TORQUE}",
            "1.2 times as long, within the bound",
            bool(time <= 1.2 * fastest and peak <= TORQUE),
        )


def servo() -> Iterator[Line]:
    """The worst over five inertias. The baseline reads the speed too."""
    own = job("servo")
    plants = orb.PlantSet(lambda ratio=2.0: own.problem(ratio), ratio=(1, 5))
    asked: dict[str, Any] = {"settling_time": 0.25, "overshoot": 0.02, "peak_sensitivity": 1.7, "noise_gain": 4800}
    seconds, design = _designed(lambda: orb.design_regulator(plants, **asked, dt=own.DT, latency=1))
    law = CompiledLaw(design)

    def worst(start: Callable[[], Callable[..., float]]) -> list[float]:
        runs = [own.run(start(), ratio, 10.0) for ratio in (1, 1.5, 2, 3.5, 5)]
        return [max(run[key] for run in runs) for key in ("settle", "overshoot", "load_mrad")]

    def ours() -> Callable[..., float]:
        law.started()
        return lambda r, angle, speed: law(r, angle)

    found, words = worst(ours), "{:.3f} s, {:.1%} of overshoot, {:.0f} mrad under the load"
    yield Line(
        "servo, 10 rad and then 2 Nm",
        "a cascade with a braking curve",
        f"{words.format(*found)}; against {words.format(*worst(own.Cascade))}",
        f"designed in {seconds:.0f} s",
        "0.25 s, 2 %, 30 mrad, in a minute",
        bool((np.array([*found, seconds]) <= [0.25, 0.02, 30, 60]).all()),
    )


def reactor() -> Iterator[Line]:
    """One design, for the first of the moves. The baseline also feeds the feed's temperature forward."""
    own = job("cstr")
    problem = own.problem(325.0, 60.0, 0.0).replace(output_limits=orb.between(None, own.BOUND - 325))
    seconds, design = _designed(lambda: orb.design_regulator(problem, noise_gain=100, dt=own.DT, latency=1))
    law = CompiledLaw(design, absolute=True)

    def move(controller: Callable[..., float], start: float, end: float) -> tuple[float, float]:
        t, temperature = own.simulate(controller, start, lambda _: end, lambda _: 350.0, 8).T[:2]
        return _settling_time(t, temperature - end, 0.5), temperature.max()

    for start, end in ((325.0, 385.0), (385.0, 325.0)):
        law.taking_over(start, own.trim(start)[1])
        (time, peak), theirs = move(lambda r, T, feed: law(r, T), start, end), move(own.Pid(start), start, end)
        yield Line(
            f"reactor, {start:g} to {end:g} K",
            "a PID behind a ramp",
            f"{time:.2f} min to within 0.5 K, up to {peak:.1f} K; against {theirs[0]:.2f} min and {theirs[1]:.1f} K",
            f"margin {design.margin:.2f} on the way; designed in {seconds:.0f} s",
            "2.6 min, under 388 K",
            bool(time <= 2.6 and peak < own.BOUND),
        )


def aircraft() -> Iterator[Line]:
    """The worst over 13 dynamic pressures, of which most lie between the breakpoints."""
    own, pressures = job("aircraft"), np.geomspace(3, 60, 13) * np.array([1, *[1.07] * 11, 1])
    asked: dict[str, Any] = {"settling_time": 1.5, "overshoot": 0.05, "dt": own.DT, "latency": 1}
    plants = orb.PlantSet(own.problem, kpa=(3, 60))

    def worst(start: Callable[[], Callable[..., float]]) -> str:
        runs = [own.simulate(start(), lambda _, kpa=kpa: kpa, lambda _: 0.2, 8) for kpa in pressures]
        time = max(_settling_time(t, q - 0.2, 0.004) for t, q, _ in runs)
        return f"{time:.2f} s, {max(q.max() for _, q, _ in runs) / 0.2 - 1:.1%} of overshoot"

    def baseline_at(kpa: float) -> orb.Controller:
        pi = own.ScheduledPi()
        A, B, C, D = np.reshape([1, 1, -pi.ki * own.DT / kpa, -(pi.kp + pi.ki * own.DT) / kpa], (4, 1, 1))
        return orb.Controller(A, B, C, D, ("e",), (1,), own.DT, 1)

    theirs = min(orb.margins(baseline_at(kpa), own.problem(kpa)).disk for kpa in pressures)
    methods: list[Callable[..., Any]] = [orb.design_regulator, orb.design_pid]
    for make in methods:
        seconds, design = _designed(partial(make, plants, schedule="kpa", **asked))
        alone = sum(_designed(partial(make, own.problem(kpa), **asked))[0] for kpa in own.POINTS)
        margin = min(design.margin, *(orb.margins(design.at(kpa=kpa), own.problem(kpa)).disk for kpa in pressures))
        ours = worst(CompiledLaw(design).started)
        yield Line(
            f"aircraft, `{make.__name__}`",
            "a PI whose gains fall with the pressure",
            f"margin {margin:.2f}, {ours}; against {theirs:.2f}, {worst(own.ScheduledPi)}",
            f"{seconds / alone:.1f} times the time of its seven points alone ({seconds:.1f} s against {alone:.1f} s)",
            "a margin of 0.9, in twice that time",
            bool(margin >= 0.9 and seconds <= 2 * alone),
        )


def large_moves() -> Iterator[Line]:
    """All four jobs."""
    yield from shaft()
    if not JOBS.is_dir():
        yield Line("the servo, the reactor and the aircraft", "", "skipped: ../shared/jobs is missing", "")
        return
    for each in (servo, reactor, aircraft):
        yield from each()

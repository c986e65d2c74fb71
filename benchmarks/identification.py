"""Models from measured data: logs under feedback, a drive's frequency response, and the time to read a long log."""

import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import orblocks as orb
from benchmarks.closed_loops import Experiment, experiment
from benchmarks.timing import Line, timed
from orblocks.files.logs.reading import as_columns
from orblocks.hints import Array

_SEEDS = range(1000, 1200)
_UNEXCITED = ("nothing", "a load step")
_ARX_ORDER = 10
_DRIVE = Path(__file__).parents[2] / "shared" / "logs" / "two_mass_response.csv"


def _arx(u: Array, y: Array) -> orb.Problem:
    """The plain least-squares ARX model, which no log makes refuse."""
    past = [sliding_window_view(each[:-1] - each.mean(), _ARX_ORDER)[:, ::-1] for each in (y, u)]
    a, b = np.split(np.linalg.lstsq(np.hstack(past), y[_ARX_ORDER:] - y.mean())[0], 2)
    return orb.Problem.tracking((b, np.append(1, -a)), 1, dt=1)


def _verdict(made: Experiment, is_ours: bool) -> str:
    """Whether the untuned PID for a model "holds" the true plant or "fails" on it, or whether either was "refused"."""
    try:
        problem = orb.Problem.tracking(orb.identify(made.log, "u", "y"), 1) if is_ours else _arx(made.u, made.y)
        pid = orb.design_pid(problem, dt=1)
    except (orb.ModelError, orb.DesignError):
        return "refused"
    return (
        "holds" if orb.margins(pid, orb.Problem.tracking((made.num, made.den), 1, delay=made.delay)).stable else "fails"
    )


def closed_loop_logs() -> Iterator[Line]:
    logs = [experiment(seed) for seed in _SEEDS]
    for work, is_excited in (("whose set point or input was moved", True), ("with a steady set point", False)):
        own = [made for made in logs if (made.test not in _UNEXCITED) == is_excited]
        with warnings.catch_warnings(action="ignore"):
            ours, theirs = (Counter(_verdict(made, is_ours) for made in own) for is_ours in (True, False))
        found, peer = (
            ", ".join(f"{each[word]} {word}" for word in ("holds", "fails", "refused")) for each in (ours, theirs)
        )
        yield Line(f"{len(own)} random logs {work}", f"ARX: {peer}", found, "", "none fails", not ours["fails"])


def measured_drive() -> Iterator[Line]:
    """The controller that ran on the rig had a peak sensitivity of 1.751, a noise gain of 15.08, and 6.19 in P S."""
    if not _DRIVE.is_file():
        return
    problem = orb.Problem.tracking(orb.identify(_DRIVE), 1)
    design = orb.design_regulator(problem, peak_sensitivity=1.751, noise_gain=15.08)
    assert problem.measured_errors is not None
    f, magnitude, phase = pd.read_csv(_DRIVE).to_numpy()[1 : 1 + len(problem.measured_errors)].T
    P, K = 10 ** (magnitude / 20) * np.exp(1j * np.radians(phase)), orb.to_control(design)(2j * np.pi * f)
    S = 1 / (1 - P * K)
    accuracy = f"on the points, a peak sensitivity of {abs(S).max():.4g} and a noise gain of {abs(K * S).max():.4g}"
    peak = abs(P * S).max()
    yield Line(
        "a two-mass drive's peak in P S", "its own controller: 6.19", f"{peak:.3g}", accuracy, "half", peak < 3.09
    )


def long_log() -> Iterator[Line]:
    rng, count = np.random.default_rng(0), 10**6
    log = pd.DataFrame({"time": 0.01 * np.arange(count), "u": rng.normal(size=count), "y": rng.normal(size=count)})
    with tempfile.TemporaryDirectory() as folder:
        log.to_csv(path := Path(folder, "log.csv"), index=False, float_format="%.4f")
        ours, found = timed(lambda: np.array([*map(as_columns(path).numbers, log)]).T)
        theirs, plain = timed(lambda: pd.read_csv(path).to_numpy())
    measured = f"{ours / theirs:.2g} times the time ({ours:.2g} s)"
    yield Line(
        "reading a million rows", "pandas.read_csv", measured, f"agrees to {abs(found - plain).max():.0e}", "", None
    )

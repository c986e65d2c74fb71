"""Models from measured data: logs under feedback, a drive's frequency response, and the time to read a long log."""

import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import orblocks as orb
from benchmarks.closed_loops import Experiment, experiment
from benchmarks.timing import Line, timed
from orblocks.files.logs.reading import as_columns

_SEEDS = range(1000, 1300)
_UNEXCITED = ("nothing", "a load step")
_DRIVE = Path(__file__).parents[2] / "shared" / "logs" / "two_mass_response.csv"


def _verdict(made: Experiment) -> str:
    """Whether the untuned PID for a model "holds" the true plant or "fails" on it, or whether either was "refused"."""
    try:
        pid = orb.design_pid(orb.Problem.tracking(orb.identify(made.log, "u", "y"), 1), dt=1)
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
            verdicts = Counter(map(_verdict, own))
        found = ", ".join(f"{verdicts[word]} {word}" for word in ("holds", "fails", "refused"))
        yield Line(f"{len(own)} random logs {work}", "the true plant", found, "", "none fails", not verdicts["fails"])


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

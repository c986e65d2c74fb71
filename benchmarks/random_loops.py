"""`design_regulator` beside `design_pid` on random plants, by the trade-off with which the report ranks designs."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import orblocks as orb
from benchmarks.timing import Line
from orblocks.analysis.trade_off import TRADE_OFF

KINDS = ("two lags and a delay", "an integrator", "a resonance", "an unstable pole", "an unstable zero", "two lags")
SPECIFICATIONS = (
    (),
    ("settling_time",),
    ("settling_time", "noise_gain"),
    ("peak_sensitivity", "noise_gain"),
    ("noise_gain",),
    ("peak_sensitivity",),
    ("settling_time", "overshoot"),
    ("settling_time", "noise_gain", "dt"),
)
CLEARLY_WORSE = np.log(2)
"""In the report's ranking, this is as much as taking twice as long to settle."""


def random_loop(seed: int) -> tuple[orb.Problem, dict[str, float]]:
    """A plant of one of the `KINDS` with a unit step, and a value for each bound that a PID can usually meet."""
    draws, kind = np.random.default_rng(seed), seed % len(KINDS)
    T, gain, ratio = 10 ** draws.uniform(-1, 1), 10 ** draws.uniform(-1, 1), 10 ** draws.uniform(-1.3, -0.2)
    kinds: list[tuple[Any, Any]] = [
        ([T, 1], [ratio * T, 1]),
        ([T, 0], [ratio * T, 1]),
        ([T * T, 2 * draws.uniform(0.1, 0.7) * T, 1], [ratio * T, 1]),
        ([T, -1], [ratio * T / 3, 1]),
        (np.polymul([T, 1], [T / 2, 1]), [ratio * T, 1]),
        ([T, 1], [ratio * T / 5, 1]),
    ]
    numerator = [-gain * ratio * T, gain] if kind == 4 else [gain]
    delay = T * 10 ** draws.uniform(-1.3, 0) if kind == 0 else None
    bounds = {"settling_time": T * (8, 6, 14, 6, 12, 2)[kind], "noise_gain": draws.uniform(6, 30) / gain, "dt": T / 50}
    problem = orb.Problem.tracking((numerator, np.polymul(*kinds[kind])), 1, delay=delay)
    return problem, bounds | {"peak_sensitivity": 1.6, "overshoot": 0.05}


def ranking_cost(row: dict[str, Any]) -> float:
    """The weighted sum that the report states under its advice, for one row of a comparison."""
    return float(sum(cost(row[name]) for name, cost in TRADE_OFF.items()))


def both_rows(problem: orb.Problem, asked: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows of the regulator and of the PID. There are none where no PID meets the specification."""
    with warnings.catch_warnings(action="ignore", category=orb.MarginWarning):
        try:
            pid = orb.design_pid(problem, **asked)
        except orb.DesignError:
            return []
        return orb.compare({"regulator": orb.design_regulator(problem, **asked), "PID": pid}).rows


def random_loops(plants: int = 18) -> Iterator[Line]:
    """Each plant under each specification."""
    pairs: list[list[dict[str, Any]]] = []
    for problem, bounds in map(random_loop, range(plants)):
        pairs += filter(None, (both_rows(problem, {name: bounds[name] for name in names}) for names in SPECIFICATIONS))
    excess = np.array([ranking_cost(ours) - ranking_cost(pid) for ours, pid in pairs])
    ratios = {key: [ours[key] / pid[key] for ours, pid in pairs] for key in ("margin", "load_error", "peak_input")}
    spread = [
        f"{key.replace('_', ' ')} {np.median(each):.2f} ({min(each):.2f} to {max(each):.2f})"
        for key, each in ratios.items()
    ]
    yield Line(
        f"`design_regulator`, {len(pairs)} random loops",
        "`design_pid`, under the same specification",
        f"ranks first in {(excess < 0).sum()}, and clearly worse in {(excess > CLEARLY_WORSE).sum()}; "
        f"at worst by {excess.max():.2f}",
        f"as a multiple of the peer's: {', '.join(spread)}",
        "never clearly worse",
        bool(excess.max() <= CLEARLY_WORSE),
    )

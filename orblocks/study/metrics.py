"""What is measured of one run."""

from typing import Any

import numpy as np
from scipy.integrate import simpson

from orblocks.arrays import as_weight
from orblocks.hints import Array
from orblocks.simulation.run import Run

COLUMNS = {
    "stable": "stable",
    "slowest_pole": "slowest pole",
    "steady_error": "steady error",
    "error_gain": "error gain",
    "settling_time": "settling time",
    "peak_error": "peak error",
    "rms_error": "RMS error",
    "peak_input": "peak input",
    "input_energy": "input energy",
    "cost": "cost",
}
"""Each metric's key in a row, and its heading."""

SETTLING_BAND = 0.02  # of the peak error
TAIL = 0.2  # the share of a run that stands for its steady state, where that is not known exactly


def input_of(run: Run) -> Array:
    """What the plant receives, which is after any saturation; failing that, what the controller sends."""
    return run["plant.u"] if "plant.u" in run else run["controller.u"]


def integral(run: Run, values: Array) -> float:
    """Simpson's rule, between the jumps."""
    cuts = np.flatnonzero(np.diff(run.j)) + 1
    pieces = zip(np.split(values, cuts), np.split(run.t, cuts), strict=True)
    return float(sum(simpson(part, x=t) for part, t in pieces if len(t) > 1))


def grows(run: Run) -> bool:
    """For a loop without poles to go by: whether the error ends far above all that it was in the first half."""
    size = np.abs(run["plant.e"]).max(axis=1)
    scale = max(np.abs(signal).max(initial=0) for signal in (input_of(run), run["plant.e"]))
    late, early = size[run.t >= (1 - TAIL) * run.t[-1]].max(), size[run.t <= run.t[-1] / 2].max()
    middle = size[(run.t > run.t[-1] / 2) & (run.t < (1 - TAIL) * run.t[-1])].max(initial=0)
    return bool(late > max(2 * early, 1.1 * middle, 1e-6 * scale))


def measure(run: Run, Qx: Any, Ru: Any) -> dict[str, float]:
    """The metrics that the samples give. Errors are Euclidean norms, and the peak input is the largest entry."""
    t, u = run.t, input_of(run)
    size = np.linalg.norm(run["plant.e"], axis=1)
    energy = integral(run, _quadratic(u, as_weight("Ru", Ru, u.shape[1])))
    cost, scale = np.nan, 0.0
    if "plant.x" in run:
        x = run["plant.x"]
        cost = (integral(run, _quadratic(x, as_weight("Qx", Qx, x.shape[1]))) + energy) / 2
        scale = float(np.abs(x).max())
    outside = np.flatnonzero(size > max(SETTLING_BAND * size.max(), 1e-12 * scale))
    settled = float(t[min(outside[-1] + 1, len(t) - 1)]) if outside.size else 0.0
    return {
        "steady_error": float(size[t >= (1 - TAIL) * t[-1]].max()),
        "settling_time": settled if settled < t[-1] else np.nan,
        "peak_error": float(size.max()),
        "rms_error": float(np.sqrt(max(integral(run, size**2), 0.0) / t[-1])),
        "peak_input": float(np.abs(u).max()),
        "input_energy": energy,
        "cost": cost,
    }


def _quadratic(rows: Array, weight: Array) -> Array:
    return np.einsum("ti,ti->t", rows @ weight, rows)

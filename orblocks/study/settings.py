"""What the cases of a study share, and its defaults."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orblocks.analysis.loop import close
from orblocks.arrays import as_positive, as_weight
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.linalg.flow import Flow, driven
from orblocks.linalg.spectrum import modes
from orblocks.simulation.run import require_method
from orblocks.simulation.wiring import closed_loop
from orblocks.study import metrics


@dataclass(frozen=True)
class Setup:
    """What all cases of a study share."""

    T: float
    dt: float
    Qx: Any
    Ru: Any
    wire: Callable[[Any, Any], Any]
    method: str
    weights: str
    """Where Qx and Ru came from, for the table's footnote."""


def named(what: str, items: Any) -> dict[str, Any]:
    """A mapping with text for keys."""
    if not isinstance(items, Mapping) or not items:
        raise ModelError(
            f'{what} must be a dict with at least one entry, such as {{"name": ...}}, but is {items!r:.60}'
        )
    return {str(name): item for name, item in items.items()}


def set_up(designs: dict[str, Any], T: Any, dt: Any, Qx: Any, Ru: Any, wire: Any, method: str) -> Setup:
    """Fill in the defaults, from the designs."""
    require_method(method)
    ours = [design for design in designs.values() if isinstance(design, Design)]
    signals = [mode.value for design in ours[:1] for mode in modes(design.problem.S)]
    cycles = [2 * np.pi / s.imag for s in signals if s.imag > 0]
    if T is None:
        if not ours:
            raise ModelError("T is missing, and there is no design whose poles would suggest one")
        times = sorted(map(_time_to_settle, ours))
        longest = min(times[-1], 3 * times[(len(times) - 1) // 2])  # one laggard must not squash the others' plots
        T = float(f"{max(longest, 2 * max(cycles, default=0)):.2g}")
    T = as_positive("T", T)
    if dt is None:
        fastest = max((np.abs(design.poles).max(initial=0) for design in ours), default=0.0)
        samples = max(4000, 40 * T / min(cycles, default=np.inf), min(2 * T * fastest, 40_000))
        dt = T / (1000 * np.ceil(min(samples, 200_000) / 1000))
    own = [pair for design in ours if (pair := design.cost_weights())]
    weights = "as given"
    if Qx is None and Ru is None:
        shared = len(own) == len(designs) and all(
            np.array_equal(a, b) for pair in own for a, b in zip(pair, own[0], strict=True)
        )
        Qx, Ru, weights = (*own[0], "the designs' own") if shared else (1.0, 1.0, "the identity")
    Qx, Ru = (1.0 if weight is None else weight for weight in (Qx, Ru))
    if wire is None:
        for design in ours[:1]:
            as_weight("Qx", Qx, design.problem.n)
            as_weight("Ru", Ru, design.problem.m)
    return Setup(T, as_positive("dt", dt), Qx, Ru, wire or closed_loop, method, weights)


def _time_to_settle(design: Design) -> float:
    """Eight of the slowest time constants; less, where the slowest modes hardly show in the error."""
    problem, poles = design.problem, design.poles
    T = 8 / np.min(-poles.real, where=poles.real < -1e-9 * np.abs(poles), initial=np.inf) or 10.0
    if design.controller is None:
        return float(T)
    loop = close(problem, design.controller)
    flow = Flow(driven(loop.A, loop.B, problem.S))
    start = np.concatenate([problem.x0, np.zeros(len(design.controller.A)), problem.w0])
    to_error = np.hstack([loop.C, loop.D])[: problem.p].T
    for _ in range(4):
        with np.errstate(all="ignore"):
            errors = np.abs(flow.samples(start, T / 1000, 1000) @ to_error).max(axis=1)
        unsettled = np.flatnonzero(errors > metrics.SETTLING_BAND / 4 * errors.max())
        if not unsettled.size or unsettled[-1] > 400:
            break
        T *= 2 * (unsettled[-1] + 1) / 1000
    return float(T)

"""Time whole calls, and report a comparison."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Line:
    """One line of the report. `met` is None where there is no goal."""

    work: str
    peer: str
    measured: str
    accuracy: str
    goal: str = "report"
    met: bool | None = None


def timed(call: Callable[[], Any], seconds: float = 2.0, least: int = 3) -> tuple[float, Any]:
    """(the median time, the last result) of at least `least` calls, repeated for about `seconds`."""
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        result = None  # or a large result would be held twice
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return sorted(times)[(len(times) - 1) // 2], result


def peak_memory(call: Callable[[], Any]) -> float:
    """The most that Python and numpy hold at once during the call, in MB."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def speedup(work: str, peer: str, ours: float, theirs: float, accuracy: str, goal: float | None = None) -> Line:
    measured = (
        f"{theirs / ours:.{int(theirs < 10 * ours)}f} times faster ({ours * 1e3:.3g} ms against {theirs * 1e3:.4g} ms)"
    )
    if goal is None:
        return Line(work, peer, measured, accuracy)
    return Line(work, peer, measured, accuracy, f"{goal:g} times faster", theirs / ours >= goal)


def quality(margin: float, load_error: float, peak_input: float) -> str:
    """A margin, with the two metrics that a larger one could be bought with."""
    return f"margin {margin:.2f}, load error {load_error:.3g}, peak input {peak_input:.3g}"

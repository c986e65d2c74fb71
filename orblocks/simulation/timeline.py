"""The times at which a run is sampled, and whether its log fits in memory."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from orblocks.errors import ModelError
from orblocks.hints import Array

_BYTES_OF_TIME = 80  # for each sample: t, j, and the arrays that build them


@dataclass(frozen=True)
class Timeline:
    """The multiples of dt, then T, and each jump twice: j counts the jumps so far."""

    t: Array
    j: Array
    regular: Array
    """Which samples are multiples of dt."""
    dt: float
    snap: float
    """Times closer than this are one."""


def timeline(T: float, dt: float, jumps: Array) -> Timeline:
    snap = max(1e-9 * dt, 1e-14 * T)
    t = dt * np.arange(int((T + snap) / dt) + 1)
    regular = np.ones(len(t), dtype=bool)
    if T - t[-1] > snap:
        t, regular = np.append(t, T), np.append(regular, False)
    t[-1] = T
    j = np.zeros(len(t), dtype=int)
    if len(jumps):
        jumps = merged(jumps, snap)
        keep = np.searchsorted(jumps, t - snap) == np.searchsorted(jumps, t + snap)
        t, regular = t[keep], regular[keep]
        j, at = np.searchsorted(jumps, t), np.repeat(np.searchsorted(t, jumps), 2)
        j = np.insert(j, at, (np.arange(len(at)) + 1) // 2)
        t, regular = np.insert(t, at, np.repeat(jumps, 2)), np.insert(regular, at, False)
    return Timeline(t, j, regular, dt, snap)


def merged(times: Array, snap: float) -> Array:
    """Sorted, with times that are closer than `snap` as one."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > snap]


def memory_budget() -> float:
    """Half of this machine's memory, or of its container's, in bytes."""
    total = 8e9  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 2


def require_room(T: float, dt: float, jumps: int, bytes_per_sample: int) -> None:
    """Refuse a log that would not fit, and say what would."""
    samples, each = T / dt + 2 * jumps, bytes_per_sample + _BYTES_OF_TIME
    if samples * each < 1e8 or samples * each <= (budget := memory_budget()):
        return
    room = budget / each - 2 * jumps
    remedies = [f"use dt={1.1 * T / room:.2g} or larger" if room > 1 else f"shorten T, which holds {jumps:.3g} jumps"]
    if (values := int((budget / samples - _BYTES_OF_TIME) / 8)) > 0:
        remedies.append(f'or log at most {values} values a sample, chosen with signals=["plant.e", ...]')
    else:
        remedies.append("for no choice of signals= would fit at this dt")
    raise ModelError(
        f"the log of {samples:.3g} samples needs {samples * each / 1e9:.3g} GB of memory, and {budget / 1e9:.3g} GB "
        f"are to be had; {', '.join(remedies)}"
    )

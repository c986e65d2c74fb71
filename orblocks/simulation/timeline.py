"""The times at which a run is sampled, and whether its log fits in memory."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from orblocks.errors import ModelError
from orblocks.hints import Array

_BYTES_OF_TIME = 80  # for each sample: t, j, and the arrays that build them
_BYTES_OF_EVENT = 200  # its time, its kind, and the arrays that sort them
_SURELY_FITS = 2e7  # bytes for which asking the system would cost more than the run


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
    """The samples of a run with these jumps."""
    snap = max(1e-9 * min(dt, T), 1e-14 * T)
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
    return times[np.concatenate([times[:1] == times[:1], times[1:] - times[:-1] > snap])]


def memory_budget() -> float:
    """Half of the memory that the machine, its container and the process's own limits allow, in bytes."""
    total = psutil.virtual_memory().total
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):  # the file says "max" if there is no limit
            total = min(total, int(Path("/sys/fs/cgroup", limit).read_text()))
    if psutil.LINUX:
        process = psutil.Process()
        used = process.memory_info()
        for kind, in_use in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (most := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                total = min(total, max(most - in_use, 0))
    return total / 2


def require_room(T: float, dt: float, jumps: int, bytes_per_sample: int, events: int, bytes_per_event: int) -> None:
    """Refuse a run that would not fit in memory, and say what would.

    Args:
        T, dt: The length of the run, and the time between its samples.
        jumps: The number of jumps that are logged, as two samples each.
        events: The number of all jumps, those of sampled blocks included.
        bytes_per_sample, bytes_per_event: What the solver needs for each.
    """
    samples, each = T / dt + 2 * jumps, bytes_per_sample + _BYTES_OF_TIME
    fixed = float(events) * (bytes_per_event + _BYTES_OF_EVENT)
    if samples * each + fixed < _SURELY_FITS or samples * each + fixed <= (budget := memory_budget()):
        return
    if fixed >= budget:
        raise ModelError(
            f"the run has {events:.3g} samples and jumps, which need {fixed / 1e9:.3g} GB of memory, and "
            f"{budget / 1e9:.3g} GB are to be had; use T={0.5 * T * budget / fixed:.2g} or less, "
            "or a longer sample time"
        )
    budget -= fixed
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

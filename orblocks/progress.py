"""Tell the user how far a long computation has come."""

import sys
import time
from collections.abc import Callable

_PATIENCE = 3.0  # seconds of work before anything is said; of this thread's own, so a busy machine stays quiet
_ON_A_TERMINAL = 0.5  # seconds between updates of the one line; a log file gets a line each time the wait doubles


class Progress:
    """Call it often, with a number that says how far the work is. Once that has taken a while, it writes to stderr.

    Args:
        describe: Puts the number into words.
        shown: Whether anything is ever written.
    """

    def __init__(self, describe: Callable[[float], str], shown: bool = True) -> None:
        self._describe, self._began, self._open = describe, time.thread_time(), False
        self._wait = _PATIENCE if shown else float("inf")
        self._not_before = time.monotonic() + self._wait  # the wall clock is far cheaper to read

    def __call__(self, reached: float) -> None:
        if time.monotonic() < self._not_before:
            return
        if (worked := time.thread_time() - self._began) >= self._wait and sys.stderr is not None:
            self._open = sys.stderr.isatty()
            line = f"orblocks: {self._describe(reached)} after {worked:.0f} s"
            print(f"\r{line} " if self._open else f"{line}\n", end="", file=sys.stderr, flush=True)
            self._wait = worked + _ON_A_TERMINAL if self._open else 2 * worked
        self._not_before = time.monotonic() + self._wait - worked

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._open:
            print(file=sys.stderr)

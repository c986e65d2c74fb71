"""Tell the user how far a long computation has come."""

import sys
import threading
from collections.abc import Callable

from tqdm import tqdm

_PATIENCE = 3.0  # seconds before anything is said


class Progress(tqdm):
    """Call it often, with a number that says how far the work is. Once that has taken a while, it writes to stderr.

    Args:
        describe: Puts the number into words.
        shown: Whether anything is ever written.
    """

    monitor_interval = 0  # tqdm starts no thread
    _lock = threading.RLock()  # tqdm's own lock would fix the start method of the user's multiprocessing

    def __init__(self, describe: Callable[[float], str], shown: bool = True) -> None:
        self._describe, self._reached = describe, 0.0
        silent = not shown or sys.stderr is None
        super().__init__(delay=_PATIENCE, mininterval=_PATIENCE / 6, miniters=0, position=0, disable=silent)

    def __call__(self, reached: float) -> None:
        self._reached = reached
        if self.update(0) and not sys.stderr.isatty():  # a log file gets an entry each time the wait doubles
            self.mininterval = self.format_dict["elapsed"]

    def __str__(self) -> str:
        return f"orblocks: {self._describe(self._reached)} after {self.format_dict['elapsed']:.0f} s"

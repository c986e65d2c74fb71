"""Keep small problems on one thread.

numpy and scipy each bring a BLAS with threads of its own. On matrices of up to a few hundred rows, calls
that alternate between the two spend most of their time waiting for the other's threads to go idle.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache

from threadpoolctl import ThreadpoolController

_LARGE = 700  # from this order on, threads pay
_HELD = threading.Lock()  # while the limit is set, so that work within work costs nothing more


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def threads_for(order: int) -> Iterator[None]:
    """A context for work on matrices of this order.

    BLAS may have one setting for the whole process, and two threads that each saved and restored it would
    leave it changed. So only the main thread sets it, and in any other this does nothing.
    """
    if order < _LARGE and threading.current_thread() is threading.main_thread() and not _HELD.locked():
        with _HELD, _controller().limit(limits=1, user_api="blas"):
            yield
    else:
        yield

"""Keep small problems on one thread.

numpy and scipy each bring a BLAS with threads of its own. On matrices of a few hundred rows, calls
that alternate between the two spend most of their time waiting for the other's threads to go idle.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache

from threadpoolctl import ThreadpoolController

_CONTENDED = range(40, 700)  # below, BLAS starts no threads; above, they pay


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def threads_for(order: int) -> Iterator[None]:
    """A context for work on matrices of this order.

    BLAS may have one setting for the whole process, and two threads that each saved and restored it would
    leave it changed. So only the main thread sets it, and in any other this does nothing.
    """
    if order in _CONTENDED and threading.current_thread() is threading.main_thread():
        with _controller().limit(limits=1, user_api="blas"):
            yield
    else:
        yield

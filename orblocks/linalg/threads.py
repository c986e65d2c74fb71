"""Keep small problems on one thread.

numpy and scipy each bring a BLAS with threads of its own. On matrices of a few hundred rows, calls
that alternate between the two spend most of their time waiting for the other's threads to go idle.
"""

import contextlib
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_CONTENDED = range(40, 700)  # below, BLAS starts no threads; above, they pay


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def threads_for(order: int) -> contextlib.AbstractContextManager[Any]:
    """A context for work on matrices of this order."""
    return _controller().limit(limits=1, user_api="blas") if order in _CONTENDED else contextlib.nullcontext()

"""The limits on the size of a file and of a model, which are checked before memory is taken."""

import contextlib
import math
from collections.abc import Iterator

from orblocks.errors import ModelError

MOST_BYTES = 512 * 2**20
MOST_MODEL_ORDER = 5000
"""The most states, and so the most rows or columns of any matrix."""
MOST_DEPTH = 32
"""The deepest nesting of brackets, cells or structs: far more than a model has, and far less than Python's stack."""


class TooLarge(ModelError):
    """A variable may be sound, but is over a limit."""


def require_order_limit(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a matrix by its shape, before it takes memory."""
    if max(shape, default=0) > MOST_MODEL_ORDER or math.prod(shape) > MOST_MODEL_ORDER**2:
        raise TooLarge(
            f"{name} has shape {tuple(map(int, shape))}, too large for the limit of {MOST_MODEL_ORDER} on a model's "
            "order; reduce the model first"
        )


def require_size_limit(name: str, unpacked: float) -> None:
    """Refuse a variable, or a whole file, by the bytes that it would take."""
    if unpacked > MOST_BYTES:
        raise ModelError(f"{name} unpacks to more than the limit of {MOST_BYTES >> 20} MB; save the model on its own")


@contextlib.contextmanager
def read_as(ending: str) -> Iterator[None]:
    """Put this around a library that reads a file of this format. Its failure becomes a ModelError."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # no library has one kind of error for a file that it cannot follow
        raise ModelError(f"this is not a readable {ending} file: {error!s:.200}") from None

"""What the commands say beside their results."""

import contextlib
import sys
import warnings
from collections.abc import Iterator

from orblocks.cli.remedies import in_flags
from orblocks.errors import DesignWarning, MarginWarning

_OURS = (DesignWarning, MarginWarning)


def say(kind: str, message: object) -> None:
    """A note, a warning or an error."""
    print(f"orblocks: {kind}: {in_flags(str(message))}", file=sys.stderr)


@contextlib.contextmanager
def telling_warnings(about: str = "") -> Iterator[None]:
    """Print each of our warnings once. Other libraries' are nothing that the user could act on."""
    said = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if (issubclass(category, _OURS) or category is UserWarning) and str(message) not in said:
            said.add(str(message))
            say("warning", f"{about}: {message}" if about else message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield

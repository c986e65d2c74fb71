"""What happens to every design on its way to the user, whatever its method."""

import functools
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from orblocks.design.result import Design
from orblocks.errors import MarginWarning
from orblocks.linalg.stationary import not_decaying

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=Design)


def delivered(make: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Decorates each public function that returns a design."""

    @functools.wraps(make)
    def deliver(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        design = make(*args, **kwargs)
        _warn_of_margin(design)
        return design

    return deliver


def _warn_of_margin(design: Design) -> None:
    if not_decaying(design.poles).size:
        return  # a pattern keeps its modes on the axis by design
    margins = design._margins
    if margins.disk < design._least_margin:
        warnings.warn(f"the loop's margin is only {margins.in_words()}. {design._cure()}", MarginWarning, stacklevel=3)

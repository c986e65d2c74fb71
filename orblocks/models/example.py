"""A problem together with the comparison that its paper makes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from orblocks.design.result import Design
from orblocks.problem import Problem


@dataclass(frozen=True)
class Example:
    """`designs` are made on demand, and `changed` holds the plants that differ from the model."""

    problem: Problem
    designs: Mapping[str, Callable[[], Design]]
    T: float | None = None
    dt: float | None = None
    changed: dict[str, Problem] = field(default_factory=dict)

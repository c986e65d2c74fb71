"""How a case ends."""

from dataclasses import dataclass, field

TAIL = 0.2
"""The share of a run that stands for its steady state, where that is not known exactly."""

UNDER_NOISE = "under noise, the steady error is the largest in the last fifth of the run"
OUTSIDE = "it never settles, as the steady error is over 2 % of the peak"


@dataclass(frozen=True)
class Verdict:
    """The status "ok", "unstable" or "unsettled", and the metrics that depend on how the run would go on."""

    status: str
    notes: tuple[str, ...] = ()
    values: dict[str, float] = field(default_factory=dict)
    final: bool = True
    """False where a longer run might tell more."""
    until: float = 0.0
    """A time that such a run must pass."""

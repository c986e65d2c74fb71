"""Whether a case is stable, with the metrics that depend on how its run would go on."""

from dataclasses import dataclass, field

import numpy as np

from orblocks.timeresp.step_info import StepInfo

TAIL_FRACTION = 0.2
"""The fraction of a run that stands for its steady state, where that is not known exactly."""

UNDER_NOISE = "under noise, the steady error is the largest in the last fifth of the run"
NEVER_SETTLES = "it never settles, as the steady error is over 2 % of the peak"


@dataclass(frozen=True)
class Verdict:
    """The status "ok", "unstable" or "unsettled", the notes for the table, and metrics by their keys in a row."""

    status: str
    notes: tuple[str, ...] = ()
    values: dict[str, float] = field(default_factory=dict)
    final: bool = True
    """False where a longer run might tell more."""
    until: float = 0.0
    """A time that such a run must pass."""

    @classmethod
    def stable(cls, info: StepInfo, *notes: str, never_settles: str = NEVER_SETTLES, **more: float) -> "Verdict":
        """The verdict on a stable loop with this response and `more` metrics. One that never settles gets a note."""
        values = {"steady_error": info.steady_error, "overshoot": info.overshoot, **more}
        if info.settling_time == np.inf:
            return cls("ok", (*notes, never_settles), values)
        return cls("ok", notes, values | {"settling_time": info.settling_time})

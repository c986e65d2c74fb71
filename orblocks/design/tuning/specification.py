"""What the user asks of the loop."""

import dataclasses
from dataclasses import dataclass

from orblocks.arrays import as_count, as_nonnegative, as_positive
from orblocks.design.stages.sampler import as_sampling
from orblocks.errors import ModelError

AIM = 0.5
"""The margin aimed at where none is asked for: gains from 0.6 to 1.67 times, or 28° of phase."""

_NO_OVERSHOOT = 1e-4  # what overshoot=0 allows: a tail that far past the reference shows in no figure


@dataclass(frozen=True)
class Specification:
    """None is not asked for."""

    settling_time: float | None
    overshoot: float | None
    margin: float | None
    order: int | None
    dt: float | None
    latency: int

    @classmethod
    def checked(
        cls,
        settling_time: float | None,
        overshoot: float | None,
        margin: float | None,
        order: int | None,
        dt: float | None,
        latency: int,
    ) -> "Specification":
        """From the user's arguments."""
        if dt is not None:
            dt, latency = as_sampling(dt, latency)
        elif latency:
            raise ModelError("latency counts samples, so it needs dt=; a time is the problem's delay=")
        if overshoot is not None and (overshoot := max(as_nonnegative("overshoot", overshoot), _NO_OVERSHOOT)) >= 1:
            raise ModelError(f"overshoot is a fraction of the step, such as 0.05 for 5 %, but is {overshoot:g}")
        if margin is not None and (margin := as_positive("margin", margin)) >= 2:
            raise ModelError(
                f"margin is a disk margin, under 2, but is {margin:g}; 0.5 allows 28° of phase or 4.4 dB, and 1 allows "
                "53° or 9.5 dB"
            )
        settling_time = None if settling_time is None else as_positive("settling_time", settling_time)
        return cls(settling_time, overshoot, margin, None if order is None else as_count("order", order), dt, latency)

    def late_or_over(self, settling_time: float, overshoot: float) -> list[str]:
        """The arguments that a response with these figures misses."""
        asked = {"settling_time": (self.settling_time, settling_time), "overshoot": (self.overshoot, overshoot)}
        return [f"{name}={most:g}" for name, (most, found) in asked.items() if most is not None and found > most]

    def hastened(self, share: float) -> "Specification":
        """With a share of the settling time, and the margin aimed at as a condition."""
        assert self.settling_time is not None
        return dataclasses.replace(self, settling_time=share * self.settling_time, margin=self.margin or AIM)

    @property
    def timed(self) -> bool:
        """Whether the response to the problem's own signals matters."""
        return self.settling_time is not None or self.overshoot is not None

"""A law on x and w, as a design hands it to a block."""

from dataclasses import dataclass
from typing import Protocol

from orblocks.hints import Array


class VaryingGains(Protocol):
    """(K, L) at each time up to a horizon."""

    @property
    def horizon(self) -> float: ...
    def __call__(self, t: float) -> tuple[Array, Array]: ...


@dataclass(frozen=True, eq=False)
class Schedule:
    """theta is `thetas[k]` from `times[k]` of each period on, along the one signal that starts at `w0`."""

    times: Array
    thetas: Array
    period: float | None
    """None where there is one piece, and so no jump."""
    w0: Array
    Pis: Array
    Gammas: Array
    """With `Pis`, how each entry of theta moves the steady state."""


@dataclass(frozen=True, eq=False)
class StateLaw:
    """u = -K x + L w. A `schedule` adds theta_i (Gammas[i] + K Pis[i]) to L, and `varying(t)` replaces both gains."""

    K: Array
    L: Array
    schedule: Schedule | None = None
    varying: VaryingGains | None = None

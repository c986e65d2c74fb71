"""What the blocks share: checked ports, and equations that serve both the integrator and exact stepping."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, ClassVar

import numpy as np

from orblocks.arrays import as_array, as_number, as_vector
from orblocks.errors import ModelError
from orblocks.hints import Array

LEAST_JUMP_GAP = 2e-6  # bdsim merges events that are less than 1e-6 apart


class Role(IntEnum):
    """What a state is for."""

    LOOP = 0
    WINDUP = 1  # of the loop, but at rest while nothing saturates
    SIGNAL = 2  # an exosystem's
    SOURCE = 3  # steps, schedules and timers
    NOISE = 4


class Algebra:
    """What equations may use besides sums and matrix products. This one acts on vectors.

    While the simulator reads a block's matrices it lends it another, which takes note of each use.
    """

    def constant(self, values: Array) -> Array:
        """A signal that has these values."""
        return values

    def held(self, signal: Array) -> Array:
        """The values of a signal that stands still between jumps, so that they may multiply another."""
        return signal


class Parameters:
    """A block that holds matrices."""

    add_param: Callable[..., None]

    def hold(self, **matrices: Array) -> None:
        """Keep copies, as parameters that bdsim can list and set."""
        for name, matrix in matrices.items():
            setattr(self, name, np.array(matrix))
            self.add_param(name, when="setup", validate=partial(as_array, name))


class Equations(Parameters):
    """A block that states its outputs and rates as matrix products.

    The same products take vectors, under bdsim's integrator, and matrices whose columns stand for the
    whole diagram's states, when it is stepped exactly.
    """

    linear: ClassVar[bool] = False
    """Whether `outputs`, `rates` and `jump_map` tell the whole truth. It is never inherited."""
    role: ClassVar[Role] = Role.LOOP
    algebra = Algebra()

    name: str
    nstates: int
    inport_values: list[Any]
    inport_name: Callable[[int], str]

    def widths(self) -> tuple[int, ...]:
        """The width of each input. An input of width 0 takes any wire, and ignores it."""
        raise NotImplementedError

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        raise NotImplementedError

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        raise NotImplementedError

    def nonlinearity(self) -> str:
        """Why the block cannot be stepped exactly; empty where it can."""
        return ""

    def obstacle(self) -> str:
        """The same, with the reasons that any block may have."""
        if not vars(type(self)).get("linear"):
            return "it is not known to be linear"
        if {"output", "deriv", "outputs", "rates", "jump_map", "jumped"} & vars(self).keys():
            return "one of its methods has been replaced"
        return self.nonlinearity()

    def roles(self) -> Array:
        """The Role of each state."""
        return np.full(self.nstates, self.role)

    def check_start(self, inputs: list[Array]) -> None:
        """Refuse a run that starts with these inputs."""

    def title(self) -> str:
        """The name by which the user knows the block."""
        return self.name

    def check_width(self, port: int, found: int) -> int:
        """The port's width, once the wire has proved to match it."""
        width = self.widths()[port]
        if width not in (0, found):
            raise ModelError(
                f"block '{self.title()}', input port '{self.inport_name(port)}': expected a signal of width "
                f"{width}, but the wire has width {found}"
            )
        return width

    def read(self, inputs: list[Any]) -> list[Array]:
        """The wires' values as vectors. bdsim turns a vector of length 1 into a scalar."""
        vectors = [np.asarray(value, dtype=float).ravel() for value in inputs]
        if tuple(map(len, vectors)) == self.widths():
            return vectors
        return [vector[: self.check_width(port, len(vector))] for port, vector in enumerate(vectors)]


class Jumping(Equations):
    """A block whose state jumps at known times: at `jump_times`, again in every `period` if there is one.

    bdsim cannot reset a state, so the block keeps the sum of its jumps, and adds it to the integrator's state.
    """

    jump_times: Array
    period: float | None = None
    on_jump: Callable[[float], None] | None = None

    def jump_map(self, x: Array, inputs: list[Array]) -> Array:
        """What every jump does to the state, written as `outputs` and `rates` are."""
        return x

    def kicks(self, j: Array) -> Array | None:
        """What the jumps j, counted from 0, then add to it: a row for each. None if they add nothing."""
        return None

    def jumped(self, j: int, x: Array, inputs: list[Array]) -> Array:
        """The state after jump j."""
        mapped, kicks = self.jump_map(x, inputs), self.kicks(np.array([j]))
        return mapped if kicks is None else mapped + kicks[0]

    def schedule(self, times: Array, period: float | None = None) -> None:
        """Set the jump times, which lie in (0, period]."""
        if (np.diff(times, prepend=0.0) < LEAST_JUMP_GAP).any():
            raise ModelError(
                f"jump times must increase, by at least {LEAST_JUMP_GAP:g} each, or bdsim would merge them; "
                "use fewer jumps, or a smaller unit of time"
            )
        self.jump_times, self.period = times, period
        self.reset()

    def most_jumps(self, T: float) -> int:
        return len(self.jump_times) * (1 if self.period is None else int(T / self.period) + 2)

    def time_of(self, j: Any) -> Any:
        """Computed from j, and never accumulated, so that the times do not drift."""
        periods, within = divmod(j, len(self.jump_times))
        return self.jump_times[within] + periods * (self.period or 0.0)

    def times_until(self, T: float) -> Array:
        """Every jump of a run of length T, one at T itself included."""
        if not len(self.jump_times):
            return self.jump_times
        times = self.time_of(np.arange(self.most_jumps(T)))
        return np.minimum(times[times <= T * (1 + 1e-12)], T)

    def reset(self) -> None:
        self.jump_sum = np.zeros(self.nstates)

    def start(self, simstate: Any) -> None:
        times = self.times_until(simstate.T).tolist()

        def declare(j: int) -> None:
            def jump(t: float, _: Any) -> None:
                x = self._latest + self.jump_sum
                self.jump_sum = self.jumped(j, x, self.read(self.inport_values)) - self._latest
                declare(j + 1)
                if self.on_jump is not None:
                    self.on_jump(t)

            if j < len(times):
                simstate.declare_event(jump, times[j])

        declare(0)

    def output(self, t: float, inputs: list[Any], x: Array) -> list[Array]:
        # bdsim evaluates the diagram at an event's time just before it calls back. An empty state is None.
        self._latest = np.zeros(0) if x is None else x
        return self.outputs(self._latest + self.jump_sum, [])

    def deriv(self, t: float, inputs: list[Any], x: Array) -> Array:
        return self.rates(x + self.jump_sum, self.read(inputs))


class Kicked(Jumping):
    """A block whose state takes impulses."""

    def take_impulses(self, impulses: Any) -> None:
        """`impulses` is a list of pairs (time, change of the state)."""
        try:
            pairs = [(time, change) for time, change in ([] if impulses is None else impulses)]
        except (TypeError, ValueError):
            raise ModelError("impulses must be a list of pairs (time, change of the state)") from None
        kicks: dict[float, Array] = {0.0: np.zeros(self.nstates)}
        for time, change in pairs:
            time = as_number("an impulse's time", time)
            if time < 0:
                raise ModelError(f"an impulse's time cannot be negative, but is {time:g}")
            kicks[time] = kicks.get(time, 0.0) + as_vector("an impulse", change, self.nstates)
        self._kicks = np.array([kicks[time] for time in sorted(kicks)])
        self.schedule(np.array(sorted(kicks)[1:]))

    def getstate0(self) -> Array:
        return super().getstate0() + self._kicks[0]  # type: ignore[misc]

    def kicks(self, j: Array) -> Array:
        return self._kicks[j + 1]

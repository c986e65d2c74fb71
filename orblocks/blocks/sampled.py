"""A controller in discrete time, between a sampler and a zero-order hold."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from bdsim.components import ContinuousBlock

from orblocks.arrays import as_matrix, as_nonnegative, as_positive
from orblocks.blocks.parts.arguments import given, law_of, require_no_feedforward
from orblocks.blocks.parts.equations import Jumping, Role, Stage, Wires
from orblocks.blocks.parts.limited_law import LimitedLaw
from orblocks.blocks.upstream import signals_into
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array, LinearSystem, MatrixLike, VectorLike
from orblocks.laws.linear import Controller, as_controller
from orblocks.laws.state_feedback import Schedule
from orblocks.laws.tracking import Tracking
from orblocks.problem.limits import Limits, LimitsLike

_LONGEST_LATENCY = 1000  # each sample of it is a state for each input, in dense matrices


class SampledController(LimitedLaw, Jumping, ContinuousBlock):
    """c[k] = C z[k] + D v[k],  u[k] = clip(c[k]),  z[k+1] = A z[k] + B v[k] + W (u[k] - c[k]).

    v[k] is read at t = k dt, from t = 0 on, and u[k] is held from sample k + latency. The block times itself,
    because a bdsim Clock has no sample at t = 0 and fails inside a subsystem. Its state is z, then the commands
    under way, newest first, then the theta of the next sample if it follows a schedule.

    Two options do what `track` and `set_limits` do in the C code. `tracking` adds the ports `manual` and `applied`:
    while `manual` is not zero, u is `applied`, and the state follows so that the controller can take over at any time.
    `variable_limits` adds the ports `lower` and `upper`, which replace the limits.
    """

    nin = 1
    nout = 1
    inlabels = ("e",)
    outlabels: tuple[str, ...] = ("u",)
    linear = True
    stage = Stage.SAMPLE

    def __init__(
        self,
        design: Design | Controller | LinearSystem | None = None,
        *,
        A: MatrixLike | None = None,
        B: MatrixLike | None = None,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        dt: float | None = None,
        latency: int | None = None,
        x0: VectorLike | None = None,
        limits: LimitsLike | None = None,
        W: MatrixLike | None = None,
        tracking: bool = False,
        variable_limits: bool = False,
        **blockargs: object,
    ) -> None:
        """Made from a sampled design, from a discrete-time system, or from matrices and dt.

        :param A: from z[k] to z[k+1]
        :type A: array_like
        :param B: input matrix
        :type B: array_like
        :param C: output matrix
        :type C: array_like
        :param D: feedthrough; alone, it is a sampled gain
        :type D: array_like
        :param dt: sample time
        :type dt: float
        :param latency: samples that pass before a command acts
        :type latency: int
        :param x0: initial z
        :type x0: array_like
        :param limits: largest size of each input of the plant; by default the design's
        :type limits: array_like
        :param W: anti-windup gain, from u - c to the state
        :type W: array_like
        :param tracking: whether it has the ports manual and applied
        :type tracking: bool
        :param variable_limits: whether it has the ports lower and upper
        :type variable_limits: bool
        """
        if design is None:
            controller, dt = _from_matrices(A, B, C, D), as_positive("dt", dt)
        elif given(A=A, B=B, C=C, D=D, dt=dt):
            raise ModelError("SampledController takes a design, or its matrices and dt, but not both")
        elif (controller := _controller_of(design)).dt is None:
            raise ModelError(
                "SampledController needs a controller in discrete time, and this one has no dt; use design.sampled(dt)"
            )
        else:
            dt = controller.dt
        self.latency = _as_latency(controller.latency if latency is None else latency)
        parameters = self.take_law(controller, x0, limits, W)
        self._table = _Table.of(design, controller, dt)
        own = self.own_start()
        at_rest = np.zeros(len(controller.C)) if self.limiter is None else self.limiter.at_rest
        start = np.concatenate([parameters["x0"], np.tile(at_rest, self.latency + 1), own])
        if variable_limits and self.limits is None:
            raise ModelError("variable_limits needs the anti-windup of a design for a problem with limits")
        self._tracking = Tracking.of(controller, getattr(design, "problem", None)) if tracking else None
        self._further = ("manual", "applied") * bool(tracking) + ("lower", "upper") * bool(variable_limits)
        names = (*controller.inputs, *self.own_ports(), *self._further)
        self._end = len(start) - len(own)
        ports = {"nin": len(names), "inames": names} | given(**blockargs)
        super().__init__(x0=start, **ports)
        self.hold_law(parameters | {"x0": start})
        self.schedule(np.zeros(1), dt)

    @property
    def dt(self) -> float | None:
        return self.period

    def widths(self) -> tuple[int, ...]:
        further = (1 if name == "manual" else len(self.C) for name in self._further)
        return (*super().widths(), *self.own_ports().values(), *further)

    # A subclass that adds to the linear command has states of its own, and overrides these four methods.
    def own_ports(self) -> dict[str, int]:
        """The width of each input that the linear controller does not read."""
        return {}

    def own_start(self) -> Array:
        """The first value of those states."""
        return np.zeros(0) if self._table is None else self._table.at(np.zeros(1, dtype=int))[0]

    def addition(self, own: Array, inputs: list[Array]) -> tuple[Array | float, Callable[[Array], Array]]:
        """What adds to the command, and the function that gives the next states from u - c."""
        if self._table is None:
            return 0.0, lambda missed: own
        gain = np.tensordot(self.algebra.held(own), self._table.Ls, axes=1)
        return gain @ inputs[1], lambda missed: np.zeros_like(own)  # the next theta comes as a kick

    def own_in_manual(self, own: Array) -> Array:
        """The next states under manual operation."""
        return np.zeros_like(own)

    def roles(self) -> Array:
        roles = super().roles()
        if self._table is not None:
            roles[self._end :] = Role.SOURCE
        return roles

    def changes(self) -> Array:
        return np.array([] if self._table is None else [plan.start for plan in self._table.schedule.later])

    def cycle(self) -> float | None:
        return self.period if self._table is None else self._table.schedule.period

    def check_start(self, inputs: list[Array]) -> None:
        if self._table is not None:
            self._table.schedule.require_signal(self.name, signals_into(self, inputs[1]))

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [x[self._end - len(self.C) : self._end]]

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        return np.zeros_like(x)

    def deriv(self, t: float, inputs: Wires, x: Array) -> Array:
        return np.zeros(len(x))

    def jump_map(self, x: Array, inputs: list[Array]) -> Array:
        if not self._further:
            return self._sample(x, inputs, {})
        edges, count = np.cumsum([len(x), *self.widths()[:-1]]), len(inputs) - len(self._further)

        def sample(stack: Array) -> Array:
            state, *signals = np.split(stack, edges)
            return self._sample(state, signals[:count], dict(zip(self._further, signals[count:], strict=True)))

        return self.algebra.call(sample, np.concatenate([x, *inputs]), len(x))

    def _sample(self, x: Array, inputs: list[Array], further: dict[str, Array]) -> Array:
        """The next state. `further` holds the inputs of the two options, by name."""
        z, commands, own = x[: len(self.A)], x[len(self.A) : self._end], x[self._end :]
        previous, under_way, read = commands[: len(self.C)], commands[: -len(self.C)], inputs[: len(self._widths)]
        if self._tracking is not None and further["manual"][0]:
            tracked = self._tracking(self.controller, z[: self._linear_order], np.concatenate(read), further["applied"])
            return np.concatenate(
                [tracked, 0 * z[len(tracked) :], further["applied"], under_way, self.own_in_manual(own)]
            )
        added, next_own = self.addition(own, inputs)
        c = self.command(z, read) + added
        u = self._within_present_limits(c, previous, further) if further else self.within_limits(c, previous)
        return np.concatenate([self.update(z, read, u - c) if len(z) else z, u, under_way, next_own(u - c)])

    def _within_present_limits(self, c: Array, previous: Array, further: dict[str, Array]) -> Array:
        """The input for a command, where the last one may be beyond the limits as they are now."""
        limiter = self.limiter
        if limiter is None:
            return c
        if "lower" in further:
            if not (further["lower"] <= further["upper"]).all():
                raise ModelError(f"block '{self.name}': its input lower is above its input upper")
            limiter = replace(limiter, limits=Limits(further["lower"].copy(), further["upper"].copy()))
        return limiter(c, np.clip(previous, limiter.limits.lower, limiter.limits.upper))

    def kicks(self, j: Array) -> Array | None:
        return None if self._table is None else np.hstack([np.zeros((len(j), self._end)), self._table.at(j + 1)])

    def jumped(self, j: int, x: Array, inputs: list[Array]) -> Array:
        if j == 0:
            self.check_start(inputs)
        return super().jumped(j, x, inputs)


class _Table:
    """A periodic schedule, by samples. theta adds sum_i theta_i Ls[i] to the gain on w."""

    def __init__(self, schedule: Schedule, K: Array, dt: float) -> None:
        samples = np.append(schedule.times, schedule.period or 0.0) / dt
        if np.abs(samples - samples.round()).max() > 1e-6:
            raise ModelError(
                f"the schedule changes between the samples of dt = {dt:g}; "
                "design it with times=, and a period, that are multiples of dt"
            )
        self.schedule, self.dt, self.Ls = schedule, dt, schedule.Gammas + K @ schedule.Pis

    @classmethod
    def of(cls, design: object, controller: Controller, dt: float) -> "_Table | None":
        law = law_of(design)
        if law is None or law.schedule is None or law.schedule.period is None:
            return None
        if controller.inputs != ("x", "w"):
            raise ModelError("SampledController follows a schedule only in a law that reads x and w")
        return cls(law.schedule, law.K, dt)

    def at(self, k: Array) -> Array:
        return self.schedule.thetas_after(k * self.dt)


def _controller_of(design: object) -> Controller:
    """Of a schedule, the law with theta = 0."""
    if isinstance(design, Design) and design.controller is None:
        if design.control_law.dt is not None:
            raise ModelError(
                "SampledController runs a linear design, and this is not; design.block(bd) makes its block"
            )
        raise ModelError("SampledController needs a design in discrete time, and this is not; use design.sampled(dt)")
    require_no_feedforward(design, "SampledController")
    controller, law = as_controller(design), law_of(design)
    if law is None or law.schedule is None or law.schedule.period is None or controller.inputs != ("x", "w"):
        return controller
    D = np.hstack([-law.K, law.L])
    return replace(controller, D=D, limited=controller.limited and replace(controller.limited, D=D))


def _from_matrices(
    A: MatrixLike | None, B: MatrixLike | None, C: MatrixLike | None, D: MatrixLike | None
) -> Controller:
    if given(A=A, B=B, C=C):
        return as_controller((A, B, C, D))
    gain = as_matrix("D", D)
    m, p = gain.shape
    return Controller(np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), gain, ("e",), (p,))


def _as_latency(value: int) -> int:
    samples = as_nonnegative("latency", value)
    if samples != int(samples) or samples > _LONGEST_LATENCY:
        raise ModelError(f"latency must be a whole number of samples, at most {_LONGEST_LATENCY}, but is {samples:g}")
    return int(samples)

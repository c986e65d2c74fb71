"""What stays the same during a run of the optimiser: the grids, and the responses of the open loops on them.

The grids of frequency and of time follow from the closed loops' poles. The responses are those on the exact delays.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orblocks.analysis.interconnection import open_loop
from orblocks.analysis.measured_loop import measured_points
from orblocks.analysis.sensitivity import SampledDelays
from orblocks.design.tuning.objective import Objective
from orblocks.design.tuning.structures import Structure
from orblocks.hints import Array
from orblocks.linalg.subspaces import structurally_reachable
from orblocks.lti.frequency_response import Resolvent, transfer_matrix
from orblocks.lti.statespace import StateSpace, inverse_tustin
from orblocks.lti.timebase import TimeBase
from orblocks.problem import Problem
from orblocks.problem.model_reduction import longest_delay
from orblocks.timeresp.inverse_fourier import inverse_fourier

_MOST_LOADS = 3  # of the problem's changes of its disturbance: the last ones

_GROWTH_FOLLOWED = 15.0  # time constants of a growing signal

_STEP = 0.13  # between two frequencies, relative to their size
_NEAR_A_POLE = 0.25  # the same, relative to the distance from a resonant pole
_RESONANT = 0.6  # the damping ratio under which that is the smaller step
_LEAST_WIDTH = 1e-6  # of a resonance, relative to its frequency
_BELOW_POLES, _ABOVE_POLES, _FAR_ABOVE_POLES = 30.0, 10.0, 2000.0
_FAR_STEP = 0.35  # from _ABOVE_POLES on
_DELAY_STEP, _DELAY_RADIANS = 0.6, 100.0  # the phase of the longest delay: between two frequencies, and at the last
_MEASURED_BAND = 0.04  # relative to the frequency
_MOST_FREQUENCIES = 700  # with more, the steps near resonances grow
_TIME_RATIO = 1.1  # of one time to the one before
_LIFETIMES = 40.0  # of the slowest pole, which may become several times slower before the grid is made anew
_WIDEST_SPAN = 1e7  # of the last time to the first
_TIMES_TO_SETTLE = (40, 200)  # the least and the most up to the settling time; twice as many follow at that spacing
_SWING_STEP = 0.35  # between two of those, in radians of an oscillation that outlasts the settling time
_OUTLASTS = 7.0  # such an oscillation has no more time constants than this in the settling time


class Member:
    """A plant that the controller is tuned on.

    Args:
        problem: The plant and its signals.
        inputs: The signals v that the controller reads, with e first.
        dt: The sample time, or None.
        latency: The number of samples that pass before an input acts.

    Attributes:
        system: The plant from u to v, in continuous time or in the w-plane, with Padé approximants for its delays.
        first_errors: A row for each of the problem's own responses, with e at its start. They are those to the last
            change of the signals and to any earlier step of the set point, each of a loop that was at rest until then.
        points: The frequencies and the errors of the problem's measured response, where it has one.
        loads: The states of the exosystem, as columns, from which the problem's disturbance starts or changes.
    """

    must_decay = True
    """Whether all the poles of its loop must. Otherwise `poles` leaves out those that need not."""

    def __init__(self, problem: Problem, inputs: tuple[str, ...], dt: float | None, latency: int) -> None:
        self.problem, self.dt = problem, dt
        self._plant = plant = open_loop(problem, inputs, dt, latency)
        self._resolvent = Resolvent(plant.A)
        at_terminals = problem.lags and problem.delay is not None
        self._sampled_delays = SampledDelays(problem, inputs, dt, latency) if at_terminals and dt else None
        points = measured_points(problem, plant.time_base.nyquist_frequency)
        self.points = None if points is None else _extremes(*points)
        self.system = inverse_tustin(plant.between("u", "v"))
        stages = [each for each in (problem, problem.until_step) if each is not None]
        x0 = np.pad(problem.x0, (0, len(plant.A) - problem.n))
        self._x0 = np.column_stack([x0 * (not each.changes) for each in stages])
        self._w0 = np.column_stack([each.changes[-1][1] if each.changes else each.w0 for each in stages])
        self.first_errors = np.array([each.first_error for each in stages])

        starts = np.column_stack([problem.w0, *(change for _, change in problem.changes)])
        disturbs = np.vstack([problem.P, problem.Q + problem.R])
        # A sinusoid may start at zero, so what counts is whether it is coupled to a state of w that disturbs.
        disturbing = structurally_reachable(problem.S.T, disturbs.T)
        self.loads: Array = starts[:, starts[disturbing].any(axis=0)][:, -_MOST_LOADS:]

    def responses(self, frequencies: Array) -> tuple[Array, Array, Array]:
        """The open loop's v, for u, for the problem's own signals, and for each of `loads`.

        The shapes are (frequencies, v, m), (frequencies, v, own) and (frequencies, v, loads). The last two are Fourier
        transforms, scaled as `inverse_fourier` takes them.
        """
        plant, problem, delays = self._plant, self.problem, self.problem.lags
        points, rows, k = plant.time_base.contour(frequencies), plant.outputs["v"], len(plant.outputs["v"])
        C = np.vstack([plant.C[rows], np.eye(len(plant.A))[[delay.state for delay in delays]]])
        M = self._resolvent(C, np.column_stack([plant.B, self._x0]), points)
        own = len(self.first_errors)
        M[:, :k, :-own] += plant.D[rows]
        if delays:  # as in analysis.sensitivity
            missed = np.column_stack([delay.correction(1j * frequencies) - 1 for delay in delays])[:, None, :]
            through = M[:, :, plant.inputs["delay"]] * missed
            M = M[:, :k] + through[:, :k] @ np.linalg.solve(np.eye(len(delays)) - through[:, k:], M[:, k:])
        scale = 1.0 if self.dt is None else self.dt * points[:, None, None]
        w = transfer_matrix(points, plant.time_base.from_continuous(problem.S), np.column_stack([self._w0, self.loads]))
        forced = scale * M[:, :, plant.inputs["w"]] @ w
        G = M[:, :, plant.inputs["u"]] if self._sampled_delays is None else self._sampled_delays(points)
        return G, forced[:, :, :own] + scale * M[:, :, -own:], forced[:, :, own:]

    def references(self, frequencies: Array) -> Array:
        """The part (frequencies, p, loads) of r in the last of `responses`, which is no disturbance."""
        time_base = self._plant.time_base
        points = time_base.contour(frequencies)
        scale = 1.0 if self.dt is None else self.dt * points[:, None, None]
        return scale * transfer_matrix(points, time_base.from_continuous(self.problem.S), self.loads, self.problem.R)

    def closed_loop(self, controller: StateSpace) -> Array:
        """The state matrix of the loop with a controller in continuous time or in the w-plane."""
        A, B, C, D = self.system
        u = np.linalg.solve(np.eye(B.shape[1]) - controller.D @ D, np.hstack([controller.D @ C, controller.C]))
        return np.vstack(
            [
                np.pad(A, ((0, 0), (0, len(controller.A)))) + B @ u,
                np.hstack([controller.B @ C, controller.A]) + controller.B @ D @ u,
            ]
        )

    def poles(self, controller: StateSpace) -> Array:
        """The poles of that loop, in 1/s."""
        values = np.linalg.eigvals(self.closed_loop(controller))
        if self.dt is not None:
            values = (2 + values * self.dt) / (2 - values * self.dt)
        return self._plant.time_base.poles_of(values)


def _extremes(frequencies: Array, errors: Array) -> tuple[Array, Array]:
    """Of many measured points, those whose error goes furthest in each of four directions, within each narrow band."""
    bands = np.floor(np.log(frequencies) / _MEASURED_BAND)
    firsts = np.flatnonzero(np.diff(bands, prepend=np.nan))
    total = errors.sum(axis=(1, 2))
    kept = np.unique([np.lexsort(((total * turn).real, bands))[firsts] for turn in (1, 1j, -1, -1j)])
    return frequencies[kept], errors[kept]


class LoopData:
    """The plants' responses, on grids that suit the controllers near one of them.

    Args:
        members: The plants. The last `objective.shifted` count for the figure "shifted margin" alone.
        structure: That controller.
        objective: It has the scales of the signals, and the settling time.
        poles: The poles of all the closed loops.
        points: The frequencies and the errors of one plant's measured response, to take in place of the grid.
    """

    def __init__(
        self,
        members: Sequence[Member],
        structure: Structure,
        objective: Objective,
        poles: Array,
        points: tuple[Array, Array] | None = None,
    ) -> None:
        self.structure, self.objective = structure, objective
        self.count, dt, self.p = len(members) - objective.shifted, members[0].dt, structure.widths[0]
        self.members = members[: self.count]
        delay = max(longest_delay(member.problem) for member in members)
        nyquist_frequency = TimeBase(dt).nyquist_frequency
        self.frequencies = tuning_frequencies(poles, nyquist_frequency, delay) if points is None else points[0]
        self.follows_delay = np.gradient(self.frequencies) * delay < 1 if points is None else np.array(False)
        """For each frequency, whether the grid is fine enough there to follow the ripple that the delay makes."""
        self.s = 1j * (self.frequencies if dt is None else 2 / dt * np.tan(self.frequencies * dt / 2 * (1 - 1e-9)))
        self._responses = [member.responses(self.frequencies) for member in members]
        self.G = np.array([responses[0] for responses in self._responses])
        self.dt, self._poles = dt, poles
        self.measured: list[LoopData] = []
        """The same for each plant that has a measured frequency response, at its points."""
        if points is not None:
            self.G = self.G + self.G @ points[1]
        else:
            alone = objective.with_shifted(0)
            having = [member for member in self.members if member.points is not None]
            self.measured = [LoopData([member], structure, alone, poles, member.points) for member in having]

        reads, p = self.G.shape[2], self.p
        self.sensors = len(objective.sensor_scales)
        model = Resolvent(structure.Phi)(np.eye(len(structure.Phi)), structure.Psi, self.s) @ np.eye(p, reads)
        self.inputs = np.concatenate([model, np.broadcast_to(np.eye(reads), (len(self.s), reads, reads))], axis=1)
        """The stack (z, v) for a unit v, at each frequency."""
        self.reference = -np.eye(reads, p) + ("r" in structure.inputs) * np.eye(reads, p, p - reads)
        """v for a unit reference on each output, while the loop is open."""

    @cached_property
    def times(self) -> Array:
        growth = max((mode.real for mode in self.objective.modes), default=0.0)
        last = _GROWTH_FOLLOWED / growth if growth > 0 else np.inf
        return tuning_times(self._poles, self.dt, self.objective.settling_time, last)

    @cached_property
    def trapezoid_weights(self) -> Array:
        """The weight of each of `times` in an integral."""
        weights = np.gradient(self.times)
        weights[0] /= 2
        return np.asarray(weights)

    @cached_property
    def to_time(self) -> Array:
        """The matrix that takes the real part of a spectrum to the signal at `times`."""
        return inverse_fourier(self.frequencies, self.times, self.dt)

    @cached_property
    def own(self) -> Array:
        """The open loop's v for each of the problems' own responses, of shape (responses, frequencies, v, 1)."""
        return np.concatenate([own.transpose(2, 0, 1) for _, own, _ in self._responses[: self.count]])[..., None]

    @cached_property
    def plant_of(self) -> Array:
        """For each of those responses, the number of its plant."""
        return np.repeat(np.arange(self.count), [len(member.first_errors) for member in self.members])

    @cached_property
    def load(self) -> Array:
        """The same for the loads: the problem's disturbance, or else a signal at each input."""
        objective, members = self.objective, self.members
        counts = {member.loads.shape[1] for member in members}
        if objective.in_own_units and len(counts) == 1 and counts != {0}:
            disturbed = [responses[2] for responses in self._responses]
            references = [self.reference @ member.references(self.frequencies) for member in members]
            return np.array(disturbed[: self.count]) - references
        if not objective.in_own_units:
            return self.G[: self.count] * objective.input_scales * self._spectrum(objective.modes)
        return self.G[: self.count] * self._spectrum([0j] if 0 in objective.modes else objective.modes)

    @cached_property
    def pulse(self) -> Array:
        """The same for exp(-rate t) at each input."""
        return self.G[: self.count] * self.objective.input_scales * self._spectrum([complex(-self.objective.rate)])

    @cached_property
    def tracking(self) -> Array:
        """The same for a reference on each output."""
        return self.reference * self.objective.sensor_scales[: self.p] * self._spectrum(self.objective.modes)[None]

    def _spectrum(self, modes: Sequence[complex]) -> Array:
        """The transform (frequencies, 1, 1) of the sum of exp(mode t), with a power of t where a mode is repeated."""
        time_base, total = TimeBase(self.dt), np.zeros(len(self.s), dtype=complex)
        points = time_base.contour(self.frequencies)
        scale = 1.0 if self.dt is None else self.dt * points
        for i, mode in enumerate(modes):
            for value in time_base.eigenvalues_of(np.array([mode, mode.conjugate()])):
                single = scale / (points - value)
                total += single * (self.objective.rate * single) ** list(modes[:i]).count(mode) / 2
        return total[:, None, None]


def tuning_frequencies(poles: Array, nyquist_frequency: float, delay: float) -> Array:
    """Increasing frequencies between which a cubic spline follows any response of the loop, to about 1e-4.

    Args:
        poles: Those of all the closed loops, in 1/s.
        nyquist_frequency: The last frequency of a sampled loop; infinite for a continuous one.
        delay: The longest delay.
    """
    speeds = np.abs(poles[poles != 0])
    speeds = speeds if speeds.size else np.array([nyquist_frequency])
    resonant = poles[(poles.imag > 0) & (np.abs(poles.real) < _RESONANT * np.abs(poles))]
    widths = np.maximum(np.abs(resonant.real), _LEAST_WIDTH * resonant.imag)
    last = nyquist_frequency if np.isfinite(nyquist_frequency) else _FAR_ABOVE_POLES * speeds.max()
    near, far = _NEAR_A_POLE, _ABOVE_POLES * speeds.max()
    while True:
        grid = [min(speeds.min(), last) / _BELOW_POLES]
        while grid[-1] < last:
            here = grid[-1]
            step = here * (_STEP if here < far else _FAR_STEP)
            step = min(step, near * np.hypot(here - resonant.imag, widths).min(initial=np.inf))
            if 0 < here * delay < _DELAY_RADIANS:
                step = min(step, _DELAY_STEP / delay)
            grid.append(here + step if here + 1.5 * step < last else last)
        if len(grid) <= _MOST_FREQUENCIES or near > 3 * _NEAR_A_POLE:
            return np.array(grid)
        near *= 1.5


def tuning_times(poles: Array, dt: float | None, settling_time: float | None, last: float = np.inf) -> Array:
    """Increasing times from 0 until the loop is at rest. They include the settling time, or the sample before it.

    Args:
        poles: Those of all the closed loops, in 1/s.
        dt: The sample time, or None.
        settling_time: The one that is asked for, or None.
        last: No later time is of interest.
    """
    end = min(_LIFETIMES / np.abs(poles.real).min(initial=np.inf), last)
    end = max(end, 3 * (settling_time or 0.0), 10 * (dt or 0.0))
    first = dt or max(0.2 / np.abs(poles).max(), end / _WIDEST_SPAN)
    times = np.append(0.0, first * _TIME_RATIO ** np.arange(np.log(end / first) / np.log(_TIME_RATIO) + 1))
    if settling_time is not None:
        swing = poles.imag[-poles.real * settling_time < _OUTLASTS].max(initial=0)
        count = int(np.clip(swing * settling_time / _SWING_STEP + 0.5, *_TIMES_TO_SETTLE))
        even = settling_time * (np.arange(1, 3 * count + 1) / count)
        times = np.concatenate([times[(times < even[0]) | (times > even[-1])], even])
    return np.unique(times if dt is None else dt * np.floor(times / dt + 1e-9))

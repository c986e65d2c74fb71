"""What stays the same during a run of the optimiser: the grids, and the responses of the open loops on them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from orblocks.design.tuning.grids import tuning_frequencies, tuning_times
from orblocks.design.tuning.member import Member
from orblocks.design.tuning.objective import Objective
from orblocks.design.tuning.structures.structure import Structure
from orblocks.hints import Array
from orblocks.lti.frequency_response import Resolvent
from orblocks.lti.timebase import TimeBase
from orblocks.problem.model_reduction import longest_delay
from orblocks.timeresp.inverse_fourier import inverse_fourier

_GROWTH_FOLLOWED = 15.0  # time constants of a growing signal


class LoopData:
    """The plants' responses, on grids that suit the controllers near one of them.

    Args:
        members: The plants. The last `objective.shifted` count for the figure "shifted margin" alone.
        structure: That controller.
        objective: It has the scales of the signals, and the settling time.
        poles: The poles of all the closed loops.
    """

    def __init__(self, members: Sequence[Member], structure: Structure, objective: Objective, poles: Array) -> None:
        self.structure, self.objective = structure, objective
        self.count, dt, self.p = len(members) - objective.shifted, members[0].dt, structure.widths[0]
        self.members = members[: self.count]
        delay = max(longest_delay(member.problem) for member in members)
        self.frequencies = tuning_frequencies(poles, TimeBase(dt).nyquist_frequency, delay)
        self.follows_delay = np.gradient(self.frequencies) * delay < 1
        """For each frequency, whether the grid is fine enough there to follow the ripple that the delay makes."""
        self.s = 1j * (self.frequencies if dt is None else 2 / dt * np.tan(self.frequencies * dt / 2 * (1 - 1e-9)))
        self._responses = [member.responses(self.frequencies) for member in members]
        self.G = np.array([responses[0] for responses in self._responses])
        self.dt, self._poles = dt, poles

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
        """The open loop's v for the problem's own signals, of shape (plants, frequencies, v, 1)."""
        return np.array([responses[1] for responses in self._responses[: self.count]])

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

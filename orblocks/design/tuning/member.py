"""One plant as the tuner meets it: its frequency response on the exact delays, and the poles of its closed loop."""

import numpy as np

from orblocks.analysis.interconnection import open_loop
from orblocks.analysis.sampled_delays import SampledDelays
from orblocks.hints import Array
from orblocks.lti.discretisation import inverse_tustin
from orblocks.lti.frequency_response import Resolvent, transfer_matrix
from orblocks.lti.statespace import StateSpace
from orblocks.problem import Problem

_MOST_LOADS = 3  # of the problem's changes of its disturbance: the last ones


class Member:
    """A plant that the controller is tuned on.

    Args:
        problem: The plant and its signals.
        inputs: The signals v that the controller reads, with e first.
        dt: The sample time, or None.
        latency: The number of samples that pass before an input acts.

    Attributes:
        system: The plant from u to v, in continuous time or in the w-plane, with Padé approximants for its delays.
        first_error: e just after the last change of the signals, for a loop that was at rest until then.
        loads: The states of the exosystem, as columns, from which the problem's disturbance starts or changes.
    """

    def __init__(self, problem: Problem, inputs: tuple[str, ...], dt: float | None, latency: int) -> None:
        self.problem, self.dt = problem, dt
        self._plant = plant = open_loop(problem, inputs, dt, latency)
        self._resolvent = Resolvent(plant.A)
        self._sampled_delays = SampledDelays(problem, inputs, dt, latency) if problem.lags and dt else None
        self.system = inverse_tustin(plant.between("u", "v"))
        self._x0 = np.pad(problem.x0, (0, len(plant.A) - problem.n)) * (not problem.changes)
        self._w0 = problem.changes[-1][1] if problem.changes else problem.w0
        self.first_error: Array = problem.C @ self._x0[: problem.n] + problem.Q @ self._w0

        starts = np.column_stack([problem.w0, *(change for _, change in problem.changes)])
        disturbs = np.vstack([problem.P, problem.Q + problem.R])
        # A sinusoid may start at zero, so what counts is whether it is coupled to a state of w that disturbs.
        reach = np.linalg.matrix_power((problem.S != 0) | np.eye(problem.q, dtype=bool), problem.q)
        self.loads: Array = starts[:, (np.abs(disturbs) @ reach @ np.abs(starts)).any(axis=0)][:, -_MOST_LOADS:]

    def responses(self, frequencies: Array) -> tuple[Array, Array, Array]:
        """The open loop's v, for u, for the problem's own signals, and for each of `loads`.

        The shapes are (frequencies, v, m), (frequencies, v, 1) and (frequencies, v, loads). The last two are Fourier
        transforms, scaled as `inverse_fourier` takes them.
        """
        plant, problem, delays = self._plant, self.problem, self.problem.lags
        points, rows, k = plant.time_base.contour(frequencies), plant.outputs["v"], len(plant.outputs["v"])
        C = np.vstack([plant.C[rows], np.eye(len(plant.A))[[delay.state for delay in delays]]])
        M = self._resolvent(C, np.column_stack([plant.B, self._x0]), points)
        M[:, :k, :-1] += plant.D[rows]
        if delays:  # as in analysis.sensitivity
            missed = np.column_stack([delay.correction(1j * frequencies) - 1 for delay in delays])[:, None, :]
            through = M[:, :, plant.inputs["delay"]] * missed
            M = M[:, :k] + through[:, :k] @ np.linalg.solve(np.eye(len(delays)) - through[:, k:], M[:, k:])
        scale = 1.0 if self.dt is None else self.dt * points[:, None, None]
        w = transfer_matrix(points, plant.time_base.from_continuous(problem.S), np.column_stack([self._w0, self.loads]))
        forced = scale * M[:, :, plant.inputs["w"]] @ w
        G = M[:, :, plant.inputs["u"]] if self._sampled_delays is None else self._sampled_delays(points)
        return G, forced[:, :, :1] + scale * M[:, :, -1:], forced[:, :, 1:]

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

"""The sensitivity of a loop over frequency, at its inputs and at its sensors, with exact delays."""

from functools import cached_property

import numpy as np

from orblocks.analysis.closed_loop import Seen, as_rates, seen_by, wire
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.threads import threads_for
from orblocks.lti.frequency_response import Resolvent, frequency_grid
from orblocks.lti.stationary import unstable_poles
from orblocks.problem import Problem

SENSORS = ("e", "y", "x")
"""What a controller feeds back. w and r are outside the loop."""

_POINTS_A_TURN = 16  # of the longest delay's phase
_MOST_TURNS = 1000
_NEGLIGIBLE = 1e-4  # a loop gain through the delays below this moves no margin by more
_ROUGHLY = 0.03  # the same, for a search


class Sensitivity:
    """S = (I - loop gain)^-1 at two cuts: "input" is at u, and "sensors" at what the controller feeds back.

    The loop is closed on the delays' approximants, and what they miss is then closed around it.
    """

    def __init__(
        self, problem: Problem, controller: Controller, plant: Seen | None = None, rough: bool = False
    ) -> None:
        self.loop = loop = wire(plant or seen_by(problem, controller), controller)
        self.dt, self._lags = controller.dt, problem.lags
        self._negligible = _ROUGHLY if rough else _NEGLIGIBLE
        k, m = len(loop.rates), problem.m
        f = k + problem.q + np.arange(len(self._lags))
        du = k + problem.q + len(f) + np.arange(m)
        fed_back = np.flatnonzero(np.repeat([name in SENSORS for name in controller.inputs], controller.widths))
        delayed = np.eye(k, loop.rates.shape[1])[[lag.state for lag in self._lags]]
        self._cuts = {
            "input": (np.vstack([loop.u, delayed]), np.concatenate([du, f])),
            "sensors": (np.vstack([loop.v[fed_back], delayed]), np.concatenate([du[-1] + 1 + fed_back, f])),
        }
        with threads_for(k):
            self._resolvent = Resolvent(loop.rates[:, :k])
        self.poles = as_rates(self._resolvent.eigenvalues, self.dt)
        self.widths = {"input": m, "sensors": len(fed_back)}

    def __call__(self, cut: str, frequencies: Array) -> Array:
        """One matrix for each frequency."""
        M, k = self._approximate(cut, frequencies), self.widths[cut]
        if not self._lags:
            return M
        missed = self._missed(frequencies)[:, None, :]
        inner = np.eye(len(self._lags)) - M[:, k:, k:] * missed
        return M[:, :k, :k] + M[:, :k, k:] * missed @ np.linalg.solve(inner, M[:, k:, :k])

    def _approximate(self, cut: str, frequencies: Array) -> Array:
        rows, columns = self._cuts[cut]
        s = 1j * frequencies if self.dt is None else np.exp(1j * frequencies * self.dt)
        k = len(self.loop.rates)
        with threads_for(k):
            return self._resolvent(rows[:, :k], self.loop.rates[:, columns], s) + rows[:, columns]

    def _missed(self, frequencies: Array) -> Array:
        return np.column_stack([lag.correction(1j * frequencies) - 1 for lag in self._lags])

    def _through_delays(self, frequencies: Array) -> Array:
        k = self.widths["input"]
        return self._approximate("input", frequencies)[:, k:, k:] * self._missed(frequencies)[:, None, :]

    @cached_property
    def grid(self) -> Array:
        """Frequencies that show every peak, up to half the sampling rate."""
        grid = frequency_grid(self.poles, np.pi / self.dt if self.dt else np.inf)
        if not self._lags:
            return grid
        M = np.abs(self._through_delays(grid))
        felt = grid[np.sqrt(M * M.transpose(0, 2, 1)).sum(axis=(1, 2)) > self._negligible].max(initial=0)
        turn = 2 * np.pi / max(lag.time for lag in self._lags)
        return np.union1d(grid, np.arange(0, min(felt, _MOST_TURNS * turn), turn / _POINTS_A_TURN))

    @cached_property
    def stable(self) -> bool:
        """By the poles; with delays, also by Nyquist's criterion on what their approximants miss."""
        if unstable_poles(self.poles).size:
            return False
        if not self._lags:
            return True
        winding = np.unwrap(np.angle(np.linalg.det(np.eye(len(self._lags)) - self._through_delays(self.grid))))
        return bool(abs(winding[-1]) < np.pi)

"""A system with exact time delays, held as a delay-free system from which the delays are cut out.

    x' = A x  + B1 u  + B2 d
    y  = C1 x + D11 u + D12 d
    z  = C2 x + D21 u                  d_i(t) = z_i(t - time_i)

This linear fractional form is that of MATLAB's internal delays, and of `DelayLtiSystem` in ControlSystems.jl. Here no
delay lies in a loop, or directly behind another, so d does not feed through to z.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.linalg.tolerances import SAME_TIME
from orblocks.lti.delay.pade import PadeDelay, pade_order
from orblocks.lti.delay.routing import Path, route
from orblocks.lti.delay.shift_register import ShiftRegister
from orblocks.lti.statespace import StateSpace

MOST_PADE_STATES = 2000
"""Of all approximants together: as many as a 20 x 20 matrix of distinct delays takes."""


class Delay(NamedTuple):
    """One delay. It follows the input of number `channel`, or it leads to the output of that number."""

    side: Literal["input", "output"]
    channel: int
    time: float


@dataclass(frozen=True)
class DelaySystem:
    """A delay-free `system` whose last k outputs z drive its last k inputs d, each through one of the k `delays`."""

    system: StateSpace
    delays: tuple[Delay, ...]

    @property
    def times(self) -> Array:
        """The length of each delay."""
        return np.array([delay.time for delay in self.delays])

    def frequency_response(self, frequencies: Array) -> Array:
        """The exact response from u to y, with one matrix for each frequency in rad/s.

        It is G11 + G12 E (I - G22 E)^-1 G21, where G is the delay-free response and E = diag(exp(-j omega time)).
        """
        p, m = np.subtract(self.system.D.shape, len(self.delays))
        G = self.system.frequency_response(frequencies)
        G[:, :, m:] *= np.exp(-1j * np.outer(frequencies, self.times))[:, None]
        z = np.linalg.solve(np.eye(len(self.delays)) - G[:, p:, m:], G[:, p:, :m])
        return G[:, :p, :m] + G[:, :p, m:] @ z

    def pade(self, signal_poles: Array, discrete: bool = False) -> tuple[StateSpace, tuple[PadeDelay, ...]]:
        """Replace each delay by a Padé approximant. Return the system from u to y, and the approximants.

        The approximants' states follow those of `system`, in the order of `delays`.

        Args:
            signal_poles: The poles of the signals, at which the approximants must be accurate.
            discrete: Whether the system is in discrete time, with its delays in samples. They become shift registers.
        """
        orders = [round(each.time) if discrete else pade_order(each.time, signal_poles) for each in self.delays]
        added = sum(orders)
        if added > MOST_PADE_STATES:
            raise ModelError(
                f"the {len(orders)} distinct delays need {added} states, over the limit of {MOST_PADE_STATES}; "
                "round them, so that those of one input are alike"
            )
        free, n = self.system, len(self.system.A)
        p, m = np.subtract(free.D.shape, len(orders))
        A, B, C = np.zeros((n + added, n + added)), np.zeros((n + added, m)), np.zeros((p, n + added))
        A[:n, :n], B[:n], C[:, :n] = free.A, free.B[:, :m], free.C[:p]
        approximants = []
        for i, delay in enumerate(self.delays):
            pade = (ShiftRegister if discrete else PadeDelay)(n + sum(orders[:i]), orders[i], delay.time)
            # The signal z_i drives the approximant, whose first state is d_i.
            A[pade.states, pade.states], b = pade.matrices()
            A[pade.states, :n], B[pade.states] = np.outer(b, free.C[p + i]), np.outer(b, free.D[p + i, :m])
            A[:n, pade.state], C[:, pade.state] = free.B[:, m + i], free.D[:p, m + i]
            approximants.append(pade)
        return StateSpace(A, B, C, free.D[:p, :m]), tuple(approximants)


def cut_delays(plant: StateSpace, delay: Array) -> DelaySystem:
    """The system whose transfer matrix has the entries G[i, j] exp(-s delay[i, j]).

    Its states are the plant's, followed by any copies of the plant's modes that `routing` needs. Its delays are those
    on the inputs, and then those on the outputs.

    Args:
        plant: The delay-free system G, with m inputs and p outputs.
        delay: The p x m matrix of delays.
    """
    paths = route(plant.A, plant.B, plant.C, delay)
    n, (p, m) = len(paths.A), plant.D.shape
    # An input's path is a column of [B; D], so that the feedthrough shares a delay with the path into the states.
    entering = [Path(j, time, np.concatenate([column, np.zeros(p)])) for j, time, column in paths.inputs]
    entering += [Path(j, delay[i, j], plant.D[i, j] * np.eye(1, n + p, n + i)[0]) for i, j in np.argwhere(plant.D)]
    entering, leaving = _merged(entering, delay), _merged(paths.outputs, delay)
    k = sum(path.time > 0 for path in entering + leaving)
    M = np.zeros((n + p + k, n + m + k))  # [A B; C D]
    M[:n, :n] = paths.A
    delays: list[Delay] = []
    for j, time, column in entering:
        z, d = n + p + len(delays), n + m + len(delays)
        if time:
            M[z, n + j] = 1.0
            delays.append(Delay("input", j, time))
        M[: n + p, d if time else n + j] = column
    for i, time, row in leaving:
        z, d = n + p + len(delays), n + m + len(delays)
        if time:
            M[n + i, d] = 1.0
            delays.append(Delay("output", i, time))
        M[z if time else n + i, :n] = row
    return DelaySystem(StateSpace(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]), tuple(delays))


def _merged(paths: list[Path], delay: Array) -> list[Path]:
    """Add up the paths of one channel and one time. A time that is only a rounded form of another counts as that."""
    times = [0.0, *np.unique(delay).tolist()]
    merged: dict[tuple[int, float], Array] = {}
    for channel, time, vector in paths:
        times.append(float(time))
        key = int(channel), next(known for known in times if abs(known - time) <= SAME_TIME * delay.max())
        merged[key] = merged.get(key, 0.0) + vector
    return [Path(*key, merged[key]) for key in sorted(merged)]

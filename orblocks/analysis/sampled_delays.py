"""The exact frequency response of a plant with delays, from a held input to the samples of its sensors.

A delay of N + f samples, with 0 <= f < 1, lets each input act for a part of two sample times. With Γ(t) the integral of
exp(A s) B from 0 to t (Åström and Wittenmark, "Computer-Controlled Systems", 1997, section 2.3),

    X(z) = (z I - exp(A dt))^-1 (Γ((1 - f) dt) (1 - 1 / z) + Γ(dt) / z) z^-N U(z).

The delays of an input and of an output add up. This holds at any frequency, where a Padé approximant would alias.
"""

import math

import numpy as np

from orblocks.hints import Array
from orblocks.lti.discretisation import zero_order_hold
from orblocks.lti.frequency_response import Resolvent
from orblocks.lti.statespace import StateSpace
from orblocks.problem import Problem

_ROUNDING = 1e-9  # samples


class SampledDelays:
    """The response from u to what a sampled controller reads, just before its output changes.

    Args:
        problem: The plant.
        inputs: The signals that the controller reads. They do not include x.
        dt, latency: The sample time, and the number of samples that pass before an input acts.
    """

    def __init__(self, problem: Problem, inputs: tuple[str, ...], dt: float, latency: int) -> None:
        system, delays, m = problem.exact_plant.system, problem.exact_plant.delays, problem.m
        k, p = len(delays), problem.p
        rows = {"e": np.arange(p), "y": p + np.arange(len(problem.Cm))}
        widths = {"r": p, "w": problem.q}
        C, D = (
            np.vstack([M[rows[name]] if name in rows else np.zeros((widths[name], M.shape[1])) for name in inputs])
            for M in (system.C, system.D)
        )
        # For each length of delay: the matrices B and D of the inputs that have it, and the C of the outputs.
        into, out_of = {0.0: np.vstack([system.B, D])[:, :m]}, {0.0: C}
        for i, delay in enumerate(delays):
            if delay.side == "input":
                column = np.outer(np.append(system.B[:, i - k], D[:, i - k]), np.eye(m)[delay.channel])
                into[delay.time] = into.get(delay.time, 0.0) + column
            else:
                out_of[delay.time] = out_of.get(delay.time, 0.0) + np.outer(D[:, i - k], system.C[i - k])

        self._latency, self._paths, self._direct, n = latency, [], [], len(system.A)
        for before, columns in into.items():
            self._direct.append((math.floor(before / dt + _ROUNDING) + 1, columns[n:]))
            plant = StateSpace(system.A, columns[:n], C, columns[n:])
            for after, to_sensors in out_of.items() if columns[:n].any() else ():
                whole = math.floor((before + after) / dt + _ROUNDING)
                held, part = (zero_order_hold(plant, time) for time in (dt, (whole + 1) * dt - before - after))
                self._paths.append((whole, to_sensors, np.hstack([part.B, held.B - part.B])))
        if self._paths:
            self._resolvent = Resolvent(held.A)

    def __call__(self, points: Array) -> Array:
        """The transfer matrix at these values of z, of shape (points, readings, m)."""
        z = points[:, None, None]
        total = sum(D * z**-samples for samples, D in self._direct)
        for samples, C, B in self._paths:
            now, later = np.split(self._resolvent(C, B, points), 2, axis=2)
            total = total + (now + later / z) * z**-samples
        return np.asarray(total * z**-self._latency)

"""Simulation on exact delays, against a plain loop in numpy over a shift register."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import cont2discrete

import orblocks as orb
from benchmarks.timing import Line, peak_memory, speedup, timed
from orblocks.hints import Array

COLUMN: Any = [[12.8, -18.9], [6.6, -19.4]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
"""Wood and Berry's distillation column. Here its delays are those of its inputs."""


def _step_by_step(problem: orb.Problem, controller: orb.Controller, dt: float, count: int) -> Array:
    """The error at each step. The input is held over a step, which is exact under a sampled controller."""
    assert problem.delay is not None
    plant, law = problem.replace(delay=None), controller.limited or controller
    A, B = cont2discrete((plant.A, plant.B, plant.C, plant.D), dt)[:2]
    Az, Bz = (law.A, law.B) if controller.dt else cont2discrete(tuple(law), dt)[:2]
    lags, inputs = np.round(problem.delay[0] / dt).astype(int), np.arange(plant.m)
    x, z, offset = np.zeros(plant.n), np.zeros(len(Az)), plant.Q @ plant.w0
    sent, errors = np.zeros((count + lags.max(), plant.m)), np.empty((count, plant.p))
    for k in range(count):
        errors[k] = e = plant.C @ x + offset
        u = command = law.C @ z + law.D @ e
        z = Az @ z + Bz @ e
        if controller.limited:
            u = np.clip(command, controller.limited.lower, controller.limited.upper)
            z += controller.limited.W @ (u - command)
        sent[k] = u
        x = A @ x + B @ sent[k - lags, inputs]
    return errors


def delayed_runs() -> Iterator[Line]:
    column = orb.Problem.tracking(COLUMN, [1, 0], delay=[[1, 3], [1, 3]])
    lag = orb.Problem.tracking((-1, 1, 1), 1, delay=0.5, limits=1.1)
    short = lag.replace(delay=0.02, limits=None)
    sampled = orb.design_robust_regulator(lag).sampled(0.01)
    cases = {
        "a column with two delays, under a continuous regulator": (column, orb.design_robust_regulator(column), 20_000),
        "a delay of two samples, under a continuous regulator": (short, orb.design_robust_regulator(short), 20_000),
        "a delay of 50 samples, under a sampled regulator with limits": (lag, sampled, 100_000),
        "the same without limits": (
            lag.replace(limits=None),
            orb.design_robust_regulator(short).sampled(0.01),
            100_000,
        ),
    }
    for work, (problem, design, count) in cases.items():
        assert design.controller is not None
        ours, run = timed(partial(orb.simulate, orb.closed_loop(problem, design), 0.01 * count, 0.01))
        theirs, errors = timed(partial(_step_by_step, problem, design.controller, 0.01, count))
        accuracy = f"agrees to {np.abs(run['plant.e'][:count] - errors).max():.0e}"
        yield speedup(f"{work}, {count:,} samples", "a numpy loop", ours, theirs, accuracy, 1)

    bd = orb.closed_loop(lag, sampled)
    short_run, long_run = (peak_memory(partial(orb.simulate, bd, T, 0.01)) for T in (300, 3000))
    measured = f"{long_run / short_run:.3g} times the memory ({long_run:.0f} MB)"
    yield Line(
        "300,000 samples on a delay", "30,000 samples", measured, "", "at most linear", long_run < 10.5 * short_run
    )

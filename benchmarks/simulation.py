"""Exact stepping against bdsim, python-control and PathSim."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import control
import numpy as np
import pathsim
from pathsim.blocks import Scope, StateSpace
from pathsim.solvers import RKDP54

import orblocks as orb
from benchmarks.timing import Line, peak_memory, speedup, timed
from orblocks.analysis.loop import close
from orblocks.models import overactuated, point_mass

T, DT = 40.0, 0.01
TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}


def point_mass_run() -> Iterator[Line]:
    problem = point_mass.problem()
    design = orb.design_observer_regulator(problem, K=point_mass.K, G=point_mass.G)
    loop = close(problem, design.controller)
    A = np.block([[loop.A, loop.B], [np.zeros((2, 10)), problem.S]])
    C, start = np.hstack([loop.C, loop.D])[:2], np.concatenate([problem.x0, np.zeros(6), problem.w0])
    values, vectors = np.linalg.eig(A)

    def error(t: Any, e: Any) -> float:
        """Against the loop's modal solution, which uses neither an integrator nor expm."""
        truth = (np.exp(np.outer(t, values)) * np.linalg.solve(vectors, start) @ (C @ vectors).T).real
        return float(np.abs(e - truth).max())

    bd = orb.closed_loop(problem, design)
    ours, run = timed(lambda: orb.simulate(bd, T, DT))
    own = error(run.t, run["plant.e"])
    work = "point mass, observer regulator, T = 40, dt = 0.01"
    yield Line(work, "modal solution", f"error {own:.0e}", "", "error under 1e-11", own < 1e-11)

    def stock() -> Any:
        results = bd.runtime.run(bd, T=T, dt=DT, watch=[bd["plant"].e], **TOLERANCES)
        bd.done()
        return results

    theirs, results = timed(stock)
    yield speedup(work, "`sim.run`, rtol 1e-8", ours, theirs, f"peer's error {error(results.t, results.y):.0e}", 100)

    system = control.ss(A, np.zeros((12, 1)), C, 0)
    theirs, response = timed(lambda: control.initial_response(system, run.t, start))
    accuracy = f"peer's error {error(run.t, response.outputs.T):.0e}"
    yield speedup(work, "python-control's `initial_response`", ours, theirs, accuracy, 1.5)

    theirs, (t, e) = timed(partial(_pathsim, problem, design.controller))
    yield speedup(work, "PathSim, RKDP54, rtol 1e-8", ours, theirs, f"peer's error {error(t, e.T):.0e}")

    times, sizes = [], []
    for dt in (1e-4, 1e-5):
        call = partial(orb.simulate, bd, T, dt)
        times.append(timed(call, least=7)[0])
        sizes.append(peak_memory(call))
    slower, larger = times[1] / times[0], sizes[1] / sizes[0]
    measured = f"{slower:.3g} times the time ({times[1]:.2g} s), {larger:.3g} times the memory ({sizes[1]:.0f} MB)"
    fine = call()
    accuracy = f"error {error(fine.t[::1000], fine['plant.e'][::1000]):.0e}"
    yield Line("4,000,000 samples", "400,000 samples", measured, accuracy, "at most linear", max(slower, larger) < 10.5)


def _pathsim(problem: orb.Problem, controller: Any) -> Any:
    """The same three blocks, with the solver's own steps for samples."""
    exosystem = StateSpace(problem.S, np.zeros((2, 1)), np.eye(2), np.zeros((2, 1)), problem.w0.copy())
    D = np.hstack([problem.D, problem.Q])
    plant = StateSpace(problem.A, np.hstack([problem.B, problem.P]), problem.C, D, problem.x0.copy())
    law, scope = StateSpace(controller.A, controller.B, controller.C, controller.D), Scope()
    wires = [
        pathsim.Connection(exosystem[0:2], plant[2:4]),
        pathsim.Connection(law[0:2], plant[0:2]),
        pathsim.Connection(plant[0:2], law[0:2], scope[0:2]),
    ]
    settings = {"tolerance_lte_rel": TOLERANCES["rtol"], "tolerance_lte_abs": TOLERANCES["atol"]}
    pathsim.Simulation([exosystem, plant, law, scope], wires, dt=DT, Solver=RKDP54, log=False, **settings).run(T)
    return scope.read()


def hybrid_run() -> Iterator[Line]:
    problem = overactuated.problem()
    bd = orb.closed_loop(problem, orb.design_allocation(problem, 100, bound=100))
    ours, exact = timed(lambda: orb.simulate(bd, 10, 0.001))
    theirs, ode = timed(lambda: orb.simulate(bd, 10, 0.001, method="ode"), least=2)
    apart = np.abs(exact["controller.u"] - ode["controller.u"]).max() / np.abs(exact["controller.u"]).max()
    work = "100 jumps a period, T = 10, dt = 0.001"
    yield speedup(work, 'our "ode"', ours, theirs, f"u agrees to {apart:.0e}", 20)

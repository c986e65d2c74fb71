"""Simulation against bdsim, scipy, python-control and PathSim."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import control
import numpy as np
import pathsim
from pathsim.blocks import Scope, StateSpace
from pathsim.solvers import RKDP54
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.signal import cont2discrete

import orblocks as orb
from benchmarks.timing import Line, peak_memory, speedup, timed
from orblocks.analysis.interconnection import close
from orblocks.hints import Array, Diagram
from orblocks.models import overactuated, point_mass
from orblocks.simulation.compiling import compile_diagram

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


LIMIT = 12.0


def _hand_wired(problem: orb.Problem, controller: Callable[[Diagram], Any], limit: float | None) -> Diagram:
    """The loop as a user wires it, around a stock CLIP."""
    bd = orb.simulator().blockdiagram()
    plant = bd.PLANT(problem, name="plant")
    law = controller(bd)
    bd.connect(bd.EXOSYSTEM(problem), plant.w)
    if law.nin == 1:
        bd.connect(plant.e, law)
    else:
        bd.connect(plant.e, parts := bd.DEMUX(law.nin))
        bd.connect(parts, law)
    if limit is not None:
        bd.connect(law, law := bd.CLIP(-limit, limit))
    bd.connect(law, plant.u)
    compile_diagram(bd)
    return bd


def _relative(found: Array, truth: Array) -> float:
    return float(np.abs(found - truth).max() / np.abs(truth).max())


def clipped_run() -> Iterator[Line]:
    problem = point_mass.problem()
    t, start = np.linspace(0, T, round(T / DT) + 1), np.concatenate([problem.x0, problem.w0])
    A, B, _ = problem.with_exosystem()
    E = np.hstack([problem.C, problem.Q])
    limited = problem.replace(limits=LIMIT)
    winding, designed = orb.design_robust_regulator(problem), orb.design_robust_regulator(limited)
    cases: dict[str, tuple[Diagram, Any]] = {
        "a stock CLIP": (_hand_wired(problem, winding.block, LIMIT), winding.controller),
        "anti-windup": (orb.closed_loop(limited, designed), designed.controller.limited),
    }
    for name, (bd, law) in cases.items():
        W = getattr(law, "W", np.zeros_like(law.C.T))
        M = np.block([[A, np.zeros((6, len(law.A)))], [(law.B - W @ law.D) @ E, law.A - W @ law.C]])
        to_c, from_u = np.hstack([law.D @ E, law.C]), np.vstack([B, W])

        def rate(_: float, z: Array, M: Array = M, to_c: Array = to_c, from_u: Array = from_u) -> Array:
            return M @ z + from_u @ np.clip(to_c @ z, -LIMIT, LIMIT)

        solve = partial(solve_ivp, rate, (0, T), np.concatenate([start, np.zeros(len(law.A))]), t_eval=t)
        truth = (E @ solve(method="DOP853", rtol=1e-13, atol=1e-14, max_step=DT).y[:6]).T
        ours, run = timed(partial(orb.simulate, bd, T, DT))
        theirs, solution = timed(partial(solve, **TOLERANCES))
        own, work = _relative(run["plant.e"], truth), f"point mass with limits of 12 and {name}, T = 40"
        accuracy = f"error {own:.0e}, peer's {_relative((E @ solution.y[:6]).T, truth):.0e}"
        line = speedup(work, "`solve_ivp`, rtol 1e-8", ours, theirs, accuracy, 2)
        yield replace(line, goal="2 times faster, error under 1e-9", met=bool(line.met and own < 1e-9))


def clocked_run() -> Iterator[Line]:
    problem = point_mass.problem()
    law = orb.design_robust_regulator(problem).controller
    matrices = cont2discrete((law.A, law.B, law.C, law.D), DT)[:3]
    bd = _hand_wired(problem, lambda bd: bd.LTI_SS_S(bd.clock(DT), *matrices), None)
    ours, run = timed(lambda: orb.simulate(bd, T, DT))
    theirs, results = timed(lambda: bd.runtime.run(bd, T=T, dt=DT, watch=[bd["plant"].e]), least=1)
    accuracy = f"agrees to {np.abs(results.y[-1] - run['plant.e'][-1]).max():.0e}"
    yield speedup("point mass, 4,000 samples of a stock LTI_SS_S", "`sim.run`", ours, theirs, accuracy, 200)


def sampled_and_clipped_run() -> Iterator[Line]:
    """With a limit of 9.5 the steady state, which needs 10, saturates four times in every period."""
    for limit, tick in ((LIMIT, 1e-3), (9.5, 1e-2)):
        problem = point_mass.problem().replace(limits=limit)
        with warnings.catch_warnings(action="ignore", category=orb.DesignWarning):
            design = orb.design_robust_regulator(problem).sampled(tick, latency=1)
        bd = orb.closed_loop(problem, design)
        ours, run = timed(partial(orb.simulate, bd, 1e6 * tick, 100 * tick))
        theirs, x = timed(partial(_tick_by_tick, problem, design.controller, 50_000), least=1)
        kind = "in the transient" if limit == LIMIT else "in every period"
        measured = f"{20 * theirs / ours:.3g} times faster ({ours:.2g} s against {20 * theirs:.2g} s)"
        accuracy = f"agrees to {_relative(run['plant.x'][500], x):.0e}"
        peer = "a numpy loop, from 50,000 samples"
        yield Line(f"point mass, a million samples, saturating {kind}", peer, measured, accuracy, "under 5 s", ours < 5)


def _tick_by_tick(problem: orb.Problem, controller: Any, samples: int) -> Array:
    """x after so many samples, with a latency of one."""
    A, B, _ = problem.with_exosystem()
    step = expm(np.block([[A, B], [np.zeros((2, 8))]]) * controller.dt)[:6]
    law, E = controller.limited, np.hstack([problem.C, problem.Q])
    x, z, waiting = np.concatenate([problem.x0, problem.w0]), np.zeros(len(law.A)), np.zeros(2)
    for _ in range(samples):
        e = E @ x
        u = np.clip(c := law.C @ z + law.D @ e, law.lower, law.upper)
        x, z, waiting = step @ np.concatenate([x, waiting]), law.A @ z + law.B @ e + law.W @ (u - c), u
    return x[:4]


def _cart_pole(x: Array, u: Array) -> Array:
    s, c = math.sin(x[2]), math.cos(x[2])
    a = (u[0] + 0.2 * s * (0.5 * x[3] ** 2 - 9.81 * c)) / (1 + 0.2 * s * s)
    return np.array([x[1], a, x[3], (9.81 * s - a * c) / 0.5])


def nonlinear_run() -> Iterator[Line]:
    plant = orb.NonlinearPlant(_cart_pole, lambda x: x[0], x=np.zeros(4), u=[0])
    problem = orb.Problem.tracking(plant, 0.3, Cm=np.eye(4)[[0, 2]], Qm=[[-1], [0]])
    design = orb.design_observer_regulator(problem)
    bd, law, t = orb.closed_loop(plant, design), design.controller, np.linspace(0, 20, 1001)
    Cm, offset = np.array(problem.Cm), problem.Qm @ problem.w0

    def rate(_: float, state: Array) -> Array:
        x, z = state[:4], state[4:]
        return np.concatenate([_cart_pole(x, law.C @ z), law.A @ z + law.B @ (Cm @ x + offset)])

    solve = partial(solve_ivp, rate, (0, t[-1]), np.zeros(4 + len(law.A)), t_eval=t)
    truth = solve(method="DOP853", rtol=1e-13, atol=1e-14).y[:4].T
    ours, run = timed(lambda: orb.simulate(bd, t[-1]))
    theirs, solution = timed(partial(solve, **TOLERANCES))
    measured = f"{ours / theirs:.2f} times the time ({ours * 1e3:.3g} ms against {theirs * 1e3:.3g} ms)"
    accuracy = f"error {_relative(run['plant.x'], truth):.0e}, peer's {_relative(solution.y[:4].T, truth):.0e}"
    work = "cart-pole as a `NonlinearPlant`, T = 20"
    yield Line(work, "`solve_ivp`, rtol 1e-8", measured, accuracy, "within 2 times", ours < 2 * theirs)

"""The regulator equations against a Kronecker solve, and whole designs against their kernels."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg

import orblocks as orb
from benchmarks.timing import Line, peak_memory, speedup, timed
from orblocks.design.regulator_equations import RegulatorSolution
from orblocks.hints import Array
from orblocks.linalg.riccati import solve_riccati
from orblocks.linalg.threads import threads_for
from orblocks.models import overactuated

ISS = Path(__file__).parents[2] / "shared" / "plants" / "iss_270.json"


def random_matrices(n: int, m: int, p: int = 3) -> dict[str, Array]:
    """A dense plant, under a constant and ten harmonics."""
    rng = np.random.default_rng(n + m)
    S = scipy.linalg.block_diag(0, *(k * np.array([[0, 1], [-1, 0]]) for k in range(1, 11)))
    shapes = {"B": (n, m), "C": (p, n), "P": (n, 21), "Q": (p, 21)}
    return {"A": rng.normal(size=(n, n)) / np.sqrt(n), "S": S} | {k: rng.normal(size=s) for k, s in shapes.items()}


def solve(matrices: dict[str, Array]) -> RegulatorSolution:
    return orb.solve_regulator(orb.Problem(*(matrices[name] for name in "ABCS"), P=matrices["P"], Q=matrices["Q"]))


def kronecker(A: Array, B: Array, C: Array, S: Array, P: Array, Q: Array) -> Array:
    """By LU where the matrix is square; otherwise by the normal equations, the fastest dense way."""
    (n, m), p = B.shape, len(C)
    M = np.kron(np.eye(len(S)), np.block([[A, B], [C, np.zeros((p, m))]]))
    M -= np.kron(S.T, scipy.linalg.block_diag(np.eye(n), np.zeros((p, m))))
    right = -np.vstack([P, Q]).ravel("F")
    X = np.linalg.solve(M, right) if m == p else M.T @ np.linalg.solve(M @ M.T, right)
    return X.reshape(n + m, -1, order="F")


def regulator_equations() -> Iterator[Line]:
    for kind, m in (("square", 3), ("over-actuated", 5)):
        matrices = random_matrices(200, m)
        ours, solution = timed(partial(solve, matrices))
        theirs, X = timed(partial(kronecker, **matrices))
        apart = np.abs(np.vstack([solution.Pi, solution.Gamma]) - X).max() / np.abs(X).max()
        accuracy = f"residual {solution.residual:.0e}, agrees to {apart:.0e}"
        yield speedup(
            f"regulator equations, n = 200, q = 21, {kind}", "dense Kronecker solve", ours, theirs, accuracy, 30
        )
        large = partial(solve, random_matrices(2000, m))
        slow, solution = timed(large, least=1)
        power, memory = np.log10(slow / ours), peak_memory(large)
        measured = f"time grows like n^{power:.2f} ({slow:.2g} s), {memory:.0f} MB"
        accuracy, goal = f"residual {solution.residual:.0e}", "at most cubic, under 1 GB"
        yield Line(f"the same at n = 2000, {kind}", "n = 200", measured, accuracy, goal, power <= 3 and memory < 1000)


def riccati() -> Iterator[Line]:
    for n, goal in ((15, None), (500, 4)):
        rng = np.random.default_rng(n)
        matrices = rng.normal(size=(n, n)) / np.sqrt(n) - 0.8 * np.eye(n), rng.normal(size=(n, 5)), np.eye(n), np.eye(5)
        ours, (_, X) = timed(partial(solve_riccati, *matrices))
        with threads_for(n):  # as inside ours
            theirs, peer = timed(partial(scipy.linalg.solve_continuous_are, *matrices), least=1)
        accuracy = f"agrees to {np.abs(X - peer).max() / np.abs(X).max():.0e}"
        yield speedup(f"Riccati equation, checked, n = {n}", "scipy's solver", ours, theirs, accuracy, goal)


def robust_regulator() -> Iterator[Line]:
    work, peer = "robust regulator for the ISS model, n = 270", "two Riccati solves of that order in scipy"
    if not ISS.exists():
        yield Line(work, peer, "skipped: ../shared/plants/iss_270.json is absent", "")
        return
    data = json.loads(ISS.read_text())
    plant, reference = tuple(np.array(data[name]) for name in "ABC"), [orb.sinusoid(1.0)] * 3
    ours, design = timed(lambda: orb.design_robust_regulator(orb.Problem.tracking(plant, reference)))
    b = design.problem.balanced
    equations = [(each.A, each.B, each.C.T @ each.C, np.eye(3)) for each in (b, b.dual())]
    with threads_for(design.problem.n):  # as inside the design
        theirs, _ = timed(lambda: [scipy.linalg.solve_continuous_are(*matrices) for matrices in equations])
    gain = orb.compare({"robust": design}, T=1, dt=0.5).rows[0]["error_gain"]
    measured = f"{ours / theirs:.2f} times the time ({ours:.2f} s against {theirs:.2f} s)"
    yield Line(work, peer, measured, f"steady-state error {gain:.0e}", "within 1.5 times", ours <= 1.5 * theirs)


def allocation() -> Iterator[Line]:
    problem = overactuated.problem()
    few, _ = timed(partial(orb.design_allocation, problem, 100))
    many, design = timed(partial(orb.design_allocation, problem, 400), least=1)
    measured = f"{many / few:.2g} times the time ({many:.2g} s against {few:.2g} s)"
    yield Line("allocation, 400 pieces", "100 pieces", measured, f"gap {1 - design.lower_bound / design.peak:.0e}")

"""What a case of a study costs, and how a sweep scales."""

import pickle
from collections.abc import Iterator
from functools import partial

import numpy as np

import orblocks as orb
from benchmarks.timing import Line, timed
from orblocks.models import point_mass


def sweep() -> Iterator[Line]:
    designs = {"robust": orb.design_robust_regulator(point_mass.problem())}
    masses = {"mass_x": (8, 13), "mass_y": (8, 13)}
    run = partial(orb.sweep, designs, point_mass.problem, random=masses, T=40, dt=0.01, progress=False)
    few, _ = timed(partial(run, samples=1000), least=1)
    many, result = timed(partial(run, samples=10_000), least=1)
    kept = len(pickle.dumps(result)) / len(result)
    measured = f"{many / few:.3g} times the time ({many:.3g} s against {few:.2g} s), {kept:.0f} bytes kept a case"
    accuracy = f"largest steady-state error {max(row['steady_error'] for row in result):.0e}"
    yield Line("sweep of 10,000 point masses, one worker", "1,000", measured, accuracy, "linear", many < 11 * few)


def case() -> Iterator[Line]:
    problem = point_mass.problem()
    design = orb.design_robust_regulator(problem)
    whole, study = timed(lambda: orb.compare({"robust": design}, T=40, dt=0.01))
    run, _ = timed(lambda: orb.simulate(orb.closed_loop(problem, design), 40, 0.01))
    fine = orb.simulate(orb.closed_loop(problem, design), 40, 1e-5, signals=["plant.e"])
    e, row = np.linalg.norm(fine["plant.e"], axis=1), study.rows[0]
    wanted = {
        "peak_error": e.max(),
        "rms_error": np.sqrt(np.trapezoid(e**2, fine.t) / 40),
        "settling_time": fine.t[e > 0.02 * e.max()][-1],
    }
    measured = f"{whole / run:.2g} times the time ({whole * 1e3:.2g} ms against {run * 1e3:.2g} ms)"
    accuracy = f"within {max(abs(row[key] / wanted[key] - 1) for key in wanted):.0e} of 4 million samples"
    yield Line("a point-mass case of compare, margin included", "wiring and running it", measured, accuracy)

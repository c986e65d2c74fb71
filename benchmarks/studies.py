"""How a sweep scales."""

import pickle
from collections.abc import Iterator
from functools import partial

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

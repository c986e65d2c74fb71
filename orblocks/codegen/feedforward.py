"""The numbers of `templates/feedforward.c.j2`. The reference comes from a table in the code, or from the caller."""

import math

import numpy as np

from orblocks.errors import DesignError
from orblocks.hints import Array
from orblocks.laws.feedforward import Feedforward
from orblocks.problem import Problem
from orblocks.remedies import keyword

_MOST_SAMPLES, _MOST_CORNERS = 2e7, 100_000  # of a table that is compiled in
_WHOLE = 1e-9  # relative: a period is this near to a whole number of samples


class FeedforwardCode:
    """A feedforward and its reference, as the C code holds them.

    Args:
        law: The matrices.
        problem: It has the table.
        streamed: Whether the caller supplies the reference.
        absolute: Whether the reference that the code gives includes the operating point.
    """

    def __init__(self, law: Feedforward, problem: Problem, streamed: bool, absolute: bool) -> None:
        self.law, self.problem, self.streamed = law, problem, streamed
        states = sorted({index for index, _ in problem.tables})
        self.first = problem.R[:, states] @ problem.w0[states] + absolute * problem.operating_y
        self.products = int(law.G.size + sum(map(np.count_nonzero, (law.A, law.B, law.C, law.Pi, law.K, law.U, law.V))))
        if not streamed:
            self.corners, self.values, self.again = _corners(problem, law.dt)

    def references(self, steps: int) -> Array:
        """The samples of the reference that the first steps read, less its first value."""
        times = self.law.dt * np.arange(steps + self.law.preview)
        return self.problem.table_values(times) @ self.problem.R.T


def _corners(problem: Problem, dt: float) -> tuple[Array, Array, int]:
    """The samples between which the reference is straight, its values there, and the one that it repeats from."""
    tables, stream = problem.reference_tables, f"let the caller stream the reference, with {keyword('streamed', True)}"
    periods = [table.period / dt for table in tables if table.periodic]
    for period in (period for period in periods if abs(period - round(period)) > _WHOLE * period):
        raise DesignError(
            f"the table's period is {period:.8g} samples, and only a whole number can be compiled in; change dt, or "
            f"{stream}"
        )
    again = math.ceil(max(table.times[0 if table.periodic else -1] for table in tables) / dt)
    end = again + math.lcm(*map(round, periods))
    if end > _MOST_SAMPLES:
        raise DesignError(f"the table lasts {end:.3g} samples, too many to compile in; {stream}")
    knots = np.concatenate([table.times_until(end * dt) for table in tables]) / dt
    nearest, on_a_sample = knots.round(), np.abs(knots - knots.round()) <= _WHOLE * knots
    before_a_jump = nearest[on_a_sample] - 1 if any(table.periodic and table.values[-1] for table in tables) else []
    around = [np.where(on_a_sample, nearest, side(knots)) for side in (np.floor, np.ceil)]
    corners = np.unique(np.concatenate([[0, again, end], before_a_jump, *around]).clip(0, end)).astype(int)
    if len(corners) > _MOST_CORNERS:
        raise DesignError(f"the table needs {len(corners)} entries, too many to compile in; {stream}")
    return corners, problem.table_values(dt * corners) @ problem.R.T, int(np.searchsorted(corners, again))

"""The tables of the self-test: readings from the closed loop, and the commands that the law gives for them."""

import numpy as np

from orblocks.analysis.stepper import Stepper
from orblocks.codegen.program import CProgram
from orblocks.hints import Array
from orblocks.laws.law import Advance, Stage

_SAMPLES = 64
_MOST_GROWTH = 30.0  # With no plant to close the loop, an unstable controller amplifies its own rounding.
_TOLERANCE = {"float": 1e-3, "double": 1e-7}  # of the largest command


class _Recorded(Stage):
    """A program's law on readings that are rounded as in C. It notes them, its input, and the size of its terms."""

    traceable = False

    def __init__(self, program: CProgram) -> None:
        self.inner, self._dtype = program.law, program.precision.dtype
        self._offsets = np.pad(program.reading_offsets, (0, len(program.readings) - len(program.reading_offsets)))
        self.rows: list[tuple[Array, Array, Array]] = []

    def step(self, state: Array, v: Array) -> tuple[Array, Advance]:
        count = len(self._offsets)
        readings = (v[:count] + self._offsets).astype(self._dtype).astype(float)
        command, advance = self.inner.step(state, np.append(readings - self._offsets, v[count:]))

        def note_and_advance(u: Array) -> Array:
            self.rows.append((readings, u.copy(), np.abs(command) + np.abs(self.core.D) @ np.abs(v[: self.core.width])))
            return advance(u)

        return command, note_and_advance


def recorded_tables(program: CProgram) -> dict[str, Array]:
    """The tables of `templates/self_test.c.j2`, by their names."""
    problem, law, own = program.design.problem, _Recorded(program), program.controller
    matrices = (own.limited.A, own.limited.A - own.limited.W @ own.limited.C) if own.limited else (own.A,)
    growth = max(np.abs(np.linalg.eigvals(A)).max(initial=1.001) for A in matrices)
    samples = int(min(2 + np.log(_MOST_GROWTH) / np.log(growth), _SAMPLES))
    w0 = problem.w0
    if not (problem.x0.any() or w0.any() or problem.tables):  # nothing would move
        w0 = problem.changes[0][1] if problem.changes else w0 + 1
    Stepper(problem.replace(w0=w0, changes=None), law, program.dt).run(samples * program.dt)
    readings, inputs, sizes = map(np.array, zip(*law.rows, strict=True))
    size = sizes.max(axis=0) + 1e-3 * (sizes.max() + np.abs(program.input_offsets))
    tolerance = _TOLERANCE[program.precision.name] * size
    return {"readings": readings, "commands": inputs + program.input_offsets, "tolerance": tolerance}

"""The tables of the self-test: readings from the closed loop, and the commands that Python gives for them."""

import numpy as np

from orblocks.analysis.interconnection import open_loop_for
from orblocks.codegen.program import Program
from orblocks.hints import Array
from orblocks.laws.adaptive import AdaptiveLaw
from orblocks.laws.limiter import Limiter
from orblocks.problem.limits import Limits

_SAMPLES = 64
_MOST_GROWTH = 30.0  # With no plant to close the loop, an unstable controller amplifies its own rounding.
_TOLERANCE = {"float": 1e-3, "double": 1e-7}  # of the largest command


def recorded_tables(program: Program) -> dict[str, Array]:
    """The tables of `templates/self_test.c.j2`, by their names."""
    readings, commands, size = _record(program, _replay(program))
    return {"readings": readings, "commands": commands, "tolerance": _TOLERANCE[program.precision.name] * size}


class Replay:
    """What adds to the linear controller's command, in Python. This class adds nothing."""

    further: Array = np.zeros(0)
    """The values of the further readings."""

    def prepare(self, v: Array) -> tuple[Array | float, Array | float]:
        """For the linear controller's readings: what is expected of them, and what adds to the command."""
        return 0.0, 0.0

    def advance(self, cut: Array) -> None:
        """Take u - c, and go to the next sample."""


class _AdaptiveReplay(Replay):
    def __init__(self, law: AdaptiveLaw) -> None:
        self.law, self.x, self.bank = law, np.zeros(len(law.A)), law.resonators.first_state
        self.further = law.nominal if law.resonators.measured else np.zeros(0)

    def prepare(self, v: Array) -> tuple[float, Array]:
        law = self.law
        d = (v[: len(law.scales)] - law.C @ self.x) / law.scales
        self.bank, a = np.split(law.resonators.step(np.concatenate([self.bank, d, self.further])), [len(self.bank)])
        self.added = a - law.K @ self.x
        return 0.0, self.added

    def advance(self, cut: Array) -> None:
        self.x = self.law.A @ self.x + self.law.B @ self.added + self.law.W @ cut


class _PlanReplay(Replay):
    def __init__(self, plan: Array, readings: int) -> None:
        self.rows = zip(plan[:, :readings], plan[:, readings:], strict=True)

    def prepare(self, v: Array) -> tuple[Array, Array]:
        return next(self.rows)


def _replay(program: Program) -> Replay:
    if program.feedforward:
        law = program.feedforward.law
        return _PlanReplay(law.plan(program.design.problem, _SAMPLES), len(law.V))
    return _AdaptiveReplay(program.adaptive.law) if program.adaptive else Replay()


def _record(program: Program, replay: Replay) -> tuple[Array, Array, Array]:
    """The readings and the commands of the first samples, and the size of each command."""
    problem, controller, dtype = program.design.problem, program.controller, program.precision.dtype
    law, m = controller.limited or controller, problem.m
    W = np.zeros((len(law.A), m)) if controller.limited is None else controller.limited.W
    limits = Limits(program.form.lower - program.input_offsets, program.form.upper - program.input_offsets)
    limiter = Limiter(limits, program.increments, program.effect)
    growth = max(np.abs(np.linalg.eigvals(A)).max(initial=1.001) for A in (law.A, law.A - W @ law.C))
    samples = int(min(2 + np.log(_MOST_GROWTH) / np.log(growth), _SAMPLES, *program.ends[:1]))
    plant = open_loop_for(problem, controller)
    A, B, C, _ = plant.between("u", "v")
    _, P, _, Q = plant.between("w", "v")
    S = plant.time_base.from_continuous(problem.S)
    x, w, z, u = np.zeros(len(A)), problem.w0, np.zeros(len(law.A)), limiter.at_rest
    x[: problem.n] = problem.x0
    if not (x.any() or w.any() or problem.tables):  # nothing would move
        w = problem.changes[0][1] if problem.changes else w + 1
    rows = []
    for tabled in problem.table_values(program.dt * np.arange(samples)):
        reading = (C @ x + Q @ (w + tabled) + program.reading_offsets).astype(dtype).astype(float)
        v = reading - program.reading_offsets
        expected, added = replay.prepare(v)
        v = v - expected
        D = law.D if not program.ends else program.form.D[0]
        command = law.C @ z + D @ v + added
        u = limiter(command, u)
        replay.advance(u - command)
        rows.append(
            (np.append(reading, replay.further), u + program.input_offsets, np.abs(command) + np.abs(D) @ np.abs(v))
        )
        x, w, z = A @ x + B @ u + P @ (w + tabled), S @ w, law.A @ z + law.B @ v + W @ (u - command)
    readings, commands, sizes = map(np.array, zip(*rows, strict=True))
    size = sizes.max(axis=0)
    return readings, commands, size + 1e-3 * (size.max() + np.abs(program.input_offsets))

"""A self-test for the user's own target: readings from the closed loop, and the commands that Python gives for them."""

import numpy as np

from orblocks.analysis.interconnection import open_loop_for
from orblocks.files.c.addition import Replay
from orblocks.files.c.program import Program
from orblocks.files.c.statements import function
from orblocks.files.c.text import GENERATED, comment
from orblocks.hints import Array
from orblocks.laws.limiter import Limiter
from orblocks.problem.limits import Limits

_SAMPLES = 64
_MOST_GROWTH = 30.0  # With no plant to close the loop, an unstable controller amplifies its own rounding.
_TOLERANCE = {"float": 1e-3, "double": 1e-7}  # of the largest command


def self_test(program: Program, header_name: str) -> str:
    """The text of the file that defines NAME_self_test."""
    c, name, macro = program.statements, program.prefix, program.prefix.upper()
    replay = program.addition.replay(_SAMPLES)
    v, u, size = _record(program, replay)
    before_start = replay.before_start and f"\n{replay.before_start}"
    before_step = replay.before_step and f"\n    {replay.before_step}"
    body = f"""{name}_state state;
{name}_init(&state);{before_start}
for (int k = 0; k < {len(v)}; k++) {{
    {c.real} u[{macro}_COMMANDS];{before_step}
    int wrong = {name}_step(&state, readings[k], u);
    for (int i = 0; i < {macro}_COMMANDS; i++) {{
        const {c.real} error = u[i] - commands[k][i];
        wrong |= !((error <= tolerance[i]) && (error >= -tolerance[i]));
    }}
    if (wrong) {{
        return k + 1;
    }}
}}
return 0;"""
    parts = [
        comment(
            f"{name}: {GENERATED}. Call {name}_self_test on your target, with the compiler flags of your firmware. "
            f"To make a program of this file, define {macro}_TEST_MAIN."
        ),
        f'#include "{header_name}"',
        *replay.tables,
        c.table("readings", v, "The first samples of the model's closed loop."),
        c.table("commands", u, "What the design gives for them in Python."),
        c.table("tolerance", _TOLERANCE[c.real] * size, "What rounding may account for."),
        function(f"int {name}_self_test(void)", [body]),
        f"#ifdef {macro}_TEST_MAIN\n{function('int main(void)', [f'return {name}_self_test();'])}\n#endif",
    ]
    return "\n\n".join(parts) + "\n"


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

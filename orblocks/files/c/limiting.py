"""The C for the actuators' limits, as `laws.limiter` applies them, and for changing them at run time."""

from collections.abc import Iterator

from orblocks.files.c.allocator import allocator
from orblocks.files.c.program import Program
from orblocks.files.c.statements import function, indented, initialiser


def helpers(program: Program) -> Iterator[str]:
    """The static functions that `limited_inputs` calls."""
    c, real = program.statements, program.precision.name
    if program.clips:
        signature = f"static {real} {c.name}_clip({real} x, {real} low, {real} high)"
        yield function(signature, ["return (x > high) ? high : (x < low) ? low : x;"])
    if program.effect is not None:
        yield allocator(c, program.effect)


def limited_inputs(program: Program) -> Iterator[str]:
    """The statements from the commands c0, c1, ... to the inputs u0, u1, ..."""
    c, inputs, steps = program.statements, range(len(program.form.C)), program.increments
    if not program.clips:
        yield from (c.sum(f"u{i}", [f"+ c{i}"]) for i in inputs)
        return
    if program.effect is not None:
        yield from _allocated_inputs(program)
        return
    for i in inputs:
        limits = f"state->lower[{i}], state->upper[{i}]"
        yield f"state->u[{i}] = {c.name}_clip(state->u[{i}], {limits}); /* The limits may have changed. */"
        within = f"{c.name}_clip(c{i}, {limits})"
        if steps is not None:
            yield c.sum(f"target{i}", [within])
            fall, rise = c.literal(-steps.lower[i]), c.literal(steps.upper[i])
            within = f"{c.name}_clip(target{i}, state->u[{i}] - {fall}, state->u[{i}] + {rise})"
        yield c.sum(f"u{i}", [within])


def _allocated_inputs(program: Program) -> Iterator[str]:
    c, m, steps = program.statements, len(program.form.C), program.increments
    yield initialiser(f"const {c.real} command[{m}] = ", (f"c{i}" for i in range(m))) + ";"
    yield f"""{c.real} low[{m}], high[{m}], target[{m}];
for (int i = 0; i < {m}; i++) {{ /* An input that has failed stays where it is. */
    low[i] = state->failed[i] ? state->u[i] : state->lower[i];
    high[i] = state->failed[i] ? state->u[i] : state->upper[i];
    state->u[i] = {c.name}_clip(state->u[i], low[i], high[i]);
}}
{c.name}_allocate(command, low, high, target);"""
    if steps is None:
        yield from (c.sum(f"u{i}", [f"+ target[{i}]"]) for i in range(m))
        return
    yield f"{c.real} fall[{m}], rise[{m}], move[{m}];"
    for i in range(m):
        yield f"fall[{i}] = state->failed[{i}] ? {c.literal(0)} : {c.literal(steps.lower[i])};"
        yield f"rise[{i}] = state->failed[{i}] ? {c.literal(0)} : {c.literal(steps.upper[i])};"
        yield f"target[{i}] -= state->u[{i}];"
    yield f"{c.name}_allocate(target, fall, rise, move);"
    yield from (c.sum(f"u{i}", [f"{c.name}_clip(state->u[{i}] + move[{i}], low[{i}], high[{i}])"]) for i in range(m))


def setters(program: Program) -> Iterator[str]:
    """The public functions that change the limits, and that mark an input as failed."""
    c, m, signatures = program.statements, len(program.form.C), program.signatures
    if "set_limits" in signatures:
        tests = [f"(lower[{i}] <= upper[{i}]) && {c.name}_finite(nearest{i})" for i in range(m)]
        lines = [c.sum(f"nearest{i}", [f"{c.name}_clip({c.literal(0)}, lower[{i}], upper[{i}])"]) for i in range(m)]
        lines += ["const int valid = " + "\n    && ".join(tests) + ";", "if (valid) {"]
        lines += indented(f"state->{side}[{i}] = {side}[{i}];" for i in range(m) for side in ("lower", "upper"))
        yield function(signatures["set_limits"], [*lines, "}", "return valid ? 0 : 1;"])
    if "set_failed" in signatures:
        body = f"""const int valid = (input >= 0) && (input < {m}) && {c.name}_finite(value);
if (valid) {{
    state->failed[input] = failed;
    state->u[input] = value;
}}
return valid ? 0 : 1;"""
        yield function(signatures["set_failed"], [body])

"""The .h file: what the caller has to know."""

from collections.abc import Sequence

import numpy as np

from orblocks.errors import counted
from orblocks.files.c.allocator import ITERATIONS_PER_INPUT
from orblocks.files.c.program import Program
from orblocks.files.c.text import GENERATED, comment, constants
from orblocks.problem.limits import Limits

_PURPOSES = {
    "init": "Puts the regulator at rest. Call it before the first step.",
    "step": "One sample: reads v[{macro}_READINGS] and writes u[{macro}_COMMANDS]. Returns 0; or 1 where a reading "
    "that it uses is NaN or infinite, or the arithmetic overflows. Then u repeats the last command, and z is left as "
    "it was, except that oscillators keep time. If that goes on, stop the plant, and call {name}_track meanwhile.",
    "track": "Call it at each sample in place of the step, while something else drives the plant or the drive is off. "
    "`applied` is the input that the plant really gets. The next step then takes over as if the loop had settled "
    "there. Returns 0, or 1 for a bad value, as the step does.",
    "set_limits": "Replaces the limits of u from the next step on, and the anti-windup follows. Returns 0; or 1, and "
    "changes nothing, where a limit is NaN or the lower is above the upper. It must not interrupt a step.",
    "set_failed": "Marks an input as stuck at `value`, so that the others make up for it; with failed = 0, as working "
    "again from that value. Returns 0; or 1, and changes nothing, for an unknown input or a value that is not finite.",
    "self_test": "Defined in the file that ends in _test.c. Returns 0, or the first sample, from 1, that is wrong.",
}


def header(program: Program, stamp: str, self_test: bool) -> str:
    """The text of the header. `stamp` is the checksum that ties it to its source file."""
    name, macro = program.prefix, program.prefix.upper()
    problem, readings = program.design.problem, program.readings
    signatures = program.signatures | ({"self_test": f"int {name}_self_test(void)"} if self_test else {})
    purposes = _PURPOSES | {function: own.purpose for function, own in program.addition.functions().items()}
    macros = "".join(
        f"\n#define {macro}_{ending} {value} /* {meaning} */"
        for ending, (value, meaning) in program.addition.macros().items()
    )
    functions = "\n\n".join(
        f"{comment(purposes[function].format(name=name, macro=macro))}\n{signature};"
        for function, signature in signatures.items()
    )
    return f"""{_overview(program)}

#ifndef ORBLOCKS_{macro}_H
#define ORBLOCKS_{macro}_H {stamp}

#ifdef __cplusplus
extern "C" {{
#endif

#define {macro}_DT {program.precision.literal(program.dt)} /* the sample time */
#define {macro}_LATENCY {program.controller.latency} /* samples from reading v to applying u */
#define {macro}_READINGS {len(readings)} /* entries of v */
#define {macro}_COMMANDS {problem.m} /* entries of u */
#define {macro}_ORDER {len(program.form.F)} /* entries of z */{macros}

{_indices("v", f"{macro}_V", [entry.label for entry in readings])}

{_indices("u", f"{macro}_U", problem.input_names)}

/* All that one regulator remembers. Several may run side by side. */
typedef struct {name}_state {{
{_members(program)}
}} {name}_state;

{functions}

#ifdef __cplusplus
}}
#endif

#endif
"""


def _overview(program: Program) -> str:
    """The opening comment: the timing, the meaning of each signal, and the figures of the loop."""
    form, latency, dt = program.form, program.controller.latency, program.dt
    step = f"{program.prefix}_step"
    timing = "Apply u at once, and hold it until the next sample."
    if latency:
        timing = (
            f"{step} does NOT delay u: the caller applies it {counted(latency, 'sample')} later, at "
            f"t = (k + {latency}) dt, and holds it for one sample time. The time that converting and computing take "
            "is part of that latency. Until the first u is due, apply the state's member u, as init sets it."
        )
    signals = {f"v[{i}]": entry.meaning for i, entry in enumerate(program.readings)}
    for i, name in enumerate(program.design.problem.input_names):
        signals[f"u[{i}]"] = f"{name}, within {Limits(form.lower[[i]], form.upper[[i]])}" if form.limited[i] else name
        rates = program.design.problem.rate_limits
        if rates is not None and np.isfinite([rates.lower[i], rates.upper[i]]).any():
            signals[f"u[{i}]"] += f", with a slope within {Limits(rates.lower[[i]], rates.upper[[i]])}"
    schedule = ""
    if program.ends:
        schedule = (
            f"The gain on w follows a schedule of {len(program.ends)} pieces in {program.ends[-1]} samples. It holds "
            "only if, at the first step, w has the values above or a multiple of them."
        )
    added = len(form.F) - form.order
    figures = {
        "dt": f"{dt!r} in the model's unit of time: {1 / dt:g} Hz, if that is the second",
        "latency": counted(latency, "sample"),
        **program.figures,
        "rounding": f"each operation adds noise of up to {np.finfo(program.precision.dtype).eps / 2:.0e} of its result",
        "states": f"{form.order}, and {added} of anti-windup" if added else f"{form.order}",
        "cost": f"at most {counted(form.products + program.addition.products(), 'multiplication')} a step",
    }
    if program.effect is not None:
        iterations = ITERATIONS_PER_INPUT * len(form.C) * (1 if program.increments is None else 2)
        figures["cost"] += f", and at a limit up to {iterations} iterations of the allocator"
    return comment(
        f"{program.prefix}: {GENERATED}. Do not edit; save the design again.",
        f"{getattr(program.design, 'method', program.design.title)}.",
        f"At each sample t = k dt, read v and call {step}. {timing}",
        signals,
        schedule,
        program.addition.explanation(),
        f"{_units(program)} There is no sign to add. These figures are for the model's loop, with the coefficients as "
        f"{program.precision.name} holds them:",
        figures,
    )


def _units(program: Program) -> str:
    """What the signals count from."""
    problem = program.design.problem
    names = [*problem.input_names, *problem.output_names]
    values = np.concatenate([problem.operating_u, problem.operating_y])
    point = ", ".join(f"{name} = {value:.7g}" for name, value in zip(names, values, strict=True))
    if not values.any():
        return "Signals are in the model's units; for a linearised model, they count from its operating point."
    if program.absolute:
        return f"Signals and limits are absolute values. The code allows for the operating point, {point}."
    return f"Signals and limits count from the operating point, {point}. Subtract it from v, and add it to u."


def _indices(vector: str, prefix: str, names: Sequence[str]) -> str:
    """An enum that names each entry of a vector."""
    entries = ",\n".join(f"    {constant} = {i}" for i, constant in enumerate(constants(prefix, names)))
    return f"/* Indices into {vector}. */\nenum {{\n{entries}\n}};"


def _members(program: Program) -> str:
    """The members of the state's struct. C has no array of length 0, so a static controller has no z."""
    real, macro = program.precision.name, program.prefix.upper()
    members = []
    if program.form.F.size:
        members.append(f"{real} z[{macro}_ORDER];")
        if program.precision.compensated:
            members.append(f"{real} carry[{macro}_ORDER]; /* what rounding took from z */")
    members.append(f"{real} u[{macro}_COMMANDS]; /* the last command */")
    if program.clips:
        members += [f"{real} lower[{macro}_COMMANDS];", f"{real} upper[{macro}_COMMANDS];"]
    if program.effect is not None:
        members.append(f"int failed[{macro}_COMMANDS];")
    if program.ends:
        members += ["unsigned long tick; /* samples since the schedule's period began */", "unsigned int piece;"]
    return "\n".join(f"    {member}" for member in members + program.addition.members())

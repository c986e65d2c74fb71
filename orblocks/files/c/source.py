"""The .c file. Its step is straight-line code for the equations in `modal_form`, without the terms that are zero."""

from collections.abc import Iterator

import numpy as np

from orblocks.errors import spell_modes
from orblocks.files.c import limiting
from orblocks.files.c.modal_form import block_states
from orblocks.files.c.program import Program
from orblocks.files.c.statements import function, indented, initialiser
from orblocks.files.c.text import GENERATED, comment
from orblocks.hints import Array
from orblocks.lti.timebase import TimeBase

_UNDAMPED = 1e-6  # A mode this near to the unit circle belongs to the internal model.
_FLUSHED = 1e8  # times the smallest normal number: a state below this becomes zero


def source(program: Program, header_name: str, stamp: str) -> str:
    """The text of the source file. It compiles only with the header that has this stamp."""
    name, real = program.prefix, program.precision.name
    overview = comment(
        f"{name}: {GENERATED}. The header says how to call it. A step computes",
        {"c  =": "C z + D v", "u  =": "c, within the limits", "z +=": "F z + B (v + H z) + W (u - c)"},
        "F is block-diagonal, with a block for each mode or cluster of modes. Adding a change to z, in place of "
        "multiplying z by I + F, keeps the digits of slow modes. H and W are the anti-windup's, if there is one.",
    )
    opening = f"""{overview}

#include "{header_name}"

#if ORBLOCKS_{name.upper()}_H != {stamp}
#error "the header belongs to another regulator; save the design again, and keep both files"
#endif

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "fast math removes the test for NaN and reorders the sums; compile this file with -fno-fast-math"
#endif"""
    if real == "double":
        opening += f"""

/* Some compilers and flags give double the digits of float. For those, save the design in float. */
typedef char {name}_needs_a_double_of_64_bits[(sizeof(1.0) >= 8U) ? 1 : -1];"""
    return "\n\n".join([opening, *_Functions(program).all()]) + "\n"


class _Functions:
    """The tables and the functions of the source file."""

    def __init__(self, program: Program) -> None:
        self.program, self.form, self.c = program, program.form, program.statements
        self.name, self.real = program.prefix, program.precision.name
        self.z = [f"z[{i}]" for i in range(len(self.form.F))]
        self.inputs = range(len(self.form.C))
        offsets = program.reading_offsets
        self.addition = program.addition
        corrected = self.addition.corrects_readings
        self.v = [f"v{i}" if offset or corrected else f"v[{i}]" for i, offset in enumerate(offsets)]
        self.scheduled = np.ptp(self.form.D, axis=0) > 0  # the entries of D that differ between the pieces
        self.oscillating = [
            i
            for block in block_states(self.form.sizes)
            if block.start < self.form.order
            and (np.abs(np.abs(1 + np.linalg.eigvals(self.form.F[block, block])) - 1) < _UNDAMPED).all()
            for i in range(block.start, block.stop)
            if self.form.F[i].any()
        ]

    def all(self) -> Iterator[str]:
        signatures = self.program.signatures
        yield from self._helpers()
        yield from limiting.helpers(self.program)
        yield from self.addition.definitions()
        yield function(signatures["init"], self._init())
        yield function(signatures["step"], self._step())
        yield function(signatures["track"], self._track())
        yield from limiting.setters(self.program)

    def _helpers(self) -> Iterator[str]:
        name, real, c = self.name, self.real, self.c
        largest = c.literal(np.inf)
        yield function(f"static int {name}_finite({real} x)", [f"return (x >= -{largest}) && (x <= {largest});"])
        if self.z:
            yield self._add()
        if self.oscillating:
            lines = [f"const {real} *const z = state->z;"]
            lines += [c.sum(f"d{i}", c.terms(self.form.F[i], self.z)) for i in self.oscillating]
            lines += [f"{name}_add(state, {i}, d{i});" for i in self.oscillating]
            about = "One sample of the internal model with no reading, so that its oscillators keep their phase."
            yield function(f"static void {name}_coast({name}_state *state)", lines, about)
        if self.scheduled.any():
            yield from self._schedule()

    def _add(self) -> str:
        name, real, zero = self.name, self.real, self.c.literal(0)
        tiny = self.c.literal(10 ** np.ceil(np.log10(_FLUSHED * float(np.finfo(self.program.precision.dtype).tiny))))
        about = "Adds a change to a state. One that has all but decayed becomes 0, since subnormal numbers are slow."
        lines = [f"const {real} sum = state->z[i] + change;"]
        if self.program.precision.compensated:
            about += " What the sum rounds off is carried to the next. With volatile, no flag can cancel the carry."
            lines = [
                f"const volatile {real} whole = change + state->carry[i];",
                f"const volatile {real} stored = state->z[i] + whole;",
                f"const {real} sum = stored;",
                f"const volatile {real} added = sum - state->z[i];",
                "state->carry[i] = whole - added;",
            ]
        lines.append(f"state->z[i] = ((sum > -{tiny}) && (sum < {tiny})) ? {zero} : sum;")
        return function(f"static void {name}_add({name}_state *state, int i, {real} change)", lines, about)

    def _schedule(self) -> Iterator[str]:
        name, ends = self.name, self.program.ends
        table = initialiser(f"static const unsigned long {name}_ends[{len(ends)}] = ", (f"{end}UL" for end in ends))
        yield f"/* The sample of the period at which each piece ends. */\n{table};"
        yield self.c.table(f"{name}_gains", self.form.D[:, self.scheduled], "The gains on w that differ by piece.")
        body = f"""state->tick += 1UL;
if (state->tick == {name}_ends[state->piece]) {{
    state->piece += 1U;
    if (state->piece == {len(ends)}U) {{
        state->tick = 0UL;
        state->piece = 0U;
    }}
}}"""
        yield function(f"static void {name}_count({name}_state *state)", [body], "The schedule always keeps time.")

    def _init(self) -> Iterator[str]:
        """These statements have no loops, which a compiler would turn into calls of memset."""
        program, literal = self.program, self.c.literal
        yield from self._set_states([literal(0)] * len(self.z))
        for i in self.inputs:
            low, high = self.form.lower[i], self.form.upper[i]
            yield f"state->u[{i}] = {literal(np.clip(program.input_offsets[i], low, high))};"
            if program.clips:
                yield from (f"state->lower[{i}] = {literal(low)};", f"state->upper[{i}] = {literal(high)};")
            if program.effect is not None:
                yield f"state->failed[{i}] = 0;"
        if program.ends:
            yield from ("state->tick = 0UL;", "state->piece = 0U;")
        if self.addition.present:
            yield f"{self.name}_restart(state);"

    def _set_states(self, values: list[str]) -> Iterator[str]:
        for i, value in enumerate(values):
            yield f"state->z[{i}] = {value};"
            if self.program.precision.compensated:
                yield f"state->carry[{i}] = {self.c.literal(0)};"

    def _deviations(self, gains: Array) -> Iterator[str]:
        """The readings that have a column in `gains`, less the operating point and what a feedforward expects."""
        for i, offset in enumerate(self.program.reading_offsets):
            less = [self.c.constant(-offset)] if offset else []
            less += [f"- expected[{i}]"] if self.addition.corrects_readings else []
            if less and gains[:, i].any():
                yield self.c.sum(f"v{i}", [f"+ v[{i}]", *less])
        if not gains.any():
            yield "(void)v;"

    def _step(self) -> Iterator[str]:
        form, states = self.form, range(len(self.z))
        if self.z:
            yield f"const {self.real} *const z = state->z;"
        if self.scheduled.any():
            yield f"const {self.real} *const gain = {self.name}_gains[state->piece];"
        yield from self._prepared()
        yield from self._deviations(np.vstack([form.B, *form.D]))
        yield from self._commands()
        yield from limiting.limited_inputs(self.program)
        yield from self._changes()
        terms = [*(f"+ c{i}" for i in self.inputs), *(f"+ (z[{i}] + d{i})" for i in states)]
        kept = [f"{self.name}_add(state, {i}, d{i});" for i in states] + [f"state->u[{i}] = u{i};" for i in self.inputs]
        yield from self._commit(terms, kept, "usable && " if self.addition.present else "")
        if self.addition.present:
            cuts = (f"sound ? u{i} - c{i} : {self.c.literal(0)}" for i in self.inputs)
            yield initialiser(f"const {self.real} cut[{len(self.inputs)}] = ", cuts) + ";"
            yield f"{self.name}_advance(state, added, cut);"
        yield from (f"u[{i}] = state->u[{i}];" for i in self.inputs)
        yield "return sound ? 0 : 1;"

    def _prepared(self) -> Iterator[str]:
        """What the addition gives for this sample."""
        if self.addition.present:
            expected = self.addition.corrects_readings
            yield f"{self.real} added[{len(self.inputs)}]{f', expected[{len(self.v)}]' if expected else ''};"
            yield f"const int usable = {self.name}_prepare(state, v, added{', expected' if expected else ''});"

    def _commands(self) -> Iterator[str]:
        """c = C z + D v."""
        form, c = self.form, self.c
        gain_index = np.cumsum(self.scheduled).reshape(self.scheduled.shape) - 1
        yield "\n/* The commands, before and after the limits. */"
        for i, offset in enumerate(self.program.input_offsets):
            terms = c.terms(form.C[i], self.z) + c.terms(np.where(self.scheduled[i], 0.0, form.D[0, i]), self.v)
            terms += [f"+ gain[{gain_index[i, j]}] * {self.v[j]}" for j in np.flatnonzero(self.scheduled[i])]
            terms += [f"+ added[{i}]"] if self.addition.present else []
            yield c.sum(f"c{i}", [*terms, c.constant(offset)] if offset else terms)

    def _changes(self) -> Iterator[str]:
        """d = F z + B (v + H z) + W (u - c)."""
        form, c = self.form, self.c
        cut = np.flatnonzero(form.W.any(axis=0))
        corrected = np.flatnonzero(form.H.any(axis=1) & form.B.any(axis=0))
        if cut.size or corrected.size:
            yield "\n/* Anti-windup: what the limits cut off, and the readings as they would be without limits. */"
        yield from (f"const {self.real} cut{i} = u{i} - c{i};" for i in cut)
        readings = list(self.v)
        for i in corrected.tolist():
            readings[i] = f"seen{i}"
            yield c.sum(readings[i], [f"+ {self.v[i]}", *c.terms(form.H[i], self.z)])

        names = [*self.z, *readings, *(f"cut{i}" for i in self.inputs)]
        for block in block_states(form.sizes):
            poles = TimeBase(self.program.dt).poles_of(1 + np.linalg.eigvals(form.F[block, block]))
            what = "Anti-windup," if block.start >= form.order else "Modes"
            where = f"at s = {spell_modes(poles, most=3)}" if poles.size else "gone within a sample"
            yield "\n" + comment(f"{what} {where}.")
            for i in range(block.start, block.stop):
                yield c.sum(f"d{i}", c.terms(np.concatenate([form.F[i], form.B[i], form.W[i]]), names))

    def _commit(self, terms: list[str], kept: list[str], also: str = "") -> Iterator[str]:
        """Run the statements `kept` if all the terms are finite. `also` is the start of that condition."""
        yield "\n/* One NaN or infinity spoils this sum, and then nothing is kept. */"
        yield self.c.sum("total", terms)
        yield f"const int sound = {also}{self.name}_finite(total);"
        yield from ("if (sound) {", *indented(kept))
        if self.oscillating:
            yield from ("} else {", f"    {self.name}_coast(state);")
        yield "}"
        if self.scheduled.any():
            yield f"{self.name}_count(state);"

    def _track(self) -> Iterator[str]:
        """The equations of `laws.tracking`. The anti-windup's states rest."""
        form, c, tracking = self.form, self.c, self.form.tracking
        linear = range(form.order)
        if tracking.observes:
            yield f"const {self.real} *const z = state->z;"
        planned = self.addition.corrects_readings
        if planned:  # the feedback is to take over only what the feedforward does not supply
            yield from self._prepared()
            yield from ("(void)usable;", f"{self.name}_advance(state, added, added);")
        elif self.addition.present:
            yield f"{self.name}_stand_by(state);"
        yield from self._deviations(tracking.B)
        for i in np.flatnonzero(tracking.L.any(axis=0)).tolist():
            offset = self.program.input_offsets[i]
            terms = [f"+ applied[{i}]", c.constant(-offset)] if offset else [f"+ applied[{i}]"]
            terms += [f"- added[{i}]"] if planned else []
            own = c.terms(-form.C[i, : form.order], self.z[: form.order]) if tracking.observes else []
            yield c.sum(f"a{i}", terms + own)
        for i in linear:
            terms = c.terms(tracking.B[i], self.v) + c.terms(tracking.L[i], [f"a{j}" for j in self.inputs])
            if tracking.observes:
                terms += [*c.terms(form.F[i], self.z), f"+ z[{i}]"]
            yield c.sum(f"z{i}", terms)
        states = [f"z{i}" for i in linear] + [c.literal(0)] * (len(self.z) - form.order)
        kept = [*self._set_states(states), *(f"state->u[{i}] = applied[{i}];" for i in self.inputs)]
        yield from self._commit([*(f"+ applied[{i}]" for i in self.inputs), *(f"+ z{i}" for i in linear)], kept)
        yield "return sound ? 0 : 1;"

"""The C for `laws.adaptive` and `laws.resonators`. Its loops have fixed counts, and it calls no library."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from orblocks.analysis.margins import LoopMargins
from orblocks.design.result import Design
from orblocks.errors import DesignError
from orblocks.files.c.addition import Addition, Function, Replay
from orblocks.files.c.modal_form import modal
from orblocks.files.c.signals import Reading
from orblocks.files.c.statements import Statements, function, indented
from orblocks.formatting import spell_frequency
from orblocks.hints import Array
from orblocks.laws import resonators as rules
from orblocks.laws.adaptive import AdaptiveLaw
from orblocks.remedies import with_flag

_LARGEST_READING = 1e12  # in the law's own scale: the powers of larger ones could overflow a float
_SMALLEST_STATE = 1e-15  # likewise: anything less becomes zero, so that no product is a slow subnormal number
_MARGIN_KEPT = 0.98


class AdaptiveCode(Addition):
    """The model and the resonators. A frequency is held as its place in the band, which keeps its digits."""

    present = True

    def __init__(self, statements: Statements, design: Design, law: AdaptiveLaw) -> None:
        super().__init__(statements)
        self.design, self.law, self.bank = design, law, law.resonators
        self.tables, self.points, self.m, self.p = self.bank.gains.shape
        self.k, self.count, self.n = len(self.bank.multiples), len(self.bank.start), len(law.A)
        inputs, outputs = np.hstack([law.B, law.W]), np.vstack([law.C / law.scales[:, None], law.K])
        blocks, inputs, outputs, _ = modal(law.A - np.eye(self.n), inputs, outputs, self.c.precision.conditions[1])
        self.F, self.inputs, self.outputs = scipy.linalg.block_diag(*blocks), inputs, outputs
        self._require_same_loop()

    def _require_same_loop(self) -> None:
        """Check the margin with the model as the floating type holds it."""
        law, dtype = self.law, self.c.precision.dtype
        F, inputs, outputs = (each.astype(dtype).astype(float) for each in (self.F, self.inputs, self.outputs))
        C, K = law.scales[:, None] * outputs[: self.p], outputs[self.p :]
        rounded = dataclasses.replace(law, A=np.eye(self.n) + F, B=inputs[:, : self.m], C=C, K=K, order=self.n)
        before, after = (LoopMargins(self.design.problem, each.frozen_at(law.weakest)).disk for each in (law, rounded))
        if after < _MARGIN_KEPT * before:
            remedy = with_flag('save it with precision="double"', "precision")
            raise DesignError(f"with its model rounded, the margin falls from {before:.3g} to {after:.3g}; {remedy}")

    def readings(self) -> list[Reading]:
        what = "the frequency of tone {}" if self.bank.independent else "the frequency of the lowest sinusoid"
        tones = range(self.count if self.bank.measured else 0)
        return [Reading(f"frequency {i}", f"{what.format(i)}, in rad/s") for i in tones]

    def macros(self) -> dict[str, tuple[int, str]]:
        return {"FREQUENCIES": (self.count, "frequencies that it follows")}

    def members(self) -> list[str]:
        return [
            f"{self.real} model[{self.n}];",
            f"{self.real} place[{self.count}]; /* each frequency: 0 at the low end of the band, and 1 at the high */",
            f"{self.real} rate[{self.k}]; /* of each resonator, times the sample time */",
            f"{self.real} re[{self.k}][{self.p}], im[{self.k}][{self.p}]; /* their phasors */",
            f"{self.real} offset[{self.p}];",
        ]

    def functions(self) -> dict[str, Function]:
        purpose = "Writes the present frequencies, in rad/s, to frequencies[{macro}_FREQUENCIES]."
        return {"frequencies": Function("void", f"const {self.name}_state *state, {self.real} *frequencies", purpose)}

    def explanation(self) -> str:
        low, high = map(spell_frequency, self.bank.band)
        return (
            f"It follows frequencies from {low} to {high}. A step costs the same whatever they are. Under "
            f"{self.name}_track it keeps the frequencies, and forgets the tones."
        )

    def figures(self) -> dict[str, str]:
        margin = self.design.facts()["margin"].replace("\n", "; ")
        return {"margin": f"{margin}, with the frequencies frozen", "steady error": "none, once they are found"}

    def products(self) -> int:
        each = 2 * self._series_terms() + 15 + self.p * (10 + 4 * self.m)
        model = sum(map(np.count_nonzero, (self.F, self.inputs, self.outputs)))
        return int(model + self.k * each + self.bank.independent * self.k**2 * (2 + self.p))

    def definitions(self) -> Iterator[str]:
        c, name, real, bank = self.c, self.name, self.real, self.bank
        (low, high), state = bank.band, f"{name}_state *state"
        gains = np.stack([bank.gains.real, bank.gains.imag], axis=4).reshape(self.tables * self.points, -1)
        about = "For each table and frequency: the real and imaginary gain from each phasor to each input."
        yield c.table(f"{name}_inverse", gains, about)
        angles = np.outer(bank.multiples * bank.dt, [low, high - low])
        yield c.table(f"{name}_angles", angles, "The angle of a sample at the place 0, and what the place 1 adds.")
        zero, one, tiny = c.literal(0), c.literal(1), c.literal(_SMALLEST_STATE)
        flush = f"return ((x > -{tiny}) && (x < {tiny})) ? {zero} : x;"
        yield function(f"static {real} {name}_flushed({real} x)", [flush], "Subnormal numbers are slow.")
        yield function(
            f"static {real} {name}_in_band({real} place)",
            [f"return (place > {one}) ? {one} : (place > {zero}) ? place : {zero};"],
        )
        yield function(f"static void {name}_rotate({state}, int i)", self._rotate(), "Turns a phasor by one sample.")
        if bank.independent:
            about = "Of two that meet, the weaker hands its phasor over. A resonator that is not alone slows down."
            yield function(f"static void {name}_share({state}, const {real} *power)", [self._share()], about)
        yield function(f"static void {name}_stand_by({state})", self._stand_by())
        places = (f"state->place[{i}] = {c.literal((f - low) / (high - low))};" for i, f in enumerate(bank.start))
        yield function(f"static void {name}_restart({state})", [*places, f"{name}_stand_by(state);"])
        yield function(f"static int {name}_prepare({state}, const {real} *v, {real} *added)", self._prepare())
        signature = f"static void {name}_advance({state}, const {real} *added, const {real} *cut)"
        yield function(signature, self._advance(), "One sample of the model.")
        lines = (
            f"frequencies[{i}] = {c.literal(low)} + {c.literal(high - low)} * state->place[{i}];"
            for i in range(self.count)
        )
        yield function(self.signature("frequencies"), lines)

    def _stand_by(self) -> Iterator[str]:
        zero = self.c.literal(0)
        yield from (f"state->model[{i}] = {zero};" for i in range(self.n))
        yield from (f"state->offset[{j}] = {zero};" for j in range(self.p))
        for i, rate in enumerate(self.bank.first_rates):
            yield f"state->rate[{i}] = {self.c.literal(rate * self.bank.dt)};"
            yield from (f"state->{part}[{i}][{j}] = {zero};" for j in range(self.p) for part in ("re", "im"))

    def _series_terms(self) -> int:
        """How many terms the series of the sine and of the cosine need."""
        angle, eps = self.bank.band[1] * self.bank.multiples.max() * self.bank.dt, np.finfo(self.c.precision.dtype).eps
        return next(n for n in range(2, 30) if angle ** (2 * n) / math.factorial(2 * n) < eps / 4)

    def _rotate(self) -> Iterator[str]:
        c, name, real = self.c, self.name, self.real
        yield f"const {real} angle = {name}_angles[i][0] + {name}_angles[i][1] * state->place[{self._tone}];"
        yield f"const {real} square = angle * angle;"
        last, *others = range(self._series_terms())[::-1]
        for variable, odd in (("cosine", 0), ("sine", 1)):
            yield f"{real} {variable} = {c.literal(1 / math.factorial(2 * last + odd))};"
            yield from (
                f"{variable} = {c.literal(1 / math.factorial(2 * n + odd))} - square * {variable};" for n in others
            )
        yield f"""sine *= angle;
for (int j = 0; j < {self.p}; j++) {{
    const {real} re = state->re[i][j], im = state->im[i][j];
    state->re[i][j] = {name}_flushed(cosine * re - sine * im);
    state->im[i][j] = {name}_flushed(sine * re + cosine * im);
}}"""

    @property
    def _tone(self) -> str:
        """The index of the frequency that resonator i follows."""
        return "i" if self.bank.independent else "0"

    def _share(self) -> str:
        number, real, bank = self.c.literal, self.real, self.bank
        most, width = bank.rate * bank.dt, (bank.band[1] - bank.band[0]) * bank.dt
        return f"""for (int i = 1; i < {self.k}; i++) {{
    for (int other = 0; other < i; other++) {{
        const {real} apart = {number(width / rules.NEAR)} * (state->place[i] - state->place[other]);
        const {real} faster = (state->rate[i] > state->rate[other]) ? state->rate[i] : state->rate[other];
        const {real} within = faster - ((apart > {number(0)}) ? apart : -apart);
        const {real} fraction = (within > {number(0)}) ? {number(rules.HAND_OVER)} * within : {number(0)};
        const int weaker = (power[i] < power[other]) ? i : other, stronger = i + other - weaker;
        for (int j = 0; j < {self.p}; j++) {{
            state->re[stronger][j] += fraction * state->re[weaker][j];
            state->im[stronger][j] += fraction * state->im[weaker][j];
            state->re[weaker][j] -= fraction * state->re[weaker][j];
            state->im[weaker][j] -= fraction * state->im[weaker][j];
        }}
    }}
}}
for (int i = 0; i < {self.k}; i++) {{
    const {real} own = {number(rules.ALONE)} * power[i];
    {real} all = own;
    for (int other = 0; other < {self.k}; other++) {{
        all += (other == i) ? {number(0)} : power[other];
    }}
    const {real} alone = (all > {number(0)}) ? own / all : {number(0)};
    const {real} target = {number(most * rules.SLOWEST)} + {number(most * (1 - rules.SLOWEST))} * alone;
    state->rate[i] += {number(rules.RATE_CHANGE * most)} * (target - state->rate[i]);
}}"""

    def _prepare(self) -> Iterator[str]:
        c, name, real, bank, number = self.c, self.name, self.real, self.bank, self.c.literal
        x, (low, high), largest = [f"x[{i}]" for i in range(self.n)], bank.band, number(_LARGEST_READING)
        offset_gain, first = rules.SLOWEST * bank.rate * bank.dt, sum(self.law.base.widths)
        yield f"const {real} *const x = state->model;"
        yield f"{real} residual[{self.p}], power[{self.k}];"
        yield "\n/* The disturbance is what the model does not explain of the error. */"
        for j, scale in enumerate(self.law.scales):
            yield c.sum(f"residual[{j}]", [f"+ {number(1 / scale)} * v[{j}]", *c.terms(-self.outputs[j], x)], True)
        yield from (c.sum(f"added[{i}]", c.terms(-self.outputs[self.p + i], x), True) for i in range(self.m))
        tests = [f"(residual[{j}] > -{largest}) && (residual[{j}] < {largest})" for j in range(self.p)]
        tests += [f"{name}_finite(v[{first + i}])" for i in range(len(self.readings()))]
        yield "const int usable = " + "\n    && ".join(tests) + ";"
        for i in range(len(self.readings())):
            place = f"{name}_in_band((v[{first + i}] - {number(low)}) * {number(1 / (high - low))})"
            yield f"state->place[{i}] = usable ? {place} : state->place[{i}];"
        yield c.sum("divisor", [c.constant(1 + offset_gain / 2), *(f"+ state->rate[{i}]" for i in range(self.k))])
        yield f"""for (int j = 0; j < {self.p}; j++) {{
    {real} rest = residual[j] - state->offset[j];
    for (int i = 0; i < {self.k}; i++) {{
        rest -= state->re[i][j];
    }}
    residual[j] = usable ? rest / divisor : {number(0)};
    state->offset[j] = {name}_flushed(state->offset[j] + {number(offset_gain)} * residual[j]);
}}

/* Each resonator gives its input, and takes in the residual. The fundamental is last, as it moves the others. */
for (int i = {self.k - 1}; i >= 0; i--) {{"""
        yield from indented(self._resonator())
        yield "}"
        yield f"{name}_share(state, power);" if bank.independent else "(void)power;"
        yield f"for (int i = 0; i < {self.k}; i++) {{\n    {name}_rotate(state, i);\n}}\nreturn usable;"

    def _resonator(self) -> Iterator[str]:
        name, real, bank, number = self.name, self.real, self.bank, self.c.literal
        row = f"{self.points} * i + " if self.tables > 1 else ""
        yield f"""const {real} at = {number(self.points - 1)} * state->place[{self._tone}];
const int interval = (at < {number(self.points - 2)}) ? (int)at : {self.points - 2};
const {real} fraction = at - ({real})interval;
const {real} *const left = {name}_inverse[{row}interval];
const {real} *const right = {name}_inverse[{row}interval + 1];
{real} turn = {number(0)}, changes = {number(0)};
power[i] = {number(0)};
for (int j = 0; j < {self.p}; j++) {{
    const {real} re = state->re[i][j], im = state->im[i][j];
    const {real} half = state->rate[i] * residual[j], change = half + half;
    for (int input = 0; input < {self.m}; input++) {{
        const int g = 2 * ({self.p} * input + j);
        added[input] += (left[g] + fraction * (right[g] - left[g])) * (re + half)
            - (left[g + 1] + fraction * (right[g + 1] - left[g + 1])) * im;
    }}
    power[i] += re * re + im * im;
    turn -= change * im;
    changes += change * change;
    state->re[i][j] = re + change;
}}"""
        if bank.measured:
            yield "(void)turn;\n(void)changes;"
            return
        gain = bank.locking / (bank.dt * (bank.band[1] - bank.band[0]))
        yield f"""const {real} size = power[i] + {number(rules.TURN_LIMIT)} * changes;
if ((i < {self.count}) && (size > {number(0)})) {{ /* the frequency-locked loop */
    const {real} move = {number(gain)} * state->rate[i] * (turn / size);
    state->place[{self._tone}] = {name}_in_band(state->place[{self._tone}] + move);
}}"""

    def _advance(self) -> Iterator[str]:
        c, states = self.c, range(self.n)
        names = [*(f"x[{i}]" for i in states), *(f"{each}[{i}]" for each in ("added", "cut") for i in range(self.m))]
        yield f"{self.real} *const x = state->model;"
        if not self.inputs[:, self.m :].any():
            yield "(void)cut;"
        yield from (c.sum(f"d{i}", c.terms(np.append(self.F[i], self.inputs[i]), names)) for i in states)
        yield from (f"x[{i}] = {self.name}_flushed(x[{i}] + d{i});" for i in states)

    def replay(self, samples: int) -> Replay:
        return _AdaptiveReplay(self.law)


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

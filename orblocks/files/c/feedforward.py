"""The C for `laws.feedforward`. The reference comes from a table in the code, or from the caller."""

import math
from collections.abc import Iterator

import numpy as np

from orblocks.errors import DesignError, counted
from orblocks.files.c.addition import Addition, Function, Replay
from orblocks.files.c.statements import Statements, function, initialiser
from orblocks.hints import Array
from orblocks.laws.feedforward import Feedforward
from orblocks.problem import Problem
from orblocks.remedies import keyword

_MOST_SAMPLES, _MOST_CORNERS = 2e7, 100_000  # of a table that is compiled in
_WHOLE = 1e-9  # relative: a period is this near to a whole number of samples
_SMALLEST_STATE = 1e-25


class FeedforwardCode(Addition):
    """The model, and a ring that holds the reference from the present sample to the last that is known.

    Args:
        statements: The writer.
        feedforward: The matrices.
        problem: It has the table.
        streamed: Whether the caller supplies the reference.
        absolute: Whether the reference that the code gives includes the operating point.
    """

    present = True
    corrects_readings = True

    def __init__(
        self, statements: Statements, feedforward: Feedforward, problem: Problem, streamed: bool, absolute: bool
    ) -> None:
        super().__init__(statements)
        self.law, self.problem, self.streamed = feedforward, problem, streamed
        self.n, self.p, self.size = len(feedforward.A), problem.p, feedforward.preview + 1
        states = sorted({index for index, _ in problem.tables})
        self.first = problem.R[:, states] @ problem.w0[states] + absolute * problem.operating_y
        if not streamed:
            self.corners, self.values, self.again = _corners(problem, feedforward.dt)

    def macros(self) -> dict[str, tuple[int, str]]:
        return {
            "REFERENCES": (self.p, "entries of the reference"),
            "PREVIEW": (self.law.preview, "samples by which the reference is read ahead"),
        }

    def members(self) -> list[str]:
        members = [
            f"{self.real} model[{self.n}];",
            f"{self.real} ring[{self.size}][{self.p}]; /* the reference less its first value, from the present on */",
            "int now; /* the row of the present sample; -1 while the ring is empty */",
        ]
        if self.streamed:
            return [*members, f"{self.real} first[{self.p}];"]
        return [*members, "unsigned long sample, corner; /* how far the table has been read */"]

    def functions(self) -> dict[str, Function]:
        if self.streamed:
            purpose = (
                "Gives the next sample of the reference, r[{macro}_REFERENCES]. After init, give the first "
                "{macro}_PREVIEW samples. Then give one more before each step or track. Returns 0; or 1, and repeats "
                "the sample before, where r is not finite."
            )
            return {"look_ahead": Function("int", f"{self.name}_state *state, const {self.real} *r", purpose)}
        purpose = "Writes the table's value for the coming step to r[{macro}_REFERENCES]. The error counts from it."
        return {"reference": Function("void", f"const {self.name}_state *state, {self.real} *r", purpose)}

    def explanation(self) -> str:
        ahead = counted(self.law.preview, "sample")
        if self.streamed:
            return f"A feedforward reads the reference {ahead} ahead. The caller gives it to {self.name}_look_ahead."
        return (
            "A feedforward reads the table of the reference, which is compiled in. The first step after init is its "
            f"t = 0, and each step or track moves on by a sample. {self.name}_reference gives its present value."
        )

    def products(self) -> int:
        law = self.law
        matrices = law.A, law.B, law.C, law.Pi, law.K, law.U, law.V
        return int(law.G.size + sum(map(np.count_nonzero, matrices)))

    def definitions(self) -> Iterator[str]:
        c, name, real, state = self.c, self.name, self.real, f"{self.name}_state *state"
        about = "For each sample ahead: the gains from the change of each slope to each input."
        yield c.table(f"{name}_preview", self.law.G.reshape(len(self.law.G), -1), about)
        yield function(f"static void {name}_push({state}, const {real} *r)", [self._push()], "Takes in a new sample.")
        reset = [f"state->model[{i}] = {c.literal(0)};" for i in range(self.n)] + ["state->now = -1;"]
        if self.streamed:
            yield function(self.signature("look_ahead"), self._look_ahead())
        else:
            yield from self._table()
            reset += ["state->sample = 0UL;", "state->corner = 0UL;"]
            reset.append(f"for (int k = 0; k < {self.size}; k++) {{\n    {name}_read_on(state);\n}}")
        yield function(f"static void {name}_restart({state})", reset)
        signature = f"static int {name}_prepare({state}, const {real} *v, {real} *added, {real} *expected)"
        yield function(signature, self._prepare(), "The input that moves the model, and what its sensors read.")
        lines = ["(void)added;", "(void)cut;", "(void)state;" if self.streamed else f"{name}_read_on(state);"]
        yield function(f"static void {name}_advance({state}, const {real} *added, const {real} *cut)", lines)

    def _push(self) -> str:
        """The first sample fills the ring. A later one replaces the oldest."""
        return f"""const int empty = state->now < 0;
for (int row = empty ? 0 : state->now; row <= (empty ? {self.size - 1} : state->now); row++) {{
    for (int j = 0; j < {self.p}; j++) {{
        state->ring[row][j] = r[j];
    }}
}}
state->now = (state->now + 1) % {self.size};"""

    def _look_ahead(self) -> Iterator[str]:
        entries = range(self.p)
        yield "const int sound = " + "\n    && ".join(f"{self.name}_finite(r[{j}])" for j in entries) + ";"
        yield f"const int newest = (state->now + {self.size - 1}) % {self.size};"
        yield f"{self.real} sample[{self.p}];"
        yield "if (!sound && (state->now < 0)) {\n    return 1;\n}"
        for j in entries:
            yield f"state->first[{j}] = (state->now < 0) ? r[{j}] : state->first[{j}];"
            yield f"sample[{j}] = sound ? r[{j}] - state->first[{j}] : state->ring[newest][{j}];"
        yield f"{self.name}_push(state, sample);\nreturn sound ? 0 : 1;"

    def _table(self) -> Iterator[str]:
        c, name, real, last = self.c, self.name, self.real, len(self.corners) - 1
        start = f"static const unsigned long {name}_corners[{last + 1}] = "
        about = "/* The samples between which the reference is a straight line. */"
        yield f"{about}\n{initialiser(start, (f'{corner}UL' for corner in self.corners))};"
        yield c.table(f"{name}_values", self.values, "The reference there, less its first value.")
        body = f"""const unsigned long start = {name}_corners[state->corner], end = {name}_corners[state->corner + 1UL];
const {real} fraction = ({real})(state->sample - start) / ({real})(end - start);
const {real} *const left = {name}_values[state->corner], *const right = {name}_values[state->corner + 1UL];
{real} r[{self.p}];
for (int j = 0; j < {self.p}; j++) {{
    r[j] = left[j] + fraction * (right[j] - left[j]);
}}
{name}_push(state, r);
state->sample += 1UL;
if (state->sample == end) {{ /* After the last corner comes the part that repeats, or the last value. */
    state->corner = (state->corner + 1UL < {last}UL) ? state->corner + 1UL : {self.again}UL;
    state->sample = {name}_corners[state->corner];
}}"""
        yield function(f"static void {name}_read_on({name}_state *state)", [body], "Reads the table's next sample.")
        lines = (
            c.sum(f"r[{j}]", [f"+ state->ring[state->now][{j}]", c.constant(self.first[j])], True)
            for j in range(self.p)
        )
        yield function(self.signature("reference"), lines)

    def _prepare(self) -> Iterator[str]:
        c, law, real, zero = self.c, self.law, self.real, self.c.literal(0)
        inputs, entries, states, tiny = range(len(law.U)), range(self.p), range(self.n), c.literal(_SMALLEST_STATE)
        yield f"{real} *const x = state->model;"
        yield "const int known = state->now >= 0;"
        yield f"int row = known ? state->now : 0, next = (row + 1) % {self.size};"
        yield "(void)v;"
        for j in entries:
            yield f"const {real} r{j} = known ? state->ring[row][{j}] : {zero};"
            yield f"const {real} s{j} = known ? state->ring[next][{j}] - r{j} : {zero};"
        slopes, distances = [f"s{j}" for j in entries], [f"x{i}" for i in states]
        yield from (c.sum(f"x{i}", [f"+ x[{i}]", *c.terms(-law.Pi[i], slopes)]) for i in states)
        yield f"{real} a[{len(law.U)}];"
        yield from (c.sum(f"a[{i}]", c.terms(-law.K[i], distances), True) for i in inputs)
        yield f"""for (int k = 0; known && (k < {len(law.G)}); k++) {{
    const int after = (next < {self.size - 1}) ? next + 1 : 0;
    for (int j = 0; j < {self.p}; j++) {{
        const {real} middle = state->ring[next][j];
        const {real} bend = (state->ring[after][j] - middle) - (middle - state->ring[row][j]);
        for (int i = 0; i < {len(law.U)}; i++) {{
            a[i] += {self.name}_preview[k][{self.p} * i + j] * bend;
        }}
    }}
    row = next;
    next = after;
}}"""
        steady = [*(f"r{j}" for j in entries), *slopes]
        yield from (c.sum(f"added[{i}]", [f"+ a[{i}]", *c.terms(law.U[i], steady)], True) for i in inputs)
        for i, row in enumerate(np.hstack([law.C, law.V])):
            yield c.sum(f"expected[{i}]", c.terms(row, distances + steady), True)
        names = [*distances, *(f"a[{i}]" for i in inputs), *slopes]
        for i, row in enumerate(np.hstack([law.A, law.B, law.Pi])):
            yield c.sum(f"x[{i}]", c.terms(row, names), True)
            yield f"x[{i}] = ((x[{i}] > -{tiny}) && (x[{i}] < {tiny})) ? {zero} : x[{i}];"
        yield "return 1;"

    def replay(self, samples: int) -> Replay:
        replay, ahead = _PlanReplay(self.law.plan(self.problem, samples), len(self.law.V)), self.law.preview
        if self.streamed:
            references = _sampled_reference(self.problem, self.law.dt, samples + ahead)
            replay.tables = (self.c.table("references", references, "The table's first samples."),)
            give = f"(void){self.name}_look_ahead(&state, references[k"
            replay.before_start = f"for (int k = 0; k < {ahead}; k++) {{\n    {give}]);\n}}"
            replay.before_step = f"{give} + {ahead}]);"
        return replay


class _PlanReplay(Replay):
    def __init__(self, plan: Array, readings: int) -> None:
        self.rows = zip(plan[:, :readings], plan[:, readings:], strict=True)

    def prepare(self, v: Array) -> tuple[Array, Array]:
        return next(self.rows)


def _sampled_reference(problem: Problem, dt: float, count: int) -> Array:
    return problem.table_values(dt * np.arange(count)) @ problem.R.T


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

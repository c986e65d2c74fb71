"""The online allocator in C. It solves the problem of `linalg.active_set`, in a bounded number of iterations.

The pseudoinverse of the free inputs' effects is built column by column (Greville, SIAM Review 2, 1960). Every iterate
is within the limits, so the last one is safe to apply even if the iterations run out.
"""

import numpy as np

from orblocks.errors import DesignError
from orblocks.files.c.rounding import Precision
from orblocks.files.c.statements import Statements
from orblocks.hints import Array
from orblocks.linalg.tolerances import RANK
from orblocks.remedies import with_flag

ITERATIONS_PER_INPUT = 4
_NOISE = {"float": 3e-6, "double": 1e-13}  # a relative size that rounding may account for
_LEAST_SIGNAL_TO_NOISE = 100.0  # of the weakest effect


def independent_effects(effect: Array, precision: Precision) -> Array:
    """A matrix E of full row rank, such that |E d| is proportional to |effect d|."""
    effect = effect[effect.any(axis=1)]
    if not effect.size:
        raise DesignError("the allocator's B is zero, so there is no effect to keep; save the design without it")
    columns = np.linalg.norm(effect, axis=0)
    unit_columns = effect / np.where(columns, columns, 1.0)
    rank = np.linalg.matrix_rank(unit_columns / np.linalg.norm(unit_columns, axis=1, keepdims=True), RANK)
    sizes = np.linalg.svd(unit_columns, compute_uv=False)[:rank]
    if sizes[-1] / sizes[0] < _LEAST_SIGNAL_TO_NOISE * _NOISE[precision.name]:
        remedy = "give reallocated() a B whose rows are of like size"
        if precision.name == "float":
            remedy = with_flag('save it with precision="double"', "precision") + f", or {remedy}"
        raise DesignError(
            f"the allocator's effects differ in size by {sizes[0] / sizes[-1]:.0e}, which {precision.name} cannot "
            f"resolve; {remedy}"
        )
    rows = np.linalg.svd(effect)[0][:, :rank].T @ effect
    return np.asarray(rows / np.abs(rows).max())


def allocator(c: Statements, effect: Array) -> str:
    """The static function NAME_allocate, with its table and its helpers."""
    name, real, zero, one = c.name, c.real, c.literal(0), c.literal(1)
    k, m = effect.shape
    noise = c.literal(_NOISE[c.real])
    return f"""{c.table(f"{name}_effect", effect.T, "What a unit of each input does.")}

static {real} {name}_dot(const {real} *a, const {real} *b, int length)
{{
    {real} sum = {zero};
    for (int i = 0; i < length; i++) {{
        sum += a[i] * b[i];
    }}
    return sum;
}}

/*
 * Splits an effect into what the free inputs give at the values `part`, and the `rest`. `inverse` is
 * the pseudoinverse of their effects. Returns the square of the rest, or 0 if that is only rounding.
 */
static {real} {name}_split({real} inverse[{m}][{k}], const {real} *effect, {real} *part, {real} *rest)
{{
    for (int pass = 0; pass < 2; pass++) {{ /* The second pass removes the rounding of the first. */
        for (int i = 0; i < {m}; i++) {{
            part[i] = (pass ? part[i] : {zero}) + {name}_dot(inverse[i], pass ? rest : effect, {k});
        }}
        for (int j = 0; j < {k}; j++) {{
            rest[j] = effect[j];
            for (int i = 0; i < {m}; i++) {{
                rest[j] -= {name}_effect[i][j] * part[i];
            }}
        }}
    }}
    const {real} square = {name}_dot(rest, rest, {k});
    const {real} size = {name}_dot(effect, effect, {k});
    return (square > {noise} * {noise} * size) ? square : {zero};
}}

/* The pseudoinverse of the effects of the free inputs, which are those whose `side` is 0. */
static void {name}_invert(const int *side, {real} inverse[{m}][{k}])
{{
    int rank = 0;
    for (int i = 0; i < {m}; i++) {{
        for (int j = 0; j < {k}; j++) {{
            inverse[i][j] = {zero} * {name}_effect[i][j]; /* A plain 0 would become a call of memset. */
        }}
    }}
    for (int added = 0; added < {m}; added++) {{
        {real} part[{m}], rest[{k}];
        if (side[added] != 0) {{
            continue;
        }}
        const {real} square = {name}_split(inverse, {name}_effect[added], part, rest);
        const int independent = (square > {zero}) && (rank < {k});
        const {real} divisor = independent ? square : {one} + {name}_dot(part, part, {m});
        rank += independent;
        for (int j = 0; j < {k}; j++) {{
            {real} entry = independent ? rest[j] : {zero};
            for (int i = 0; (i < added) && !independent; i++) {{
                entry += part[i] * inverse[i][j];
            }}
            inverse[added][j] = entry / divisor;
            for (int i = 0; i < added; i++) {{
                inverse[i][j] -= part[i] * inverse[added][j];
            }}
        }}
    }}
}}

/* The u within the limits whose effect is nearest to that of c; and of several such, the nearest to c. */
static void {name}_allocate(const {real} *c, const {real} *low, const {real} *high, {real} *u)
{{
    int side[{m}]; /* -1 for an input that is held at its lower limit, 1 at its upper, and 0 if it is free */
    int searching = 0;
    for (int i = 0; i < {m}; i++) {{
        u[i] = {name}_clip(c[i], low[i], high[i]);
        side[i] = (low[i] < high[i]) ? (c[i] > high[i]) - (c[i] < low[i]) : -1;
        searching |= side[i];
    }}
    for (int iteration = 0; searching && (iteration < {ITERATIONS_PER_INPUT * m}); iteration++) {{
        {real} inverse[{m}][{k}], held[{k}], missed[{k}], change[{m}], part[{m}], rest[{k}];
        {real} fraction = {one}, steepest = {zero}, second = {zero};
        int blocking = -1, freed = -1;

        /* The free inputs make up for the held ones as far as they can, until one meets a limit. */
        {name}_invert(side, inverse);
        for (int j = 0; j < {k}; j++) {{
            held[j] = {zero};
            for (int i = 0; i < {m}; i++) {{
                held[j] += side[i] ? {name}_effect[i][j] * (c[i] - u[i]) : {zero};
            }}
        }}
        const int misses = {name}_split(inverse, held, change, missed) > {zero};
        for (int i = 0; i < {m}; i++) {{
            const {real} goal = c[i] + change[i];
            const {real} limit = {name}_clip(goal, low[i], high[i]);
            const {real} size = c[i] * c[i] + change[i] * change[i];
            const int beyond = (goal - limit) * (goal - limit) > {noise} * {noise} * size;
            if (!side[i] && beyond && ((limit - u[i]) / (goal - u[i]) < fraction)) {{
                fraction = (limit - u[i]) / (goal - u[i]);
                blocking = i;
            }}
        }}
        for (int i = 0; i < {m}; i++) {{
            const {real} goal = c[i] + change[i];
            if (!side[i]) {{
                const {real} moved = ((blocking < 0) || (blocking == i)) ? goal : u[i] + fraction * (goal - u[i]);
                u[i] = {name}_clip(moved, low[i], high[i]);
                side[i] = (blocking == i) ? (goal > high[i]) - (goal < low[i]) : 0;
            }}
        }}
        if (blocking >= 0) {{
            continue;
        }}

        /* Let go of the input that helps the effect most; failing that, of one that can come nearer to c. */
        for (int i = 0; i < {m}; i++) {{
            if (!side[i] || !(low[i] < high[i])) {{
                continue;
            }}
            const int helps = ({name}_split(inverse, {name}_effect[i], part, rest) > {zero}) && misses;
            const {real} slope = helps ? ({real})-side[i] * {name}_dot(rest, missed, {k}) : {zero};
            const {real} nearer = ({real})side[i] * (u[i] - c[i] - {name}_dot(part, change, {m}));
            if (slope > steepest) {{
                steepest = slope;
                freed = i;
            }} else if (!(slope < {zero}) && !(steepest > {zero}) && (nearer > second)) {{
                second = nearer;
                freed = i;
            }}
        }}
        searching = freed >= 0;
        if (searching) {{
            side[freed] = 0;
        }}
    }}
}}"""

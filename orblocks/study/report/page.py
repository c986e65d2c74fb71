"""A comparison as one HTML file, with no script and no outside resource. Every user's text in it is escaped."""

import math
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources

import numpy as np

from orblocks.atomic import AnyPath, writing
from orblocks.design.result import Design
from orblocks.errors import ModelError, spell_modes
from orblocks.hints import Array
from orblocks.linalg.spectrum import modes
from orblocks.linalg.tolerances import RANK
from orblocks.problem import Problem
from orblocks.study.case import Case, Cases
from orblocks.study.drawing import picture
from orblocks.study.report.advice import RULE, advise
from orblocks.study.report.html import Image, figure_html, list_html, matrices_html, table_html, tag
from orblocks.study.report.units import absolute_limits, drawn_name, operating_point, time_unit, with_units
from orblocks.study.table import Table, formatted

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CAPTIONS = {
    "Simulation": {
        "outputs": "The outputs, against their references",
        "errors": "The errors: output minus reference",
        "inputs": "The inputs, as the plant receives them",
        "convergence": "The norm of the error",
    },
    "The linear loop": {
        "bode": "Bode plot of the loop, cut at the plant's input. With several inputs, the other loops stay closed",
        "nyquist": "Nyquist plot of the same loop, for positive frequencies. The cross is the critical point, −1",
        "sensitivities": "The sensitivity S and the complementary sensitivity T at the plant's input, and the gain "
        "from the sensors to the input",
        "responses": "Responses without the limits: to a unit step of the set point, to a unit step of load at the "
        "first input, and to sensor noise of unit standard deviation",
    },
}
_EQUATIONS = "w' = S w\nx' = A x + B u + P w\ne  = C x + D u + Q w\ny  = Cm x + Dm u + Qm w"


def write_report(
    path: AnyPath,
    table: Table,
    images: Mapping[str, Image],
    cases: Cases,
    designs: Mapping[str, Design],
    problem: Problem | None,
) -> None:
    """The conclusion comes first, and what it rests on after it."""
    advice, reasons = advise(cases)
    headings, cells, footnotes = formatted(table, len(table))
    headings, cells = with_units(headings, cells, list(cases.values()), problem)
    plants = {plant: case for (_, plant), case in cases.items() if case.problem}
    figures = {
        title: [figure_html(images[kind], caption) for kind, caption in captions.items() if kind in images]
        for title, captions in _CAPTIONS.items()
    }
    if figures["The linear loop"]:
        caveats = {name: design.control_law.caveat for name, design in designs.items() if design.control_law.caveat}
        figures["The linear loop"][:0] = [tag("p", f"For {name}: {caveat}.") for name, caveat in caveats.items()]
    sections = {
        "Which design to take": [tag("p", advice, "advice"), list_html(reasons), tag("p", RULE, "note")],
        "Results": [table_html(headings, cells), list_html(footnotes, "note")],
        "Margins": _margins(cases, time_unit(problem)),
        **{title: parts for title, parts in figures.items() if parts},
        "Model": _models(plants or ({"as designed for": Case({}, problem=problem)} if problem else {})),
        "Assumptions": _assumptions(problem),
        "Controllers": _controllers(cases, designs),
    }
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Comparison of regulators</title>\n<style>\n{style}</style>\n</head>\n<body>",
        "<h1>Comparison of regulators</h1>",
        *(tag("p", text) for text in _introduction(plants)),
        *("\n".join(["<section>", tag("h2", title), *parts, "</section>"]) for title, parts in sections.items()),
        "</body>\n</html>\n",
    ]
    with writing(path) as stream:
        stream.write("\n".join(page).encode(errors="replace"))


def _introduction(plants: Mapping[str, Case]) -> Iterator[str]:
    """What kind of plant the report is about, where that is more than a linear model."""
    nonlinear = [name for name, case in plants.items() if case.nonlinear]
    first = next((case.problem for case in plants.values()), None)
    if first is not None and first.origin:
        yield f"The model is {first.origin}."
    if nonlinear:
        yield f"The runs on {', '.join(nonlinear)} are those of a nonlinear plant. Its margins are its linearisation's."
    if first is not None and (point := operating_point(first)):
        yield f"The operating point is {point}. The simulation's figures show absolute values."


def _margins(cases: Cases, unit: str) -> Iterator[str]:
    found = {key: case.margins for key, case in cases.items() if case.margins}
    if not found:
        yield tag("p", "No loop here is known to be linear and time-invariant, so no margin is known.")
        return
    yield tag("p", "Each loop stays stable when the gain or the phase of every channel changes within these bounds.")
    cells = []
    for key, m in found.items():
        (low, high), digits = m.gain, 3 if m.disk > 0.1 else 6
        figures = (
            [f"{low:.{digits}g} to {high:.{digits}g}" if low else "any", f"±{m.phase:.3g}°"] if m.stable else ["-", "-"]
        )
        more = [m.delay, m.peak_sensitivity, m.frequency] if m.stable else [math.nan] * 3
        cells.append([*key, f"{m.disk:.3g}", *figures, *("-" if math.isnan(x) else f"{x:.3g}" for x in more)])
    headings = ["design", "plant", "disk margin", "gain", "phase", f"further delay [{unit}]", "peak sensitivity"]
    yield table_html([*headings, f"weakest at [rad/{unit}]"], cells)


def _models(plants: Mapping[str, Case]) -> Iterator[str]:
    """The first plant in full, and of the others what differs."""
    yield tag("pre", _EQUATIONS) if plants else tag("p", "The plants are diagrams of your own.")
    first: tuple[dict[str, str], dict[str, Array]] = {}, {}
    for name, case in plants.items():
        assert case.problem is not None
        facts, matrices = _facts(case.problem), _matrices(case.problem)
        if case.nonlinear:
            facts["simulated as"] = "a nonlinear plant, of which the matrices are the linearisation"
        other_facts = [[key, text] for key, text in facts.items() if first[0].get(key) != text]
        other_facts += [[key, "none"] for key in first[0] if key not in facts]
        others = {key: M for key, M in matrices.items() if key not in first[1] or not np.array_equal(M, first[1][key])}
        others |= {key: 0 * M for key, M in first[1].items() if key not in matrices}
        yield tag("h3", name)
        if first[0]:
            same = f"Its linear model is that of {next(iter(plants))}"
            yield tag("p", f"{same}, but for this." if others or other_facts else f"{same}.")
        yield table_html([], other_facts, "facts") + matrices_html(others)
        first = first if first[0] else (facts, matrices)


def _facts(problem: Problem) -> dict[str, str]:
    stated = problem.stated()
    own = len(stated["A"])
    poles = np.linalg.eigvals(stated["A"])
    poles[np.abs(poles) < RANK * np.abs(poles).max(initial=0)] = 0.0
    facts = {
        "origin": problem.origin,
        "operating point": operating_point(problem, states=True),
        "states": _names(problem.state_names[:own]),
        "inputs": _names(problem.input_names),
        "regulated outputs": _names([drawn_name(name) for name in problem.output_names]),
        "poles": spell_modes(poles, most=12) + (", in z" if problem.dt else ""),
        "sample time": f"{problem.dt:g}; the plant is discrete" if problem.dt else "",
        "modes of the signals": spell_modes((mode.value for mode in modes(problem.S)), most=12),
        "limits": absolute_limits(problem),
        "rate limits": str(problem.rate_limits or ""),
        "sensor noise": f"standard deviation {problem.noise:g}" if problem.noise else "",
        "delays": f"stood for by {problem.n - own} more states; margins take them exactly" if problem.lags else "",
        "signals from samples": "; ".join(str(table) for _, table in problem.tables),
        "signals change at": ", ".join(f"t = {time:g}" for time, _ in problem.changes),
    }
    return {key: text for key, text in facts.items() if text}


def _names(names: Sequence[str], most: int = 30) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _matrices(problem: Problem) -> dict[str, Array]:
    """Those that were stated, and are not zero."""
    stated = problem.stated()
    keys = ("A", "B", "C", "D", "S", "P", "Q", "Cm", "Dm", "Qm", "x0", "w0", "delay")
    matrices = {key: np.atleast_2d(stated[key]) for key in keys if key in stated}
    matrices |= {f"change of w at {time:g}": np.atleast_2d(change) for time, change in problem.changes}
    return {key: M for key, M in matrices.items() if M.any() or (M.size and key in ("A", "S"))}


def _assumptions(problem: Problem | None) -> Iterator[str]:
    if problem is None:
        yield tag("p", "There is no linear model to check.")
        return
    cells = [
        [each.name, "barely" if each.delicate else "holds" if each.holds else "FAILS", f"{each.margin:.1e}", each.fault]
        for each in problem.check()
    ]
    yield table_html(["assumption", "verdict", "distance to failure", ""], cells, "wraps")


def _controllers(cases: Cases, designs: Mapping[str, Design]) -> Iterator[str]:
    by_design: dict[str, dict[str, Case]] = {}
    for (name, plant), case in cases.items():
        by_design.setdefault(name, {})[plant] = case
    drawn: dict[str, str] = {}  # the first design that has each loop
    for name, own in by_design.items():
        yield tag("h3", name)
        design = designs.get(name)
        yield tag("p", design.title if design else "A controller of your own")
        if design:
            yield table_html([], [list(fact) for fact in design.facts().items()], "facts")
        topology = next((case.topology for case in own.values() if case.topology), None)
        if topology and drawn.setdefault(repr(topology), name) != name:
            yield tag("p", f"It is wired as {drawn[repr(topology)]} is.")
        elif topology:
            try:
                yield figure_html(Image.of(picture(topology)), f"The loop of {name}, as it was simulated")
            except ModelError as error:
                yield tag("p", f"There is no block diagram: {error}.", "note")
        yield from _equations(design, next((case for case in own.values() if case.controller), Case({})))


def _equations(design: Design | None, case: Case) -> Iterator[str]:
    c = design.controller if design else case.controller
    law = design.state_law() if design else None
    if law is not None and (c is None or (not len(c.A) and c.dt is None)):
        varies = "; they vary up to the horizon, and end as these" if law.varying else ""
        yield tag("p", f"u = −K x + L w{', and a schedule adds to L' if law.schedule else ''}{varies}")
        schedule = {"times": law.schedule.times[None], "thetas": law.schedule.thetas} if law.schedule else {}
        yield matrices_html({"K": law.K, "L": law.L, **schedule})
    elif design is not None and c is None:
        text, matrices = design.control_law.equations()
        yield tag("p", text) + matrices_html(matrices)
    elif c is not None:
        text = "z' = A z + B v,  u = C z + D v" if c.dt is None else "z[k+1] = A z[k] + B v[k],  u[k] = C z[k] + D v[k]"
        timing = "" if c.dt is None else f", read every {c.dt:g}; u[k] acts from sample k + {c.latency}"
        yield tag("p", f"{text},  where v = ({', '.join(c.inputs)}){timing}")
        yield matrices_html({"A": c.A, "B": c.B, "C": c.C, "D": c.D})
        if c.limited is not None:
            yield tag("p", "Within its limits, it adds W (u − C z − D v) to the equation of z, with these matrices:")
            yield matrices_html({key: getattr(c.limited, key) for key in "ABCDW"})

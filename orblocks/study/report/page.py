"""A comparison as one HTML file, with no script and no outside resource. Every user's text in it is escaped."""

import base64
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib import resources

import numpy as np
from matplotlib.figure import Figure

from orblocks.atomic import AnyPath, writing
from orblocks.design.result import Design
from orblocks.errors import DesignError, ModelError, spell_modes
from orblocks.hints import Array
from orblocks.linalg.spectrum import modes
from orblocks.problem import Problem
from orblocks.study.case import Case, Cases
from orblocks.study.drawing import picture
from orblocks.study.margins import Margins
from orblocks.study.report.advice import RULE, advise
from orblocks.study.table import Table, formatted

_MOST_PRINTED_ENTRIES = 2500  # of a matrix that is written out
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CAPTIONS = {
    "outputs": "The outputs, against their references",
    "errors": "The errors: output minus reference",
    "inputs": "The inputs, as the plant receives them",
    "convergence": "The norm of the error",
}
_EQUATIONS = "w' = S w\nx' = A x + B u + P w\ne  = C x + D u + Q w\ny  = Cm x + Dm u + Qm w"


def write_report(
    path: AnyPath,
    table: Table,
    figures: Mapping[str, Figure],
    cases: Cases,
    designs: Mapping[str, Design],
    problem: Problem | None,
) -> None:
    """The conclusion comes first, and what it rests on after it."""
    advice, reasons = advise(cases)
    headings, cells, footnotes = formatted(table, len(table))
    plants = {plant: case.problem for (_, plant), case in cases.items() if case.problem}
    sections = {
        "Which design to take": [_tag("p", advice, "advice"), _list(reasons), _tag("p", RULE, "note")],
        "Results": [_table(headings, cells), _list(footnotes, "note")],
        "Margins": _margins(cases),
        "Figures": [_figure(figure, _CAPTIONS[kind]) for kind, figure in figures.items()],
        "Model": _models(plants or ({"as designed for": problem} if problem else {})),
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
        *("\n".join(["<section>", _tag("h2", title), *parts, "</section>"]) for title, parts in sections.items()),
        "</body>\n</html>\n",
    ]
    with writing(path) as stream:
        stream.write("\n".join(page).encode(errors="replace"))


def _margins(cases: Cases) -> Iterator[str]:
    found = {
        key: Margins(case.problem, case.controller) for key, case in cases.items() if case.problem and case.controller
    }
    if not found:
        yield _tag("p", "No loop here is known to be linear and time-invariant, so no margin is known.")
        return
    yield _tag("p", "Each loop stays stable when the gain or the phase of every channel changes within these bounds.")
    cells = []
    for key, m in found.items():
        (low, high), digits = m.gain, 3 if m.disk > 0.1 else 6
        figures = (
            [f"{low:.{digits}g} to {high:.{digits}g}" if low else "any", f"±{m.phase:.3g}°"] if m.stable else ["-", "-"]
        )
        more = [m.delay, m.peak_sensitivity, m.frequency] if m.stable else [math.nan] * 3
        cells.append([*key, f"{m.disk:.3g}", *figures, *("-" if math.isnan(x) else f"{x:.3g}" for x in more)])
    yield _table(
        ["design", "plant", "disk margin", "gain", "phase", "further delay", "peak sensitivity", "weakest at [rad/s]"],
        cells,
    )


def _models(plants: Mapping[str, Problem]) -> Iterator[str]:
    """The first plant in full, and of the others what differs."""
    yield _tag("pre", _EQUATIONS) if plants else _tag("p", "The plants are diagrams of your own.")
    first: tuple[dict[str, str], dict[str, Array]] = {}, {}
    for name, problem in plants.items():
        facts, matrices = _facts(problem), _matrices(problem)
        other_facts = [[key, text] for key, text in facts.items() if first[0].get(key) != text]
        other_facts += [[key, "none"] for key in first[0] if key not in facts]
        others = {key: M for key, M in matrices.items() if key not in first[1] or not np.array_equal(M, first[1][key])}
        others |= {key: 0 * M for key, M in first[1].items() if key not in matrices}
        yield _tag("h3", name)
        if first[0]:
            same = f"Its linear model is that of {next(iter(plants))}"
            yield _tag("p", f"{same}, but for this." if others or other_facts else f"{same}.")
        yield _table([], other_facts, "facts") + _all_matrices(others)
        first = first if first[0] else (facts, matrices)


def _facts(problem: Problem) -> dict[str, str]:
    stated = problem.stated()
    own = len(stated["A"])
    facts = {
        "states": _names(problem.state_names[:own]),
        "inputs": _names(problem.input_names),
        "regulated outputs": _names(problem.output_names),
        "poles": spell_modes(np.linalg.eigvals(stated["A"]), most=12) + (", in z" if problem.dt else ""),
        "sample time": f"{problem.dt:g}; the plant is discrete" if problem.dt else "",
        "modes of the signals": spell_modes((mode.value for mode in modes(problem.S)), most=12),
        "limits": str(problem.limits or ""),
        "rate limits": str(problem.rate_limits or ""),
        "sensor noise": f"standard deviation {problem.noise:g}" if problem.noise else "",
        "delays": f"stood for by {problem.n - own} more states; margins take them exactly" if problem.lags else "",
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
        yield _tag("p", "There is no linear model to check.")
        return
    cells = [
        [each.name, "barely" if each.delicate else "holds" if each.holds else "FAILS", f"{each.margin:.1e}", each.fault]
        for each in problem.check()
    ]
    yield _table(["assumption", "verdict", "distance from failing", ""], cells, "wraps")


def _controllers(cases: Cases, designs: Mapping[str, Design]) -> Iterator[str]:
    by_design: dict[str, dict[str, Case]] = {}
    for (name, plant), case in cases.items():
        by_design.setdefault(name, {})[plant] = case
    for name, own in by_design.items():
        yield _tag("h3", name)
        design = designs.get(name)
        yield _tag("p", design.title if design else "A controller of your own")
        if design:
            yield _table([], [list(fact) for fact in design.facts().items()], "facts")
        topology = next((case.topology for case in own.values() if case.topology), None)
        if topology:
            try:
                yield _figure(picture(topology), f"The loop of {name}, as it was simulated")
            except ModelError as error:
                yield _tag("p", f"There is no block diagram: {error}.", "note")
        plant, case = next(((plant, case) for plant, case in own.items() if case.controller), ("", Case({})))
        yield from _equations(design, case)
        if case.problem and case.controller:
            try:
                yield _figure(Margins(case.problem, case.controller).figure(), f"The margins of {name} on {plant}")
            except DesignError:
                yield _tag("p", f"It is unstable on {plant}.")


def _equations(design: Design | None, case: Case) -> Iterator[str]:
    c = design.controller if design else case.controller
    law = design.state_law() if design else None
    if law is not None and (c is None or (not len(c.A) and c.dt is None)):
        varies = "; they vary up to the horizon, and end as these" if law.varying else ""
        yield _tag("p", f"u = −K x + L w{', and a schedule adds to L' * bool(law.schedule)}{varies}")
        schedule = {"times": law.schedule.times[None], "thetas": law.schedule.thetas} if law.schedule else {}
        yield _all_matrices({"K": law.K, "L": law.L, **schedule})
    elif c is not None:
        text = "z' = A z + B v,  u = C z + D v" if c.dt is None else "z[k+1] = A z[k] + B v[k],  u[k] = C z[k] + D v[k]"
        timing = "" if c.dt is None else f", read every {c.dt:g}; u[k] acts from sample k + {c.latency}"
        yield _tag("p", f"{text},  where v = ({', '.join(c.inputs)}){timing}")
        yield _all_matrices({"A": c.A, "B": c.B, "C": c.C, "D": c.D})
        if c.limited is not None:
            yield _tag("p", "Within its limits, it adds W (u − C z − D v) to the equation of z, with these matrices:")
            yield _all_matrices({key: getattr(c.limited, key) for key in "ABCDW"})


def _all_matrices(matrices: Mapping[str, Array]) -> str:
    return f'<div class="matrices">{"".join(_matrix(name, M) for name, M in matrices.items() if M.size)}</div>'


def _matrix(name: str, M: Array) -> str:
    if M.size > _MOST_PRINTED_ENTRIES:
        return _tag("p", f"{name} is {M.shape[0]} × {M.shape[1]}, too large to print; save() writes it.")
    rows = "".join("<tr>" + "".join(f"<td>{entry + 0.0:.6g}</td>" for entry in row) + "</tr>" for row in M)
    # In print nothing scrolls, so a wide matrix gets the type size at which it fits the page.
    letters = sum(max(len(f"{entry:.6g}") for entry in column) + 2 for column in M.T) + len(name) + 4
    return f'<div class="matrix" style="--letters:{letters}">{_tag("span", f"{name} =")}<table>{rows}</table></div>'


def _figure(figure: Figure, caption: str) -> str:
    """As an image, in which no text can act."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    source, width = base64.b64encode(drawn.getvalue()).decode(), round(96 * figure.get_figwidth())
    image = f'<img alt="{escape(caption)}" style="--width:{width}px" src="data:image/svg+xml;base64,{source}">'
    return f'<figure><div class="scrolls">{image}</div>{_tag("figcaption", caption)}</figure>'


def _table(headings: Sequence[str], cells: Sequence[Sequence[str]], kind: str = "numbers") -> str:
    head = f"<thead><tr>{''.join(_tag('th', heading) for heading in headings)}</tr></thead>" if headings else ""
    body = "".join(f"<tr>{''.join(_tag('td', cell) for cell in line)}</tr>" for line in cells)
    return f'<div class="scrolls"><table class="{kind}">{head}<tbody>{body}</tbody></table></div>' if cells else ""


def _list(items: Sequence[str], kind: str = "reasons") -> str:
    return f'<ul class="{kind}">{"".join(_tag("li", item) for item in items)}</ul>' if items else ""


def _tag(tag: str, text: str, kind: str = "") -> str:
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{escape(text)}</{tag}>"

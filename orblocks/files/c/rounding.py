"""The law with its coefficients rounded, verified on the closed loop."""

from dataclasses import dataclass

import numpy as np

from orblocks.analysis.margins import LoopMargins
from orblocks.analysis.sampling import sampled_poles, tick_error
from orblocks.design.result import Design
from orblocks.errors import DesignError, spell_modes
from orblocks.files.c.law import Law
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.linalg.tolerances import DELICATE
from orblocks.lti.stationary import unstable_poles

_MOST_ERROR = 1e-3  # of the signals, added by rounding: a step of a 10-bit converter
_MOST_LOSS = 0.02  # of the margin: more than the error in finding it
_MOST_DRIFT = 1e-3  # of a pattern's modes, relative to their size; if that is 0, to the loop's slowest rate
_HARMLESS = 0.01  # of those allowances: with less, larger blocks are not worth their cost


@dataclass(frozen=True)
class Precision:
    """A floating type of C."""

    name: str
    kind: type[np.floating]
    suffix: str
    conditions: tuple[float, ...]
    """Of the changes of coordinates to try. The first gives the smallest blocks, and leaves enough of the digits."""
    compensated: bool
    """Whether each state carries what its sum rounds off. Without that, an integrator stalls on a fast clock."""

    def literal(self, number: float) -> str:
        """The shortest constant that gives this number back."""
        return repr(float(np.format_float_scientific(self.kind(number)))) + self.suffix


PRECISIONS = {
    "double": Precision("double", np.float64, "", (1e5, 1e3, 1e1), compensated=False),
    "float": Precision("float", np.float32, "f", (1e3, 1e2, 1e1), compensated=True),
}


@dataclass(frozen=True, eq=False)
class Rounded:
    """A law as the C code holds it, and what was found of its loop."""

    law: Law
    harm: float
    """What rounding has done, relative to what is allowed."""
    findings: dict[str, str]
    fault: str
    """The worst of the harm, in words."""


def rounded(design: Design, controller: Controller, D: Array, precision: Precision) -> Rounded:
    """The cheapest form that rounding leaves alone, or else the one that it harms least. Too much harm is refused."""
    trials: list[Rounded] = []
    for condition in precision.conditions:
        law = Law.of(controller, D, condition)
        if not trials or law.sizes != trials[-1].law.sizes:
            trials.append(_judged(design, controller, law.rounded(precision.kind)))
        if trials[-1].harm <= _HARMLESS:
            break
    best = min(trials, key=lambda trial: trial.harm)
    if best.harm > 1:
        remedy = "use design_regulator(problem, dt=), whose loop is less delicate"
        if precision.name == "float":
            remedy = 'save it with precision="double" (on the command line, without --float)'
        raise DesignError(f"with its coefficients rounded to {precision.name}, {best.fault}; {remedy}")
    return best


def _judged(design: Design, exact: Controller, law: Law) -> Rounded:
    if not all(np.isfinite(matrix).all() for matrix in (law.F, law.B, law.C, law.D, law.H, law.W)):
        return Rounded(law, np.inf, {}, "a gain overflows")
    if (np.abs(1 + np.linalg.eigvals(law.F[law.order :, law.order :])) > 1).any() and _recovers(exact):
        return Rounded(law, np.inf, {}, "the anti-windup is unstable")
    judge = _pattern if unstable_poles(design.poles).size else _regulator
    findings, harms = judge(design, exact, law.linear(exact))
    harm, fault = max(harms)
    return Rounded(law, harm, findings, fault)


def _recovers(controller: Controller) -> bool:
    """Whether the anti-windup's modes decay. Those of a plant's states that u cannot move need not."""
    z = slice(len(controller.A), None)
    return controller.limited is not None and bool((np.abs(np.linalg.eigvals(controller.limited.A[z, z])) < 1).all())


def _regulator(design: Design, exact: Controller, c: Controller) -> tuple[dict[str, str], list[tuple[float, str]]]:
    """(findings, harms) for a loop that is to be stable."""
    margins, before = LoopMargins(design.problem, c), design._margins.disk
    if not margins.stable:
        return {}, [(np.inf, "the loop is unstable")]
    error, meant = tick_error(design.problem, c), tick_error(design.problem, exact)
    findings = {"margin": margins.in_words(), "steady error": f"{error:.1e} of the signals, at the ticks"}
    return findings, [
        ((1 - margins.disk / before) / _MOST_LOSS, f"the margin falls from {before:.3g} to {margins.disk:.3g}"),
        (abs(error - meant) / _MOST_ERROR, f"the steady error is {error:.2g} of the signals"),
    ]


def _pattern(design: Design, exact: Controller, c: Controller) -> tuple[dict[str, str], list[tuple[float, str]]]:
    """The same for a loop that keeps modes on the unit circle. It has no margin; those modes must stay."""
    kept, poles = unstable_poles(design.poles), sampled_poles(design.problem, c)
    poles = poles[np.argsort(-poles.real)]
    found, others = poles[: len(kept)], poles[len(kept) :]
    if (others.real >= 0).any():
        return {}, [(np.inf, "the loop is unstable")]
    # Sampling has moved them a little already. The header tells the whole, and rounding answers for its own part.
    whole, drift = (
        float(np.abs(found[:, None] - wanted).min(axis=1).max())
        for wanted in (kept, sampled_poles(design.problem, exact))
    )
    slowest = -others.real.max() if others.size else np.abs(np.linalg.eigvals(design.problem.A)).max() or 1.0
    rate = np.abs(kept).max() if np.abs(kept).max() > DELICATE * slowest else slowest
    findings = {
        "margin": "none: the loop keeps modes that do not decay, by design",
        "modes kept": f"{spell_modes(kept)}, to within {whole:.1e} per second",
    }
    return findings, [(drift / rate / _MOST_DRIFT, f"the modes that the loop keeps move by {drift:.2g} per second")]

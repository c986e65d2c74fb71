"""The numbers of `templates/adaptive.c.j2`.

The numbers of `templates/feedforward.c.j2`. The reference comes from a table in the code, or from the caller.
"""

import dataclasses
import math

import numpy as np
import scipy.linalg

from orblocks.analysis.margins import LoopMargins
from orblocks.codegen.modal_form import modal
from orblocks.codegen.rounding import Precision
from orblocks.codegen.text import Reading
from orblocks.design.result import Design
from orblocks.errors import DesignError
from orblocks.formatting import spell_frequency
from orblocks.hints import Array
from orblocks.laws import resonators
from orblocks.laws.adaptive import AdaptiveLaw
from orblocks.laws.feedforward import Feedforward
from orblocks.problem import Problem
from orblocks.remedies import keyword, with_flag

_MARGIN_KEPT = 0.98


class AdaptiveCode:
    """An adaptive law's model and resonators, as the C code holds them.

    Attributes:
        F, B, W, C, K: The model in modal delta form. C gives the errors in the law's own scale.
        gains: A row for each table and frequency, in which real and imaginary parts alternate.
        angles: For each resonator, the angle of a sample at the low end of the band, and what the whole band adds.
        series: The coefficients of the Taylor series of the cosine and of the sine, from the highest power down.
        readings: The entries of v after the linear controller's.
        figures: The lines of the header that replace the linear controller's.
    """

    rules = resonators  # The template reads the constants of this module.

    def __init__(self, design: Design, law: AdaptiveLaw, precision: Precision) -> None:
        bank, m, p = law.resonators, design.problem.m, design.problem.p
        self.law, self.tones, self.resonators = law, len(bank.start), len(bank.multiples)
        inputs, outputs = np.hstack([law.B, law.W]), np.vstack([law.C / law.scales[:, None], law.K])
        blocks, inputs, outputs, _ = modal(law.A - np.eye(len(law.A)), inputs, outputs, precision.conditions[1])
        self.F = scipy.linalg.block_diag(*blocks)
        self.B, self.W = np.hsplit(inputs, [m])
        self.C, self.K = np.vsplit(outputs, [p])
        self._require_same_loop(design, precision)

        low, high = bank.band
        self.gains = np.stack([bank.gains.real, bank.gains.imag], axis=4).reshape(-1, 2 * m * p)
        self.angles = np.outer(bank.multiples * bank.dt, [low, high - low])
        angle = high * bank.multiples.max() * bank.dt
        terms = next(n for n in range(2, 30) if angle ** (2 * n) / math.factorial(2 * n) < precision.info.eps / 4)
        coefficients = [1 / math.factorial(power) for power in reversed(range(2 * terms))]
        self.series = {"cosine": coefficients[1::2], "sine": coefficients[::2]}

        in_model = sum(map(np.count_nonzero, (self.F, inputs, outputs)))
        in_resonator = 2 * terms + 15 + p * (10 + 4 * m)
        in_sharing = self.resonators**2 * (2 + p) if bank.independent else 0
        self.products = int(in_model + self.resonators * in_resonator + in_sharing)

        what = "the frequency of tone {}" if bank.independent else "the frequency of the lowest sinusoid"
        measured = range(self.tones if bank.measured else 0)
        self.readings = [Reading(f"frequency {i}", f"{what.format(i)}, in rad/s") for i in measured]
        self.band_in_words = f"{spell_frequency(low)} to {spell_frequency(high)}"
        margin = design.facts()["margin"].replace("\n", "; ")
        self.figures = {"margin": f"{margin}, with the frequencies frozen", "steady error": "none, once they are found"}

    def _require_same_loop(self, design: Design, precision: Precision) -> None:
        """Check the margin with the model as the floating type holds it."""
        law, n = self.law, len(self.F)
        F, B, C, K = (each.astype(precision.dtype).astype(float) for each in (self.F, self.B, self.C, self.K))
        rounded = dataclasses.replace(law, A=np.eye(n) + F, B=B, C=law.scales[:, None] * C, K=K, order=n)
        before, after = (LoopMargins(design.problem, each.frozen_at(law.weakest)).disk for each in (law, rounded))
        if after < _MARGIN_KEPT * before:
            remedy = with_flag('save it with precision="double"', "precision")
            raise DesignError(f"with its model rounded, the margin falls from {before:.3g} to {after:.3g}; {remedy}")


_MOST_SAMPLES, _MOST_CORNERS = 2e7, 100_000  # of a table that is compiled in
_WHOLE = 1e-9  # relative: a period is this near to a whole number of samples


class FeedforwardCode:
    """A feedforward and its reference, as the C code holds them.

    Args:
        law: The matrices.
        problem: It has the table.
        streamed: Whether the caller supplies the reference.
        absolute: Whether the reference that the code gives includes the operating point.
    """

    def __init__(self, law: Feedforward, problem: Problem, streamed: bool, absolute: bool) -> None:
        self.law, self.problem, self.streamed = law, problem, streamed
        states = sorted({index for index, _ in problem.tables})
        self.first = problem.R[:, states] @ problem.w0[states] + absolute * problem.operating_y
        self.products = int(law.G.size + sum(map(np.count_nonzero, (law.A, law.B, law.C, law.Pi, law.K, law.U, law.V))))
        if not streamed:
            self.corners, self.values, self.again = _corners(problem, law.dt)

    def references(self, steps: int) -> Array:
        """The samples of the reference that the first steps read, less its first value."""
        times = self.law.dt * np.arange(steps + self.law.preview)
        return self.problem.table_values(times) @ self.problem.R.T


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

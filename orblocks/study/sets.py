"""A comparison over a set of plants: which of its plants get rows, and what is said of the worst ones."""

import contextlib
import math
from collections.abc import Mapping

from orblocks.analysis.worst_case import FIGURES, WorstCases, weakest_form
from orblocks.errors import DesignError, ModelError
from orblocks.laws.conversion import as_controller
from orblocks.laws.law import Law
from orblocks.problem.plant_set import PlantSet
from orblocks.study.metrics import COLUMNS, Row

_SEARCHED = ("margin", "peak_sensitivity", "noise_gain", "settling_time", "overshoot")


class SetStudy:
    """The plants on which a comparison runs its designs.

    Args:
        plants: The set.
        designs: By name, anything that `compare` takes.

    Attributes:
        plants: By name, the members of the set, and the plants of a box on which some linear design is worst.
    """

    def __init__(self, plants: PlantSet, designs: Mapping[str, object]) -> None:
        self._set, self.plants, self._unsearched = plants, dict(plants.members), []
        for name, design in designs.items() if plants.ranges else ():
            self._unsearched.append(name)
            with contextlib.suppress(DesignError, ModelError):  # a block of the user's own may have no matrices
                law = getattr(design, "control_law", design)
                law = law if isinstance(law, Law) else as_controller(design)
                form = weakest_form(law.frozen_forms(), plants.members.values())
                self._add_worst(WorstCases(plants, form), _SEARCHED if law.time_invariant else ("margin",))
                self._unsearched.remove(name)

    def _add_worst(self, worst: WorstCases, figures: tuple[str, ...] = _SEARCHED) -> None:
        for figure in figures if worst["margin"].value else ("margin",):
            if worst[figure].problem not in self.plants.values():
                self.plants[worst[figure].where] = worst[figure].problem

    def remarks(self, rows: list[Row]) -> list[str]:
        """A line for each design, and one on how far its worst cases can be trusted."""
        lines = []
        for design, figures in worst_rows(rows).items():
            failing = [row["plant"] for row in rows if row["design"] == design and not row["stable"]]
            words = [f"{COLUMNS[key]} {value:.3g} at {plant}" for key, (value, plant) in figures.items()]
            verdict = f"not stable at {'; '.join(failing)}" if failing else "; ".join(words)
            lines.append(f"{design}, at its worst: {verdict}")
        if not self._set.ranges:
            return lines
        method = (
            f"the worst plants with {self._set.describe()} were searched for without the limits, and are not proved"
        )
        return [*lines, method + (f"; none was sought for {', '.join(self._unsearched)}" if self._unsearched else "")]


def worst_rows(rows: list[Row]) -> dict[str, dict[str, tuple[float, str]]]:
    """For each design and figure, the worst value and its plant. A plant that is not stable is the worst of all."""
    worst: dict[str, dict[str, tuple[float, str]]] = {}
    for row in rows:
        own = worst.setdefault(row["design"], {})
        for key in _SEARCHED:
            sign, value = FIGURES[key][1], row[key]
            if not row["stable"]:
                value = 0.0 if key == "margin" else math.inf
            elif key == "settling_time" and math.isnan(value):
                value = math.inf
            if not math.isnan(value) and (key not in own or sign * value > sign * own[key][0]):
                own[key] = value, row["plant"]
    return worst

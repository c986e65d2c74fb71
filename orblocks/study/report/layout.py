"""Which cases of a comparison share a column of a figure, and how their lines are told apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from orblocks.hints import Array
from orblocks.study.case import Case, Cases
from orblocks.study.style import LINE, add_legend, fix_margins, line_style, wrapped

THINNEST, _THICKER = 1.2, 0.65  # points
_TITLE_LETTERS_AN_INCH = 10
_MOST_REMARKS = 4  # under the title of a set's column
_NOMINAL, _OTHERS, _WORST = "nominal plant", "other plants", "worst plant"


@dataclass(frozen=True)
class Layout:
    """A column for each plant and a line for each design; or, `by_design`, the other way round.

    Attributes:
        columns: By the title of each column, its cases by the name of their line.
    """

    columns: dict[str, dict[str, Case]]
    by_design: bool

    @classmethod
    def of(cls, cases: Cases, by_design: bool) -> "Layout":
        """Arrange the cases of a study."""
        columns: dict[str, dict[str, Case]] = {}
        for (design, plant), case in cases.items():
            column, line = (design, plant) if by_design else (plant, design)
            columns.setdefault(column, {})[line] = case
        return cls(columns, by_design)

    def worst(self, column: str) -> str:
        """The plant on which a design is not stable, or else has its least margin, or else settles last."""

        def badness(plant: str) -> tuple[float, ...]:
            row = self.columns[column][plant].row
            return not row["stable"], *np.nan_to_num([-row["margin"], row["settling_time"]], nan=-np.inf)

        return max(self.columns[column], key=badness)

    def line(self, column: str, name: str) -> tuple[str, dict[str, Any]]:
        """The entry of the legend for a line, and its style."""
        names = list(self.columns[column])
        if not self.by_design:  # later lines are thinner, so that equal ones all show
            widths = np.linspace(THINNEST + _THICKER * min(len(names) - 1, 3), THINNEST, len(names))
            return name, line_style(names.index(name)) | {"linewidth": widths[names.index(name)]}
        if name == self.worst(column):
            return _WORST, line_style(1) | {"linestyle": "-", "linewidth": 2.0, "zorder": 2.2}
        if name == names[0]:
            return _NOMINAL, line_style(0) | {"zorder": 2.1}
        return _OTHERS, {"color": "0.6", "linestyle": "-", "linewidth": 0.9}

    def finish(
        self,
        figure: Figure,
        axes: Array,
        xlabel: str,
        handles: Mapping[str, Artist],
        remarks: Sequence[Mapping[str, str]],
    ) -> None:
        """Add the titles, the label of the x axes and the legend. `remarks` are each column's, by the line's name."""
        letters, most = int(_TITLE_LETTERS_AN_INCH * (figure.get_figwidth() - 1) / len(self.columns)), 0
        for panel, title, own in zip(axes.T, self.columns, remarks, strict=True):
            said = [f"{wrapped(name, letters - len(remark) - 2, 1)}: {remark}" for name, remark in own.items()]
            if self.by_design:
                said = [wrapped(f"worst: {self.worst(title)}", letters, 2), *said[:_MOST_REMARKS]]
            panel[0].set_title("\n".join([wrapped(title, letters), *said]))
            panel[-1].set_xlabel(xlabel, parse_math=False)
            most = max(most, panel[0].get_title().count("\n") + 1)
        figure.set_figheight(figure.get_figheight() + LINE * (most - 1))
        first = (_NOMINAL, _OTHERS, _WORST) if self.by_design else next(iter(self.columns.values()))
        legend = add_legend(figure, {name: handles[name] for name in (*first, *handles) if name in handles})
        fix_margins(figure, axes, legend, most)

"""Which design of a comparison to take, and why."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from orblocks.study.case import Case

_FRAGILE, _ROBUST = 0.1, 0.5  # disk margins: a gain error of 10 % may be too much; the usual aim
_REMAINS = 1e-3  # of the peak: a steady error that is more than a ripple, unless it is noise
_DISQUALIFYING = 4  # the first criteria: stability, settling (two of them), and a margin that is not fragile
_SHAKY = {"unstable": "is unstable", "unsettled": "is not seen to settle", "failed": "cannot be run"}

RULE = (
    "Designs are ranked on their worst plant: by stability, then settling, a disk margin of 0.1, no steady error, "
    "a margin of 0.5, the settling time, and the input energy."
)


@dataclass(frozen=True)
class _Record:
    """One design over all plants."""

    cases: dict[str, Case]

    def worst(self, key: str, pick: Callable[..., float] = max) -> float:
        values = [case.row[key] for case in self.cases.values() if case.row["stable"]]
        return pick((value for value in values if not np.isnan(value)), default=np.nan)

    def where(self, fault: Callable[[dict[str, float]], bool]) -> list[str]:
        return [plant for plant, case in self.cases.items() if fault(case.row)]

    @property
    def unmeasured(self) -> list[str]:
        """What it reads besides the sensors and the reference."""
        inputs = (name for case in self.cases.values() if case.controller for name in case.controller.inputs)
        return sorted({"x", "w"}.intersection(inputs), reverse=True)

    def faults(self) -> list[tuple[float, str]]:
        """(how bad, in words) for each criterion, the weightiest first. Two digits decide."""
        shaky = self.where(lambda row: not row["stable"])
        restless = self.where(lambda row: bool(row["stable"] and np.isnan(row["settling_time"])))
        off = self.where(lambda row: row["steady_error"] > _REMAINS * row["peak_error"] and row["error_gain"] != 0)
        margin, steady = self.worst("margin", min), self.worst("steady_error")
        settling, energy = self.worst("settling_time"), self.worst("input_energy")
        weak = "has no known margin" if np.isnan(margin) else f"has a disk margin of only {margin:.3g}"
        marked = {words: [p for p in shaky if self.cases[p].row["status"] == key] for key, words in _SHAKY.items()}
        verdicts = ", and ".join(f"{words} on {', '.join(plants)}" for words, plants in marked.items() if plants)
        error = f"a steady error of up to {steady:.3g}" if steady != np.inf else "an error that grows without bound"
        found = [
            (len(shaky), verdicts),
            (len(restless), f"never settles on {', '.join(restless)}, with {error}"),
            (steady if restless else 0, f"never settles either, with {error}"),
            (margin < _FRAGILE, weak),
            (len(off), f"keeps {error}, on {', '.join(off)}"),
            (not margin >= _ROBUST, weak),
            (settling, f"takes up to {settling:.3g} to settle"),
            (energy, f"needs an input energy of up to {energy:.3g}"),
        ]
        return [(np.inf if np.isnan(size) else float(f"{size:.2g}"), words) for size, words in found]

    def rank(self) -> list[float]:
        return [size for size, _ in self.faults()]


def advise(cases: Mapping[tuple[str, str], Case]) -> tuple[str, list[str]]:
    """(the advice, a sentence on each of the other designs and on what to beware of)."""
    records: dict[str, _Record] = {}
    for (design, plant), case in cases.items():
        records.setdefault(design, _Record({})).cases[plant] = case
    name, *others = sorted(records, key=lambda design: records[design].rank())
    best = records[name]
    if best.rank()[0]:
        faults = [f"“{design}” {record.faults()[0][1]}." for design, record in records.items()]
        return "Take none of these: no design is known to be stable on every plant.", faults
    reasons = []
    for other in others:
        pairs = zip(records[other].faults(), best.rank(), strict=True)
        reasons.append(f"“{other}” {next((words for (size, words), least in pairs if size > least), 'does as well')}.")
    if best.worst("margin", min) < _ROBUST:
        reasons.append(f"The margin of “{name}” is under {_ROBUST}, the usual aim; design_regulator designs for one.")
    if "w" in best.unmeasured and len(best.cases) == 1:
        reasons.append(f"The feedforward of “{name}” relies on the model, and no other plant was tried.")
    if best.unmeasured:
        usable = (other for other in others if not any(records[other].rank()[:_DISQUALIFYING]))
        plain = next((other for other in usable if not records[other].unmeasured), "")
        instead = f" With the sensors alone, take “{plain}”." if plain else ""
        reasons.append(f"“{name}” reads all of {' and '.join(best.unmeasured)}, which must then be measured.{instead}")
    if best.rank()[1]:
        return f"No design settles on every plant; “{name}” comes nearest. {_merits(best)}", reasons
    if best.rank()[3]:
        return f"No design that settles has a safe margin; “{name}” comes nearest. {_merits(best)}", reasons
    return f"Take “{name}”. {_merits(best)}", reasons


def _merits(record: _Record) -> str:
    count, margin, steady = len(record.cases), record.worst("margin", min), record.worst("steady_error")
    merits = ["is stable" if count == 1 else "is stable on every plant"]
    if not record.rank()[1]:
        merits.append(f"settles within {record.worst('settling_time'):.3g}")
    if not record.rank()[1] and not np.isnan(steady):
        merits.append(f"leaves a steady error of at most {steady:.3g}" if steady else "leaves no steady error")
    if not np.isnan(margin):
        merits.append(f"has a disk margin of {'at least ' * (count > 1)}{margin:.3g}")
    but = f", but {record.faults()[1][1]}" if record.rank()[1] else ""
    return f"It {' and '.join(filter(None, [', '.join(merits[:-1]), merits[-1]]))}{but}."

"""Between a file's variables and a Problem, in both directions.

A file often holds a plant alone, and the caller says what to track. `Model` is what was read, before that is settled.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from orblocks.arrays import as_matrix, as_optional, as_square, as_vector
from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Stored
from orblocks.files.keys import EXOSYSTEM, SIGNALS
from orblocks.files.variables import naming
from orblocks.problem import Problem
from orblocks.problem.arguments import Arguments
from orblocks.problem.limits import between
from orblocks.signals.signal import SignalsLike


@dataclass(frozen=True)
class Model:
    """A file's variables, under the names of Problem's arguments or of the file's keys."""

    source: str
    variables: Arguments
    parameters: Mapping[str, float] = field(default_factory=dict)
    """The numbers that can be set, with the values that they had in this reading."""
    notes: tuple[str, ...] = ()
    """What the user should know of how the file was read."""
    holds: str = ""
    """What a workspace holds and how to choose, for the errors that another choice may cure."""
    faults: Mapping[str, str] = field(default_factory=dict)
    """Why S, reference or disturbance could not be read. That matters only if the caller gives no other."""

    @property
    def has_signals(self) -> bool:
        """Whether the file itself says what to track or reject."""
        return bool({"S", *SIGNALS} & {*self.variables, *self.faults})

    def problem(self) -> Problem:
        """The problem with the file's own signals."""
        if {*SIGNALS} & {*self.variables, *self.faults}:
            return self.tracking(None, None)
        with naming(self.source):
            if not self.has_signals:
                raise ModelError(
                    "S is missing: the file holds a plant, but no signals to track or reject; add a reference or S, or "
                    "give --step, --ramp, --sine or --disturbance (in Python: reference= or disturbance=)"
                )
        with naming(self.source, self.holds):
            if "S" in self.faults:
                raise ModelError(self.faults["S"])
            return problem_from(self.variables)

    def plant(self) -> Problem:
        """The problem without any signals. It has the delay's states."""
        with naming(self.source, self.holds):
            kept = {name: value for name, value in self.variables.items() if name not in EXOSYSTEM}
            return problem_from(kept | {"S": np.zeros((0, 0))})

    def disturbances(self) -> int:
        """How many signals `tracking` takes as its disturbance."""
        B = self.plant().stated()["B"]
        with naming(self.source, self.holds):
            return int(as_matrix("Bd", self.variables.get("Bd", B), rows=len(B)).shape[1])

    def tracking(self, reference: SignalsLike | None, disturbance: SignalsLike | None) -> Problem:
        """The problem with these signals. For one that is None, the file's key of that name serves, if it has one."""
        signals = {"reference": reference, "disturbance": disturbance}
        for name in SIGNALS:
            if signals[name] is None:
                if name in self.faults:
                    raise ModelError(f"{self.source}: {self.faults[name]}")
                signals[name] = self.variables.get(name)
        more = self.plant().stated()
        A, B, C, D, _ = (more.pop(name, None) for name in "ABCDS")
        Bd = None if signals["disturbance"] is None else self.variables.get("Bd")
        with naming(self.source) if reference is None and disturbance is None else contextlib.nullcontext():
            return Problem.tracking(
                (A, B, C, 0 if D is None else D), signals["reference"], signals["disturbance"], Bd, **more
            )


def problem_variables(problem: Problem) -> dict[str, Stored]:
    """What a file holds of a problem: what was stated, so the plant without the states of its delay."""
    variables = problem.stated()
    if limits := variables.pop("limits", None):
        variables |= {"lower_limits": limits.lower, "upper_limits": limits.upper}
    if changes := variables.pop("changes", None):
        variables |= {"change_times": np.array([t for t, _ in changes]), "changes": np.array([w for _, w in changes])}
    return variables


def problem_from(variables: Mapping[str, object]) -> Problem:
    """The inverse of `problem_variables`."""
    arguments: Arguments = {name: value for name, value in variables.items() if name not in ("Bd", *SIGNALS)}
    if arguments.keys() & {"lower_limits", "upper_limits"}:
        if "limits" in arguments:
            raise ModelError("it has both limits and lower or upper limits; keep one form")
        arguments["limits"] = between(arguments.pop("lower_limits", None), arguments.pop("upper_limits", None))
    if "change_times" in arguments or isinstance(arguments.get("changes"), np.ndarray):
        times = as_vector("change_times", arguments.pop("change_times", None))
        jumps = as_matrix("changes", arguments.get("changes"), len(times), len(np.atleast_1d(arguments["S"])))
        arguments["changes"] = list(zip(times, jumps, strict=True))
    return Problem(**arguments)


def with_outputs(variables: Arguments, outputs: Sequence[int] | None) -> Arguments:
    """Return the variables with only some outputs regulated.

    Args:
        variables: Those of a `Model`.
        outputs: The rows of C, from 0; without a C, the states. None takes all rows.
    """
    if outputs is None:
        if "C" not in variables:
            raise ModelError("C is missing; add it, or pick states to regulate with --outputs (in Python: outputs=)")
        return variables
    n = len(as_square("A", variables["A"]))
    chosen = dict(variables)
    if "C" not in chosen:
        chosen["C"] = np.eye(n)
        if "state_names" in chosen:
            chosen["output_names"] = chosen["state_names"]
    C = as_matrix("C", chosen["C"], columns=n)
    rows = list(outputs) if np.iterable(outputs) else [outputs]
    valid = all(isinstance(row, int | np.integer) and 0 <= row < len(C) for row in rows)
    if not rows or not valid or len(set(rows)) < len(rows):
        raise ModelError(f"outputs must pick distinct rows out of the {len(C)} that there are")
    chosen["C"] = C[rows]
    m = as_matrix("B", chosen["B"], rows=n).shape[1]
    if "D" in chosen:
        chosen["D"] = as_optional("D", chosen["D"], len(C), m)[rows]
    if np.size(chosen.get("delay", 0)) == len(C) * m > 1:
        chosen["delay"] = as_matrix("delay", chosen["delay"], len(C), m)[rows]
    for name in chosen.keys() & {"Q", "R"} if "S" in chosen else ():
        with contextlib.suppress(ModelError):  # Problem reports a Q that does not fit, unless signals replace it
            chosen[name] = as_optional(name, chosen[name], len(C), len(as_square("S", chosen["S"])))[rows]
    for name in ("output_names", "reference"):
        if isinstance(chosen.get(name), list | tuple) and len(chosen[name]) == len(C):
            chosen[name] = [chosen[name][i] for i in rows]
    return chosen

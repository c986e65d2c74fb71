"""Between a file's variables and a Problem, in both directions.

A file often holds a plant alone, and the caller says what to track. `Model` is what was read, before that is settled.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from orblocks.arrays import as_matrix, as_vector
from orblocks.errors import ModelError
from orblocks.files.formats.nodes import Stored
from orblocks.files.keys import EXOSYSTEM, SIGNAL_KEYS
from orblocks.files.variables import naming
from orblocks.hints import Array
from orblocks.problem import Problem
from orblocks.problem.arguments import Arguments
from orblocks.problem.limits import between
from orblocks.signals.signal import SignalsLike
from orblocks.signals.tables import Table, checked_samples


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
    error_rows: tuple[int, ...] = ()
    """Where Cm holds all of the file's outputs: the rows of y that are the error e, and so depend on the reference."""

    @property
    def has_signals(self) -> bool:
        """Whether the file itself says what to track or reject."""
        return bool({"S", *SIGNAL_KEYS} & {*self.variables, *self.faults})

    def problem(self) -> Problem:
        """The problem with the file's own signals."""
        if {*SIGNAL_KEYS} & {*self.variables, *self.faults}:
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
        for name in SIGNAL_KEYS:
            if signals[name] is None:
                if name in self.faults:
                    raise ModelError(f"{self.source}: {self.faults[name]}")
                signals[name] = self.variables.get(name)
        more = self.plant().stated()
        A, B, C, D, _ = (more.pop(name, None) for name in "ABCDS")
        Bd = None if signals["disturbance"] is None else self.variables.get("Bd")
        with naming(self.source) if reference is None and disturbance is None else contextlib.nullcontext():
            problem = Problem.tracking(
                (A, B, C, 0 if D is None else D), signals["reference"], signals["disturbance"], Bd, **more
            )
        if not self.error_rows:
            return problem
        Qm = problem.Qm.copy()
        Qm[list(self.error_rows)] = problem.Q
        return problem.replace(Qm=Qm)


def problem_variables(problem: Problem) -> dict[str, Stored]:
    """What a file holds of a problem: what was stated, so the plant without the states of its delay."""
    variables = problem.stated()
    if dt := variables.pop("dt", None):
        variables["Ts"] = dt
    for name in ("limits", "rate_limits"):
        if limits := variables.pop(name, None):
            variables |= {f"lower_{name}": limits.lower, f"upper_{name}": limits.upper}
    if changes := variables.pop("changes", None):
        variables |= {"change_times": np.array([t for t, _ in changes]), "changes": np.array([w for _, w in changes])}
    if tables := variables.pop("tables", None):  # a row for each sample: the table, its state, periodic, time, value
        columns = (
            np.broadcast_arrays(number, index, table.periodic, table.times, table.values)
            for number, (index, table) in enumerate(tables)
        )
        variables["tables"] = np.hstack([np.array(each, dtype=float) for each in columns]).T
    return variables


def problem_from(variables: Mapping[str, object]) -> Problem:
    """The inverse of `problem_variables`."""
    arguments: Arguments = {name: value for name, value in variables.items() if name not in ("Bd", *SIGNAL_KEYS)}
    if "Ts" in arguments:
        arguments["dt"] = arguments.pop("Ts")
    for name in ("limits", "rate_limits"):
        if arguments.keys() & {f"lower_{name}", f"upper_{name}"}:
            if name in arguments:
                raise ModelError(f"it has both {name} and lower or upper {name}; keep one form")
            arguments[name] = between(arguments.pop(f"lower_{name}", None), arguments.pop(f"upper_{name}", None))
    if "change_times" in arguments or isinstance(arguments.get("changes"), np.ndarray):
        times = as_vector("change_times", arguments.pop("change_times", None))
        jumps = as_matrix("changes", arguments.get("changes"), len(times), len(np.atleast_1d(arguments["S"])))
        arguments["changes"] = list(zip(times, jumps, strict=True))
    if isinstance(arguments.get("tables"), np.ndarray):
        rows = as_matrix("tables", arguments["tables"], columns=5)
        arguments["tables"] = [_table(rows[rows[:, 0] == number]) for number in np.unique(rows[:, 0])]
    return Problem(**arguments)


def _table(rows: Array) -> tuple[int, Table]:
    times, values = checked_samples(rows[:, 3], rows[:, 4])
    if values[0] or np.ptp(rows[:, 1:3], axis=0).any() or rows[0, 1] % 1:
        raise ModelError("tables is not as save wrote it; state the signal as reference = table(times, values)")
    return int(rows[0, 1]), Table(times, values, bool(rows[0, 2]))

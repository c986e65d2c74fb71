"""Online allocation, against general solvers."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linprog

from benchmarks.timing import Line, timed
from orblocks.hints import Array
from orblocks.linalg.active_set import ActiveSetAllocator

_GOAL = 0.2e-3  # seconds for a solve with seven inputs
_COMMANDS, _CHECKED = 2000, 100


def online_allocation() -> Iterator[Line]:
    """The peer only finds whether the effect can be met, which is the lesser half of the work."""
    rng = np.random.default_rng(0)
    B, limits = rng.normal(size=(3, 7)), np.ones(7)
    sequences = {
        "a smooth command": 2 * np.sin(np.outer(np.linspace(0, 20, _COMMANDS), rng.normal(size=7))),
        "unrelated commands": 1.5 * rng.normal(size=(_COMMANDS, 7)),
    }
    for name, commands in sequences.items():

        def ours(commands: Array = commands) -> Array:
            nearest = ActiveSetAllocator(B, -limits, limits)  # anew, so that its factorisations are timed too
            return np.array([nearest(c) for c in commands])

        def theirs(commands: Array = commands[:: _COMMANDS // _CHECKED]) -> list[bool]:
            return [linprog(np.zeros(7), A_eq=B, b_eq=B @ c, bounds=(-1, 1)).success for c in commands]

        (own, inputs), (peer, feasible) = timed(ours, 1.0), timed(theirs, 1.0)
        own, peer = own / _COMMANDS, peer / _CHECKED
        missed = np.abs((inputs - commands) @ B.T).max(axis=1)[:: _COMMANDS // _CHECKED]
        agreed = int(((missed < 1e-9) == feasible).sum())
        yield Line(
            f"online allocation of 7 inputs, {name}",
            "`linprog`",
            f"{peer / own:.0f} times faster ({own * 1e3:.2g} ms against {peer * 1e3:.2g} ms)",
            f"same verdict on {agreed} of {_CHECKED}; effect met to {missed[feasible].max():.0e}",
            f"{_GOAL * 1e3:g} ms",
            own < _GOAL,
        )

"""All that the two files say."""

from dataclasses import dataclass

import numpy as np

from orblocks.design.pieces import Pieces
from orblocks.design.reallocated import ReallocatedDesign
from orblocks.design.result import Design
from orblocks.errors import DesignError, counted
from orblocks.files.c.law import Law
from orblocks.files.c.rounding import Precision, rounded
from orblocks.laws.linear import Controller

_MOST_TICKS = 2**32 - 1  # in a period: what an unsigned long is sure to hold


@dataclass(frozen=True, eq=False)
class Program:
    """A design that C can run as it was verified."""

    design: Design
    controller: Controller
    dt: float
    law: Law
    findings: dict[str, str]
    """Of the loop with the rounded coefficients."""
    ends: tuple[int, ...]
    """The tick of the period at which each piece of a schedule ends; empty where there is no schedule."""
    precision: Precision
    prefix: str

    @classmethod
    def of(cls, design: Design, precision: Precision, prefix: str) -> "Program":
        """Refuses a design of which the code would leave something out."""
        if isinstance(design, ReallocatedDesign):
            raise DesignError(
                "the C code has no online allocator, and without it this is another regulator; save the design that "
                "reallocated() was called on, which clips each input by itself"
            )
        controller = design.controller
        law = design.state_law()
        if controller is None and ((law and law.varying) or design._feedback().inputs[0] != "x"):
            raise DesignError(
                "this law varies with time, and not by a schedule on x and w, so it cannot run on a clock; "
                'design it with freedom="optimal", or as an allocation of one piece, and save design.sampled(dt)'
            )
        if controller is None or controller.dt is None:
            raise DesignError(
                "C code runs on a clock, and this design is continuous; save design.sampled(dt, latency), or design "
                "for the clock with design_regulator(problem, dt=) (on the command line: --dt)"
            )
        D, ends = controller.D[None], np.zeros(0)
        if (pieces := Pieces.of(design)) is not None:
            if changes := len(design.problem.changes):
                raise DesignError(
                    f"the schedule is planned again at {counted(changes, 'change')} of the signals, and the C code "
                    "holds one plan; allocate with pieces=1, which suits any signal, or for a problem without changes"
                )
            D = np.array([np.hstack([-pieces.K, L]) for L in pieces.Ls])
            ends = np.round(np.append(pieces.times[1:], pieces.period) / controller.dt)
            if ends[-1] > _MOST_TICKS:
                raise DesignError(f"the schedule's period is {ends[-1]:.3g} ticks, too many to count; take a longer dt")
        found = rounded(design, controller, D, precision)
        return cls(
            design, controller, controller.dt, found.law, found.findings, tuple(map(int, ends)), precision, prefix
        )

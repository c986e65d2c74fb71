"""What the header and the source file are made from, and which designs C code cannot hold."""

from dataclasses import dataclass

import numpy as np

from orblocks.design.result import Design, ReallocatedDesign
from orblocks.errors import DesignError, counted
from orblocks.files.c.modal_form import ModalForm
from orblocks.files.c.rounding import Precision, rounded_form
from orblocks.laws.linear import Controller
from orblocks.remedies import call

_LARGEST_UNSIGNED_LONG = 2**32 - 1  # that every C compiler holds


@dataclass(frozen=True, eq=False)
class Program:
    """A design that C can run as it was verified.

    Args:
        design: The design.
        controller: Its discrete-time controller, whose sample time is `dt`.
        form: The same controller as the code computes it, with its coefficients rounded.
        figures: The margin and the like, of the loop with those coefficients.
        ends: The sample of the period at which each piece of a schedule ends. Without a schedule it is empty.
        precision: The floating type.
        prefix: What every name in the code begins with.
    """

    design: Design
    controller: Controller
    dt: float
    form: ModalForm
    figures: dict[str, str]
    ends: tuple[int, ...]
    precision: Precision
    prefix: str

    @classmethod
    def of(cls, design: Design, precision: Precision, prefix: str) -> "Program":
        """Make the program. A design of which the code would leave something out is refused."""
        if isinstance(design, ReallocatedDesign):
            raise DesignError(
                "the C code has no online allocator, and without it this is another regulator; save the design that "
                "reallocated() was called on, which clips each input by itself"
            )
        controller, law = design.controller, design.control_law
        if not law.time_invariant and (law.gain_table() is None or law.inputs[0] != "x"):
            raise DesignError(
                "this law varies with time, and not by a schedule on x and w, so it cannot be sampled; "
                'design it with freedom="optimal", or as an allocation of one piece, and save design.sampled(dt)'
            )
        if controller is None or controller.dt is None:
            raise DesignError(
                "C code needs a sample time, and this design is continuous; save design.sampled(dt, latency), or "
                f"design for the sampled loop with {call('design_regulator', dt='')}"
            )
        D, ends = controller.D[None], np.zeros(0)
        pieces = law.gain_table()
        if pieces is not None:
            if changes := len(design.problem.changes):
                raise DesignError(
                    f"the schedule is planned again at {counted(changes, 'change')} of the signals, and the C code "
                    "holds one plan; allocate with pieces=1, which suits any signal, or for a problem without changes"
                )
            D = np.array([np.hstack([-pieces.K, L]) for L in pieces.Ls])
            ends = np.round(np.append(pieces.times[1:], pieces.period) / controller.dt)
            if ends[-1] > _LARGEST_UNSIGNED_LONG:
                raise DesignError(f"the schedule's period is {ends[-1]:.3g} samples, too many to count; raise dt")
        form, verdict = rounded_form(design, controller, D, precision)
        return cls(design, controller, controller.dt, form, verdict.figures, tuple(map(int, ends)), precision, prefix)

"""The methods that need nothing but a problem, by their names on the command line."""

from collections.abc import Callable

from orblocks.design.adaptive.design import design_adaptive_regulator
from orblocks.design.allocation.design import design_allocation
from orblocks.design.classical.feedforward import design_feedforward
from orblocks.design.classical.low_gain import design_low_gain_regulator
from orblocks.design.classical.observer import design_observer_regulator
from orblocks.design.classical.robust import design_robust_regulator
from orblocks.design.decoupling.design import design_decoupling
from orblocks.design.h2.regulator import design_h2_regulator
from orblocks.design.result import Design
from orblocks.design.tuning.pid import design_pid
from orblocks.design.tuning.regulator import design_regulator

METHODS: dict[str, Callable[..., Design]] = {
    "auto": design_regulator,
    "feedforward": design_feedforward,
    "observer": design_observer_regulator,
    "robust": design_robust_regulator,
    "low-gain": design_low_gain_regulator,
    "allocation": design_allocation,
    "decoupling": design_decoupling,
    "h2": design_h2_regulator,
    "pid": design_pid,
}

WITH_A_BAND: dict[str, Callable[..., Design]] = {"adaptive": design_adaptive_regulator}
"""The methods that also need a band of frequencies."""

FOR_A_SET = ("auto", "pid", "adaptive")
"""The methods that take a set of plants. The others design for its nominal one."""

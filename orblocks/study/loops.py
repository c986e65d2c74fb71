"""The linear loop and the input limits of a case.

`closed_loop` builds the loop of the plant and the design, so that loop is known. A user's own diagram may hold
anything besides its controller. It is taken for that controller's loop only if it has the loop's poles.
"""

import contextlib
from dataclasses import replace

import numpy as np
from bdsim.blocks.functions import Clip

from orblocks.analysis.interconnection import close
from orblocks.design.result import Design
from orblocks.errors import DesignError, ModelError
from orblocks.hints import Array, Diagram
from orblocks.laws.conversion import as_controller
from orblocks.laws.law import Controller, Law
from orblocks.lti.statespace import StateSpace
from orblocks.problem import Problem
from orblocks.problem.limits import Limits, as_limits, between
from orblocks.simulation.ports import named_ports
from orblocks.simulation.wiring import is_linear_system
from orblocks.study.scenario import Scenario

_ALIKE = 1e-6  # the relative difference within which two sets of poles, or two inputs, are the same
_ROUGHLY_ALIKE = 0.05  # more than rounding moves the poles of any usable loop


def input_limits(bd: Diagram, u: Array, problem: Problem | None) -> Limits | None:
    """Those of the CLIP that feeds the plant, or else the problem's if the logged input keeps to them."""
    source = named_ports(bd).get("plant.u", (None, 0))[0]
    if isinstance(source, Clip):
        with contextlib.suppress(ModelError):
            return as_limits(between(source.min, source.max), u.shape[1])
    limits = problem.limits if problem else None
    if limits is None or len(limits.lower) != u.shape[1]:
        return None
    return limits if np.allclose(np.clip(u, limits.lower, limits.upper), u, rtol=_ALIKE, atol=0) else None


def linear_controller(scenario: Scenario, bd: Diagram, poles: Array | None) -> Controller | None:
    """The time-invariant controller whose loop on the scenario's problem the diagram is; or None.

    Args:
        scenario: What was run.
        bd: Its diagram.
        poles: Those of the diagram without its limits, where they are known.
    """
    design, problem, standard = scenario.design, scenario.problem, scenario.setup.standard_wiring
    if problem is None:
        return None
    with contextlib.suppress(ModelError, DesignError, np.linalg.LinAlgError):
        if isinstance(design, Design):
            law = design.state_law()
            if law is not None and law.varying is not None:
                return None
            controller = design.control_law.frozen()
            if standard and (not design.control_law.caveat or poles is None):  # a stuck actuator may change the loop
                return controller
            tolerance = _ROUGHLY_ALIKE if standard else _ALIKE
        else:
            own = design if isinstance(design, Law) and standard else bd.blocknames.get("controller", design)
            controller, tolerance = as_controller(own), _ALIKE
            if standard and (isinstance(design, Law) or is_linear_system(design)):
                return controller
        forms = [controller]
        limited = controller.limited
        if limited is not None:  # wired by parts, the anti-windup's states count among the poles
            forms.append(replace(controller, A=limited.A, B=limited.B, C=limited.C, D=limited.D))
        if poles is not None and any(_has_poles(close(problem, form), poles, tolerance) for form in forms):
            return controller
    return None


def _has_poles(loop: StateSpace, found: Array, tolerance: float) -> bool:
    """Whether the loop has the poles that were `found`.

    The test compares sums of 1 / (s - pole), the logarithmic derivative of the characteristic polynomial, at points
    away from the poles. Rounding splits a repeated pole widely, but hardly moves that sum.
    """
    own, dt = loop.poles(), loop.dt
    if dt is None:
        points = np.abs(own) + _ALIKE * np.abs(own).max(initial=1e-300)
        sums = [(points[:, None] / (points[:, None] * (2 + 1j) - each)).sum(axis=1) for each in (own, found)]
    else:  # in z, where poles at 0 may have been left out
        own, found = np.exp(own * dt), np.exp(found * dt)
        points = np.append(np.abs(own - 1), 1.0) + _ALIKE**2
        sums = [(points[:, None] * each / (1 + points[:, None] * (2 + 1j) - each)).sum(axis=1) for each in (own, found)]
    return np.allclose(sums[0], sums[1], rtol=0, atol=tolerance)

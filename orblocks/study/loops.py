"""What a case's diagram is made of: its plant's linear model, its controller and its limits."""

import contextlib
from dataclasses import replace

import numpy as np
from bdsim.blocks.functions import Clip

from orblocks.analysis.closed_loop import Loop, as_rates, close
from orblocks.design.result import Design
from orblocks.errors import DesignError, ModelError
from orblocks.hints import Array, Diagram
from orblocks.laws.linear import Controller, as_controller
from orblocks.problem import Problem
from orblocks.problem.limits import Limits, as_limits, between
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.problem.nonlinear_problem import NonlinearProblem
from orblocks.simulation.ports import named_ports

_ALIKE = 1e-6
_ROUGHLY = 0.05  # more than rounding moves the poles of any usable loop


def linear_problem(plant: object, signals: Problem | None) -> Problem | None:
    """A Problem itself; or a nonlinear plant's linearisation, under the signals of another problem."""
    if isinstance(plant, NonlinearPlant) and signals is not None:
        with contextlib.suppress(ModelError):  # the case's own row will say what does not fit
            return NonlinearProblem(plant, signals).linear
    return plant if isinstance(plant, Problem) else None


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


def linear_controller(
    design: object, bd: Diagram, problem: Problem, poles: Array | None, plain: bool
) -> Controller | None:
    """The time-invariant controller whose loop on the problem the diagram is.

    The diagram must have that loop's poles. A `plain` one, made by `closed_loop` of a design or a system, is that
    loop unless its poles say otherwise, as when an actuator has stuck.
    """
    with contextlib.suppress(ModelError, DesignError, np.linalg.LinAlgError):
        if isinstance(design, Design):
            law = design.state_law()
            if law is not None and law.varying is not None:
                return None
            controller = design._feedback()
            if plain and not design._proviso():  # its block may have idle states, whose poles are not the loop's
                return controller
        else:
            controller = as_controller(bd.blocknames.get("controller", design))
            plain &= isinstance(design, Controller | tuple | list) or hasattr(design, "dt")
        if poles is None:
            return controller if plain else None
        forms = [controller]
        if (own := controller.limited) is not None:  # wired by parts, the anti-windup's states count among the poles
            forms.append(replace(controller, A=own.A, B=own.B, C=own.C, D=own.D))
        if any(_has_poles(close(problem, form), poles, _ROUGHLY if plain else _ALIKE) for form in forms):
            return controller
    return None


def _has_poles(loop: Loop, found: Array, tolerance: float) -> bool:
    """By the logarithmic derivative of the characteristic polynomial, which a split repeated pole does not move."""
    own, dt = as_rates(np.linalg.eigvals(loop.A), loop.dt), loop.dt
    if dt is None:
        points = np.abs(own) + _ALIKE * np.abs(own).max(initial=1e-300)
        sums = [(points[:, None] / (points[:, None] * (2 + 1j) - each)).sum(axis=1) for each in (own, found)]
    else:  # in z, where poles at 0 may have been left out
        own, found = np.exp(own * dt), np.exp(found * dt)
        points = np.append(np.abs(own - 1), 1.0) + _ALIKE**2
        sums = [(points[:, None] * each / (1 + points[:, None] * (2 + 1j) - each)).sum(axis=1) for each in (own, found)]
    return np.allclose(sums[0], sums[1], rtol=0, atol=tolerance)

"""The check that every design passes before it is returned."""

import numpy as np

from orblocks.analysis.controller import Controller
from orblocks.analysis.loop import close
from orblocks.errors import DesignError, spell_modes
from orblocks.hints import Array
from orblocks.linalg.spectrum import persistent_part
from orblocks.linalg.stationary import not_decaying, settle
from orblocks.linalg.threads import threads_for
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.problem import Problem


def verify(problem: Problem, controller: Controller, regulated: Array | None = None) -> Array:
    """The poles of the loop, once it has proved stable and free of steady-state error.

    `regulated` masks the outputs that must vanish: all, by default.
    """
    loop = close(problem, controller)
    V, W = persistent_part(problem.S)
    with threads_for(len(loop.A)):
        poles, Pi = settle(loop.A, loop.B @ V, W @ problem.S @ V)
    if Pi is None:
        raise DesignError(
            f"the closed loop is not stable: rounding leaves a pole at {spell_modes(not_decaying(poles))}. "
            "The gains are too large for this plant; choose slower poles or milder weights"
        )
    b = problem.balanced
    e, u = np.split(loop.C @ Pi + loop.D @ V, [problem.p])
    error = np.abs(e / b.y[:, None])[slice(None) if regulated is None else regulated].max(initial=0)
    terms = (b.size * Pi[: problem.n] / b.x[:, None], b.size * u / b.u[:, None], problem.Q @ V / b.y[:, None])
    size = max(np.abs(term).max(initial=0) for term in (*terms, problem.P / b.x[:, None]))
    if not error <= STEADY_STATE * size:
        raise DesignError(
            f"rounding leaves a relative steady-state error of {error / size:.1e}. "
            "The gains are too large for this plant; choose slower poles or milder weights"
        )
    return poles

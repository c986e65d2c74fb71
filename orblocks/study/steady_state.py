"""The steady-state error of a stable linear diagram, from a Sylvester equation and not from a run."""

from typing import Any

import numpy as np

from orblocks.arrays import Array
from orblocks.blocks.exosystem import Exosystem
from orblocks.linalg.flow import Flow
from orblocks.linalg.spectrum import common_period, persistent_part
from orblocks.linalg.stationary import settle
from orblocks.simulation.linear import LinearDiagram, NotLinear, loop_states
from orblocks.simulation.ports import Port

_SAMPLES_A_CYCLE = 32


def exact_steady_state(bd: Any, error: Port, T: float) -> tuple[float, float] | None:
    """(the largest |e| of the steady state, the 2-norm of the gain from w to it), where the diagram allows.

    The largest is over a period; for signals that have none, over the run or their slowest cycle.
    """
    try:
        diagram = LinearDiagram(bd)
    except NotLinear:
        return None
    if diagram.jumping:
        return None
    z = diagram.z0.copy()
    for step, switch in diagram.switches.items():
        z[switch] = step.T <= T
    system, loop = diagram.system(z), loop_states(bd)
    w = [i for block, at in diagram.slices.items() if type(block) is Exosystem for i in range(at.start, at.stop)]
    sources = np.array([*w, *range(bd.nstates, len(z))])
    A, C = system.A, system.signals[error].matrix
    others = np.setdiff1d(np.arange(len(z)), [*loop, *sources])
    if A[np.ix_(np.array([*loop, *w], dtype=int), others)].any() or A[np.ix_(sources, loop)].any():
        return None  # a timer drives the loop, or the loop drives an exosystem
    V, W = persistent_part(A[np.ix_(sources, sources)])
    S = W @ A[np.ix_(sources, sources)] @ V
    Pi = settle(A[np.ix_(loop, loop)], A[np.ix_(loop, sources)] @ V, S)[1]
    if Pi is None:
        return None
    E = C[:, loop] @ Pi + C[:, sources] @ V
    gain = float(np.linalg.norm((E @ W)[:, : len(w)], 2)) if w else 0.0
    return _largest(E, S, W @ z[sources], T), gain


def _largest(E: Array, S: Array, w0: Array, T: float) -> float:
    values = np.linalg.eigvals(S)
    frequencies = values.imag[values.imag > 1e-4 * np.linalg.norm(S)]
    span, count = T, 65
    if frequencies.size:
        cycle = common_period(frequencies.tolist()) or 2 * np.pi / frequencies.min()
        flow_repeats = np.allclose(Flow(S).transition(cycle) @ w0, w0, rtol=0, atol=1e-9 * np.abs(w0).max())
        span = cycle if flow_repeats else max(T, cycle)
        count = int(np.clip(_SAMPLES_A_CYCLE * span * frequencies.max() / (2 * np.pi), 65, 200_000))
    return Flow(S).peak(w0, span, count, lambda w: np.linalg.norm(w @ E.T, axis=1))

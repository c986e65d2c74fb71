"""The steady-state error of a stable linear diagram, from a Sylvester equation and not from a run."""

from functools import partial
from typing import Any

import numpy as np

from orblocks.blocks.exosystem import Exosystem
from orblocks.hints import Array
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
    if diagram.jumping:
        return _periodic(diagram, z, error, loop, sources)
    V, W = persistent_part(A[np.ix_(sources, sources)])
    S = W @ A[np.ix_(sources, sources)] @ V
    Pi = settle(A[np.ix_(loop, loop)], A[np.ix_(loop, sources)] @ V, S)[1]
    if Pi is None:
        return None
    E = C[:, loop] @ Pi + C[:, sources] @ V
    gain = float(np.linalg.norm((E @ W)[:, : len(w)], 2)) if w else 0.0
    return _largest(E, S, W @ z[sources], T), gain


def _periodic(diagram: LinearDiagram, z: Array, error: Port, loop: Array, sources: Array) -> tuple[float, float] | None:
    """Under one allocator's schedule, the motion that repeats with it. It has no single gain from w."""
    allocator = diagram.jumping[0]
    if len(diagram.jumping) > 1 or allocator.period is None:
        return None
    lengths, where = np.diff(allocator.jump_times, prepend=0.0), diagram.slices[allocator]
    starts, flows, around = [z], [], np.eye(len(loop))
    for j, length in enumerate(lengths):
        flows.append(Flow(diagram.system(starts[-1]).A))
        step = flows[-1].transition(length)
        z = np.where(diagram.still, starts[-1], step @ starts[-1])
        z[where] = allocator.jumped(j, z[where], [])
        starts.append(z)
        around = step[np.ix_(loop, loop)] @ around
    if np.abs(z - starts[0])[sources].max() > 1e-9 * np.abs(z[sources]).max():
        return None
    offset = np.zeros(len(z))
    offset[loop] = np.linalg.solve(np.eye(len(loop)) - around, (z - starts[0])[loop])
    peaks = []
    for start, flow, length in zip(starts, flows, lengths, strict=False):
        system = diagram.system(start)
        count = _count(length, np.abs(np.linalg.eigvals(system.A).imag).max())
        peaks.append(flow.peak(start + offset, length, count, partial(_norms, system.signals[error].matrix)))
        offset = flow.transition(length) @ offset
    return max(peaks), np.nan


def _count(span: float, frequency: float) -> int:
    return int(np.clip(_SAMPLES_A_CYCLE * span * frequency / (2 * np.pi), 65, 200_000))


def _norms(E: Array, rows: Array) -> Array:
    return np.linalg.norm(rows @ E.T, axis=1)


def _largest(E: Array, S: Array, w0: Array, T: float) -> float:
    values = np.linalg.eigvals(S)
    frequencies = values.imag[values.imag > 1e-4 * np.linalg.norm(S)]
    span = T
    if frequencies.size:
        cycle = common_period(frequencies.tolist()) or 2 * np.pi / frequencies.min()
        flow_repeats = np.allclose(Flow(S).transition(cycle) @ w0, w0, rtol=0, atol=1e-9 * np.abs(w0).max())
        span = cycle if flow_repeats else max(T, cycle)
    return Flow(S).peak(w0, span, _count(span, frequencies.max(initial=0)), partial(_norms, E))

"""The state of an autonomous system whose exosystem is changed at given times: w(t_k) <- w(t_k) + change_k."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.transition import StateTransition

Advance: TypeAlias = Callable[[Array, float, float], Array]
"""``advance(z, start, end)`` is the state at the time `end` of a system that is in the state z at `start`."""


def transition(A: Array, duration: float, dt: float | None) -> Array:
    """The transition matrix of z' = A z or, with a sample time, of z[k+1] = A z[k] over the nearest whole samples."""
    return StateTransition(A).transition(duration) if dt is None else np.linalg.matrix_power(A, round(duration / dt))


def stepper(A: Array, dt: float | None = None) -> Advance:
    """The function that advances that system."""
    return lambda z, start, end: transition(A, end - start, dt) @ z


def through_changes(z: Array, changes: Iterable[tuple[float, Array]], advance: Advance) -> list[Array]:
    """The state at t = 0, and just after each change.

    Args:
        z: The state at t = 0, of shape (n,). Its last q entries are w.
        changes: Pairs of a time and what is then added to w, of shape (q,), in the order of time.
        advance: The system between the changes.
    """
    states, now = [z], 0.0
    for time, change in changes:
        states.append(advance(states[-1], now, time) + np.concatenate([np.zeros(len(z) - len(change)), change]))
        now = time
    return states

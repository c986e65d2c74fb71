"""A small model of a large plant, by balanced truncation."""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.spectrum import persistent_modes
from orblocks.lti.balanced_truncation import balancing, gramians
from orblocks.problem import Problem

SMALL = 30
"""A plant of up to this many states is left as it is."""

_WORTHWHILE = 0.5  # a model with more than this fraction of the states saves too little for its error


def reduced_problem(problem: Problem, tolerance: float, most: int) -> Problem:
    """The problem on the states whose Hankel values exceed `tolerance` times the largest, `most` at most."""
    if problem.n <= SMALL or problem.dt is not None:  # the states of a discrete plant are mostly those of its delays
        return problem
    b = problem.balanced
    P, x0, Cm = problem.P / b.x[:, None], problem.x0 / b.x, problem.Cm * b.x
    # The shift that makes the Gramians exist is as slow as the plant's slowest mode, so that this mode still counts.
    least_decay = max(0.1 * pole_speeds(problem).min(initial=b.size), 1e-9 * b.size)
    inputs, outputs = np.column_stack([b.B, P, x0]), np.vstack([b.C, Cm])
    sigma, V, W = balancing(*gramians(b.A, _unit_rows(inputs.T).T, _unit_rows(outputs), least_decay))
    k = min(int((sigma > tolerance * sigma[0]).sum()), most)
    if problem.n <= most and k > _WORTHWHILE * problem.n:
        return problem
    V, W = V[:, :k], W[:k]
    plant = {"A": W @ b.A @ V, "B": W @ b.B / b.u, "C": problem.C * b.x @ V, "P": W @ P, "Cm": Cm @ V, "x0": W @ x0}
    return problem.derive(**plant, state_names=None)


def _unit_rows(M: Array) -> Array:
    M = M[M.any(axis=1)]
    return M / np.linalg.norm(M, axis=1, keepdims=True)


def pole_speeds(problem: Problem) -> Array:
    """The sizes of the plant's poles, slowest first: without those at the origin, and the delays' approximants."""
    b, n = problem.balanced, min((pade.state for pade in problem.lags), default=problem.n)
    speeds = np.sort(np.abs(b.time_base.poles_of_delta(b.A[:n, :n])))
    if not speeds.size or speeds[0] > 1e-3 * b.size:  # far more than rounding makes of a multiple pole at the origin
        return speeds
    return speeds[sum(mode.multiplicity for mode in persistent_modes(b.A[:n, :n], b.size) if not mode.value) :]


def longest_delay(problem: Problem) -> float:
    """The longest delay, as a time. In a discrete plant, each pole at z = 0 counts as a sample of an input's delay."""
    if problem.dt is None:
        return max((pade.time for pade in problem.lags), default=0.0)
    own = problem.stated()["A"]
    at_zero = len(own) - len(problem.time_base.poles_of(np.linalg.eigvals(own)))
    return problem.dt * (at_zero / problem.m + (0.0 if problem.delay is None else float(problem.delay.max())))

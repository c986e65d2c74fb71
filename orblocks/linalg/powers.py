"""The states of z+ = M z after any numbers of steps, and a choice of them where there are too many."""

from itertools import pairwise

import numpy as np

from orblocks.hints import Array

DENSE = 2**14  # cycles that are all looked at. Of each doubling of time after them, half as many are


def choice(first: int, end: int) -> Array:
    """Step numbers from `first` up to `end`: DENSE consecutive ones, and then ever further apart.

    The gaps are odd and all different, so that no oscillation is aliased by all of them.
    """
    runs, gap = [np.arange(first, min(first + DENSE, end))], 3
    while runs[-1][-1] + gap < end:
        runs.append(np.arange(runs[-1][-1] + gap, min(runs[-1][-1] + gap * DENSE // 2, end), gap))
        gap = 2 * gap + 1
    return np.concatenate(runs)


def doubled(rows: Array, step: Array, count: int) -> tuple[Array, Array]:
    """Stack rows, rows @ step, rows @ step², ..., `count` in all, for rows (k, n) and step (n, n).

    Returns the stack (count k, n) and the last square of `step`, which is step^count if count is a power of two.
    """
    total = count * len(rows)
    while len(rows) < total:
        rows, step = np.concatenate([rows, rows[: total - len(rows)] @ step]), step @ step
    return rows, step


def powers(M: Array, z: Array, numbers: Array) -> Array:
    """The rows M^k z, for M (n, n), z (n,) and each k of the increasing `numbers`."""
    rows = np.empty((len(numbers), len(z)), dtype=M.dtype)
    gaps = np.diff(numbers, prepend=0)
    edges = [0, *(np.flatnonzero(np.diff(gaps)) + 1), len(gaps)]
    for a, b in pairwise(edges):
        step = np.linalg.matrix_power(M, gaps[a])
        rows[a], filled = step @ (rows[a - 1] if a else z), 1
        while a + filled < b:
            more = min(filled, b - a - filled)
            rows[a + filled : a + filled + more] = rows[a : a + more] @ step.T
            step, filled = step @ step, filled + more
    return rows

"""Trimming: an equilibrium of x' = f(x, u) near a guess, by a damped Newton method.

Each step is the least-norm solution of the equilibrated linear equations, so the units do not affect it.
"""

from collections.abc import Callable

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.equilibration import equilibrate
from orblocks.linalg.jacobian import Jacobian, jacobian

_MOST_TRIM_STEPS = 60  # a double root, where Newton's method only halves the error, takes 50
_MOST_BACKTRACKS = 30
_AT_REST = 1e-10  # of the terms that cancel in an equation


def trim(f: Callable[[Array], Array], guess: Array, n: int, first: Jacobian) -> Array | None:
    """z = (x, u) near the guess at which the first n entries of f vanish, or None. `first` is the Jacobian there.

    The other entries of f are outputs. They keep the guess's values if they can, since they are what a regulator
    holds. If not, the inputs keep theirs; and if not that either, everything moves.
    """
    at_guess = f(guess)
    target = np.concatenate([np.zeros(n), at_guess[n:]])
    for rows, free in ((len(target), len(guess)), (n, n), (n, len(guess))):
        z = _newton(f, target[:rows], guess, free, first)
        if z is not None:
            return _rounded(f, z, guess, n, first)
    return None


def _rounded(f: Callable[[Array], Array], z: Array, guess: Array, n: int, J: Jacobian) -> Array:
    """Entries that differ from the guess's, or from zero, by no more than f can tell, take those values."""
    found = f(z)
    target = np.concatenate([np.zeros(n), found[n:]])
    allowed = np.abs(found - target) + 1e-3 * J.rounding + 1e-15 * np.abs(J.values) @ np.abs(z)
    for j in np.flatnonzero(z != guess):
        for value in (guess[j], 0.0):
            trial = np.where(np.arange(len(z)) == j, value, z)
            if (np.abs(f(trial) - target) <= allowed).all():
                z = trial
                break
    return z


def _newton(f: Callable[[Array], Array], target: Array, z: Array, free: int, J: Jacobian) -> Array | None:
    """Solve f(z)[: len(target)] = target for the first `free` entries of z, by damped least-norm steps."""
    count, largest, fresh = len(target), np.abs(z), True
    residual = f(z)[:count] - target
    for _ in range(_MOST_TRIM_STEPS):
        values = J.values[:count]
        if not np.isfinite(values).all():
            return None
        at_rest = (np.abs(residual) <= _AT_REST * np.abs(values) @ largest + J.rounding[:count]).all()
        if at_rest and (np.abs(residual) <= 1e-5 * _AT_REST * np.abs(values) @ largest).all():
            return z
        rows, columns = _equilibrated(values[:, :free])
        step = np.zeros(len(z))
        step[:free] = -columns * np.linalg.lstsq(rows[:, None] * values[:, :free] * columns, rows * residual, 1e-9)[0]
        before, gain = np.linalg.norm(rows * residual), 1.0
        for length in 0.5 ** np.arange(_MOST_BACKTRACKS if fresh and not at_rest else 1):
            trial = f(z + length * step)[:count] - target
            after = np.linalg.norm(rows * trial)
            if after < (1 - 0.01 * length if fresh else 0.1) * before:
                z, residual, gain = z + length * step, trial, float(after / before)
                break
        if gain == 1 and (fresh or at_rest):
            return z if at_rest else None
        largest = np.maximum(largest, np.abs(z))
        fresh = gain > 0.1  # a Jacobian is costly, and the old one serves while it gains a digit a step
        if fresh:
            J = jacobian(f, z)
    return z if at_rest else None


def _equilibrated(M: Array) -> tuple[Array, Array]:
    """Scales for rows and columns that bring the entries nearest to 1 in the logarithm, whatever their units."""
    rows, columns = equilibrate(M)
    for _ in range(3):  # an entry that is only rounding has pulled the others up
        sizes = np.abs(rows[:, None] * M * columns)
        rows = rows / np.sqrt(np.where(M.any(axis=1), sizes.max(axis=1), 1.0))
        columns = columns / np.sqrt(np.where(M.any(axis=0), sizes.max(axis=0), 1.0))
    return rows, columns

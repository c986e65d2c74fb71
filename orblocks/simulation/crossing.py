"""Find the first time at which a guard g z turns positive along z' = A z, however briefly.

The guards are sampled finely enough for every mode that has not died out. Their second differences then bound
how far they can bulge between two samples, and each cell where that could matter is sampled again, more finely.
"""

import math

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.tolerances import ROUNDING
from orblocks.simulation.modes import ModeDynamics
from orblocks.simulation.solver import OnProgress

_PHASE_STEP = 0.5  # radians, or time constants, of the fastest living mode from one sample to the next
_DECAYED = 40.0  # time constants after which a mode is below rounding
_FEWEST_CELLS = 8  # in an interval, for the sake of polynomials, which have no rate
_MOST_CELLS_AT_ONCE = 1024  # at a time
_SPLIT, _DEPTH = 64, 3  # the finest cell is 2e-6 radians, over which a parabola is right to rounding


def cells_for(dynamics: ModeDynamics, duration: float) -> int:
    """How many equal cells resolve an interval of this duration."""
    return max(_FEWEST_CELLS, math.ceil(duration * np.abs(dynamics.poles).max() / _PHASE_STEP))


def suspect(values: Array, rounding: Array) -> Array:
    """Which cells may hold a violation. The samples run along the first axis, and the guards along the last."""
    rise = values[1:] - values[:-1]
    bend = np.abs(rise[1:] - rise[:-1])
    bulge = np.empty_like(rise)
    np.maximum(bend[1:], bend[:-1], out=bulge[1:-1])
    bulge[0], bulge[-1] = bulge[1], bulge[-2]
    # A parabola bulges by an eighth of its second difference, and has its top inside only if it rises by under half.
    # Both are doubled for what is not a parabola.
    top = np.maximum(values[1:], values[:-1]) + np.where(np.abs(rise) < bulge, bulge / 4, 0.0)
    return np.asarray((top > rounding).any(axis=-1))


def first_crossing(
    dynamics: ModeDynamics, z: Array, t: float, duration: float, progress: OnProgress
) -> tuple[float, Array] | None:
    """The time until the first crossing, and the state just beyond it; or None if there is none within the duration.

    Args:
        dynamics: The flow and its guards.
        z: The state at the start, of shape (n,).
        t: The time of the start.
        duration: How far to look.
        progress: It is told each time that is reached.
    """
    rates, decays = np.abs(dynamics.poles), -dynamics.poles.real
    elapsed, cells, start = 0.0, _SPLIT, z
    while elapsed < duration:
        fastest = max(rates[decays * elapsed < _DECAYED].max(initial=0), _PHASE_STEP * _FEWEST_CELLS / duration)
        step = 2.0 ** math.floor(math.log2(_PHASE_STEP / fastest))  # few sizes, so that their matrices are known
        count = max(4, min(cells, math.ceil((duration - elapsed) / step)))
        rows = dynamics.flow.samples(z, step, count + 1)
        if (found := _search(dynamics, rows, step, _DEPTH)) is not None:
            time, z = found
            z[dynamics.still] = start[dynamics.still]
            return (elapsed + time, z) if elapsed + time < duration else None
        z, elapsed, cells = rows[-1], elapsed + count * step, min(2 * cells, _MOST_CELLS_AT_ONCE - 1)
        if not np.isfinite(z).all():
            return None
        progress(t + elapsed)
    return None


def _search(dynamics: ModeDynamics, rows: Array, step: float, depth: int) -> tuple[float, Array] | None:
    """The first crossing among the states `rows`, which are `step` apart. Cells are split `depth` more times."""
    values = rows @ dynamics.moving.T
    rounding = np.abs(rows[1:]) @ (ROUNDING * np.abs(dynamics.moving.T))
    if depth:
        for cell in np.flatnonzero(suspect(values, rounding)).tolist():
            finer = dynamics.flow.samples(rows[cell], step / _SPLIT, _SPLIT + 1)
            if (found := _search(dynamics, finer, step / _SPLIT, depth - 1)) is not None:
                return cell * step + found[0], found[1]
        return None
    violated = values[1:] > rounding
    cell = int(violated.argmax()) // violated.shape[1]
    middle = max(cell, 1)
    rise, bend = rows[cell + 1] - rows[cell], rows[middle + 1] - 2 * rows[middle] + rows[middle - 1]
    guards = (values[cell], values[cell + 1], dynamics.moving @ bend, rounding[cell])
    fractions = [_fraction(*guard) for guard in np.array(guards).T[violated[cell]].tolist()]
    if not fractions:
        return None
    fraction = min(fractions)
    return (cell + fraction) * step, rows[cell] + fraction * (rise + (fraction - 1) / 2 * bend)


def _fraction(before: float, after: float, bend: float, rounding: float) -> float:
    """How far into a cell the parabola through the guard's samples is just beyond rounding."""
    if before > rounding:
        return 1.0
    chord = (2 * rounding - before) / (after - before)
    return min(max(chord - chord * (chord - 1) / 2 * bend / (after - before), chord / 2), 1.0)

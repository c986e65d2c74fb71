"""Find the first time at which a guard g z turns positive along z' = A z, however briefly.

The guards are sampled finely enough for every mode that has not died out. Their second differences then bound
how far they can bulge between two samples, and each cell where that could matter is sampled again, more finely.
"""

import math
from collections.abc import Callable

import numpy as np

from orblocks.hints import Array
from orblocks.simulation.modes import ROUNDING, ModeDynamics

_TURN = 0.5  # radians, or time constants, of the fastest living mode from one sample to the next
_DEAD = 40.0  # time constants after which a mode is below rounding
_FEWEST_CELLS = 8  # in a stretch, for the sake of polynomials, which have no rate
_MOST_CELLS = 1024  # at a time
_SPLIT, _DEPTH = 64, 3  # the finest cell is 2e-6 radians, over which a parabola is right to rounding


def cells_for(flowing: ModeDynamics, duration: float) -> int:
    """How many equal cells resolve a stretch of this duration."""
    return max(_FEWEST_CELLS, math.ceil(duration * np.abs(flowing.poles).max() / _TURN))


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
    flowing: ModeDynamics, z: Array, t: float, duration: float, passed: Callable[[float], None]
) -> tuple[float, Array] | None:
    """(the time from t on, the state just beyond the guard), or None if there is no crossing within the duration."""
    rates, decays = np.abs(flowing.poles), -flowing.poles.real
    elapsed, cells, start = 0.0, _SPLIT, z
    while elapsed < duration:
        fastest = max(rates[decays * elapsed < _DEAD].max(initial=0), _TURN * _FEWEST_CELLS / duration)
        step = 2.0 ** math.floor(math.log2(_TURN / fastest))  # few sizes, so that their matrices are known
        count = max(4, min(cells, math.ceil((duration - elapsed) / step)))
        rows = flowing.flow.samples(z, step, count + 1)
        if (found := _search(flowing, rows, step, _DEPTH)) is not None:
            time, z = found
            z[flowing.still] = start[flowing.still]
            return (elapsed + time, z) if elapsed + time < duration else None
        z, elapsed, cells = rows[-1], elapsed + count * step, min(2 * cells, _MOST_CELLS - 1)
        if not np.isfinite(z).all():
            return None
        passed(t + elapsed)
    return None


def _search(flowing: ModeDynamics, rows: Array, step: float, depth: int) -> tuple[float, Array] | None:
    values = rows @ flowing.moving.T
    rounding = np.abs(rows[1:]) @ (ROUNDING * np.abs(flowing.moving.T))
    if depth:
        for cell in np.flatnonzero(suspect(values, rounding)).tolist():
            finer = flowing.flow.samples(rows[cell], step / _SPLIT, _SPLIT + 1)
            if (found := _search(flowing, finer, step / _SPLIT, depth - 1)) is not None:
                return cell * step + found[0], found[1]
        return None
    violated = values[1:] > rounding
    cell = int(violated.argmax()) // violated.shape[1]
    middle = max(cell, 1)
    rise, bend = rows[cell + 1] - rows[cell], rows[middle + 1] - 2 * rows[middle] + rows[middle - 1]
    guards = (values[cell], values[cell + 1], flowing.moving @ bend, rounding[cell])
    shares = [_share(*guard) for guard in zip(*(each.tolist() for each in guards), strict=True) if guard[1] > guard[3]]
    if not shares:
        return None
    share = min(shares)
    return (cell + share) * step, rows[cell] + share * (rise + (share - 1) / 2 * bend)


def _share(before: float, after: float, bend: float, rounding: float) -> float:
    """How far into a cell the parabola through the guard's samples is just beyond rounding."""
    if before > rounding:
        return 1.0
    chord = (2 * rounding - before) / (after - before)
    return min(max(chord - chord * (chord - 1) / 2 * bend / (after - before), chord / 2), 1.0)

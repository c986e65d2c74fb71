"""Peak error, overshoot, settling time and steady error of a response.

These are the definitions that `compare` tabulates, and that a specification is held to.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orblocks.hints import Array
from orblocks.timeresp.impulsive_response import ImpulsiveResponse, Outputs
from orblocks.timeresp.peaks import last_outside, peak
from orblocks.timeresp.trajectory import PiecewiseExponential

_BAND = 0.9 * 0.02  # a little inside the settling band, for what samples miss

SETTLING_BAND = 0.02
"""The share of its peak within which the error has settled."""

NEGLIGIBLE = 1e-10
"""An error under this share of the peak is rounding."""

_LEAST_OVERSHOOT = 1e-6  # less is not looked for, and is 0


@dataclass(frozen=True)
class StepInfo:
    """Times count from the last change. All is infinite where the loop is unstable."""

    peak_error: float
    """The supremum of the norm of e."""
    steady_error: float
    """The same, once the transient is gone."""
    settling_time: float
    """From when the norm of e stays within 2 % of its peak; infinite if it never does."""
    overshoot: float
    """How far an output passes its reference, as a share of the error that it starts with: the largest over
    the outputs that start with one, and NaN if none does."""


def step_info(
    past: Sequence[PiecewiseExponential],
    start: float,
    regime: ImpulsiveResponse,
    error: Outputs,
    first: Array,
    stepped: Array | None,
) -> StepInfo:
    """The response of an error that follows `past` up to the time `start`, and a stable regime from then on.

    `first` is the error at time 0, of which the change has brought `stepped`; None where the run begins there.
    """
    steady = regime.steady_size(error)
    if steady == np.inf:
        return StepInfo(np.inf, np.inf, np.inf, np.nan)
    future = regime.future(error)
    top = peak([*past, *future], least=steady)
    if top <= regime.rounding(error):
        return StepInfo(0.0, 0.0, 0.0, np.nan)
    steady, band = (steady if steady > NEGLIGIBLE * top else 0.0), SETTLING_BAND * top
    if steady > band:
        settling = np.inf
    else:
        late = regime.last_outside(error, future, band)
        settling = start + late if late else last_outside(past, band)
    if not len(beyond := past_reference(first, stepped, top)):
        return StepInfo(top, steady, settling, np.nan)
    lasting = regime.steady_size([beyond @ C for C in error], signed=True) if steady else 0.0
    return StepInfo(top, steady, settling, overshoot([*past, *future], beyond, lasting))


def past_reference(first: Array, stepped: Array | None, top: float) -> Array:
    """A row over e for each output that starts with an error: how far it is past its reference, in that error.

    After a change, those are the outputs that owe most of their error to it, and not to an earlier transient.
    """
    starts = np.abs(first) > NEGLIGIBLE * top
    if stepped is not None:
        starts &= np.abs(stepped) > np.abs(first - stepped)
    return -np.eye(len(first))[starts] / first[starts, None]


def overshoot(error: Sequence[PiecewiseExponential], beyond: Array, least: float = 0.0) -> float:
    """The most that any of the rows `beyond` reaches."""
    found = peak([part.mixed(beyond) for part in error], signed=True, least=max(least, _LEAST_OVERSHOOT))
    return found if found > _LEAST_OVERSHOOT else 0.0


def estimate_step_info(t: Array, e: Array, band: float = _BAND) -> tuple[Array, Array]:
    """(settling time, overshoot) of each response in a stack of (time, output)."""
    size = np.sqrt((e**2).sum(axis=2))
    excess = size - band * size.max(axis=1, keepdims=True)
    last = np.minimum(len(t) - 1 - (excess[:, ::-1] > 0).argmax(axis=1), len(t) - 2)
    before, after = excess[np.arange(len(e)), last], np.minimum(excess[np.arange(len(e)), last + 1], 0.0)
    settling = t[last] + (t[last + 1] - t[last]) * np.divide(before, before - after, where=before > 0, out=0 * before)
    start = np.where(np.abs(e[:, :1]) > 1e-9 * np.abs(e).max(axis=1, keepdims=True), e[:, :1], np.inf)
    return np.where(size.any(axis=1), settling, 0.0), (-e / start).max(axis=(1, 2), initial=0)

"""Whether a record was taken under feedback, and whether it then shows the plant.

Both are tests of Granger's kind (Econometrica 37, 1969). A controller makes the outputs help to predict the inputs. And
the inputs help to predict an output only as far as something else has moved them: where they merely answer the output,
they hold nothing that its own past does not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from orblocks.hints import Array
from orblocks.identification.time_domain.prediction_error import Prediction

SIGNIFICANT = 80.0
"""A likelihood ratio, as twice its logarithm, that chance and the errors of these short models do not reach."""

_LAGS = 12
_FEW_LEVELS = 8  # An input with no more was switched, and not computed from the output.
_JUMP = 8.0  # times the median error: a larger one is a move of the set point
_ROUNDING = 1e-14  # of an input's variance
_SMOOTH, _WHITE = 1e-3, 0.9  # the share of an input's variance that its own past leaves


@dataclass(frozen=True)
class Feedback:
    """How an input follows an output.

    Attributes:
        at_once: The input's change with a surprise in the output at the same sample. A plant's feedthrough has one too.
        is_white: Whether the input is white noise, as a test signal may be.
    """

    at_once: float
    is_white: bool


def feedback_of(u: Array, y: Array) -> list[Feedback | None]:
    """For each of the inputs u (samples, m), how it follows the output y (samples,); or None if it does not."""
    u, y = ((each - each.mean(axis=0)) / (each.std(axis=0) + 1e-300) for each in (u, y[:, None]))
    lags = int(np.clip(len(u) // (15 * (u.shape[1] + 1)), 1, _LAGS))
    own = np.column_stack([np.ones(len(u) - lags), _past(u, lags)])
    whole = np.column_stack([own, _past(y, lags), y[lags:]])
    return [_feedback(each[lags:], own, whole) for each in u.T]


def _feedback(u: Array, own: Array, whole: Array) -> Feedback | None:
    """The test of one input. The inputs' `own` past is a part of the `whole` regressors, whose last is the output."""
    levels = np.unique(u)
    if len(levels) <= _FEW_LEVELS:
        return None
    kept = np.ones(len(u), dtype=bool)
    for _ in range(4):  # The few moves of a set point would hide what the controller does between them.
        errors = np.abs(u - whole @ np.linalg.lstsq(whole[kept], u[kept])[0])
        kept = errors <= max(_JUMP * np.median(errors), 3 * np.diff(levels).min())
    alone, with_all = (_left(u[kept], each[kept]) + _ROUNDING for each in (own, whole))
    share, count = with_all / alone, kept.sum()
    # Of a smooth input that was measured with noise, the output is just a second measurement.
    if -count * np.log(share) < SIGNIFICANT or share > (0.3 if alone < _SMOOTH else 0.9):
        return None
    at_once = np.linalg.lstsq(whole[kept], u[kept])[0][-1]
    return Feedback(at_once, alone > _WHITE * np.var(u[kept]))


def evidence(fit: Prediction) -> float:
    """The likelihood ratio of a model against one that predicts the output from its own past alone."""
    y, known = fit.samples.y, fit.samples.known
    count, longest = known.sum(), min(known.sum() // 6, 128)
    alone = min(left_by_its_past(y, known, longest // part) for part in (1, 2, 4, 8))
    variance = fit.variance * count / (count - fit.parameters - len(fit.structure.C) - 1)
    return float(count * np.log(alone / variance))


def left_by_its_past(signal: Array, known: Array, lags: int) -> float:
    """The variance that an autoregression of this order leaves in the `known` samples of a signal."""
    past = _past(np.pad(signal, (lags + 1, 0), mode="edge")[:, None], lags + 1)[:, :lags]
    return _left(signal[known], np.column_stack([np.ones(len(signal)), past])[known])


def _past(signals: Array, lags: int) -> Array:
    """For each sample from `lags` on, a row with that many earlier values of each signal, the latest first."""
    return sliding_window_view(signals[:-1], lags, axis=0)[:, :, ::-1].reshape(len(signals) - lags, -1)


def _left(signal: Array, regressors: Array) -> float:
    """The variance that a regression leaves, without the bias of its fit."""
    errors = signal - regressors @ np.linalg.lstsq(regressors, signal)[0]
    return float(errors @ errors / max(len(signal) - regressors.shape[1], 1))

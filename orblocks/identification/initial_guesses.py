"""The poles and delays from which an output-error fit starts. That fit has local minima, so it gets several.

First-order models come from a grid. A higher order adds a lag or a resonance to the best lower one, or takes its poles
from the iteration of Steiglitz and McBride (IEEE TAC 10, 1965).
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.signal

from orblocks.hints import Array
from orblocks.identification.output_error import Data, Fit, Form, Start, error_of, solved


def initial_forms(order: int, start: Start, lower: list[Fit], data: Data, used: Array) -> Iterator[Form]:
    """Forms of this order to tune from. `lower` has the best fit of each lower order."""
    if not lower:
        yield from first_order_forms(start, data, used)
        return
    last, roots = lower[-1].form, lower[-1].form.roots()
    # A further lag takes over a part of the delay.
    lag = max(last.delays.min() / 2, 0.05 / np.abs(roots).max(), 1.0)
    yield replace(last.with_roots(np.append(roots, -1 / lag)), delays=np.maximum(last.delays - lag, 0))
    yield last.with_roots(np.append(roots, -np.abs(roots).min() / 4))
    base = lower[-2] if order > 2 else lower[-1]
    residual = np.where(used, data.y - base.simulated, 0.0) if order > 2 else np.where(used, data.y - base.offset, 0.0)
    spectrum = np.abs(np.fft.rfft(np.diff(residual) if order == 2 else residual))[2:-1]
    frequency = 2 * np.tan(np.pi * (spectrum.argmax() + 2) / len(residual))
    pair = frequency * np.array([-0.1 + 1j, -0.1 - 1j])
    yield base.form.with_roots(np.append(base.form.roots(), pair) if order > 2 else pair)
    for delays in {tuple(np.floor(last.delays)), tuple(0 * last.delays)}:
        with contextlib.suppress(np.linalg.LinAlgError):
            form = replace(last, delays=np.array(delays))
            yield form.with_roots(_steiglitz_mcbride(order, form, data))


def first_order_forms(start: Start, data: Data, used: Array) -> Iterator[Form]:
    """The best lag and delays on a grid, one input after the other; and that lag with no delay."""
    count, m = data.u.shape
    lags = [Form(np.log([1 / time]), np.zeros(m), start) for time in np.geomspace(0.5, count, 10)]
    slopes = np.nan_to_num(np.diff(data.y))

    def best(forms: list[Form]) -> Form:
        return min(forms, key=lambda form: error_of(solved(form, data, used), data, used))

    form = best(lags)
    yield form
    for j, u in enumerate(data.u.T):
        echo = scipy.signal.correlate(np.diff(slopes), np.diff(u)[:-1], method="fft")[
            count - 3 : count - 3 + count // 3
        ]
        delays = {0, int(np.abs(echo).argmax()), *np.geomspace(1, count / 3, 16).round()}
        near = [form.factors + step for step in (-1.5, -0.7, 0, 0.7, 1.5)]
        form = best(
            [Form(each, np.where(np.arange(m) == j, d, form.delays), start) for each in near for d in sorted(delays)]
        )
    yield form


def _steiglitz_mcbride(order: int, form: Form, data: Data) -> Array:
    """Stable roots in s, from least squares on the equation error of data that the last estimate has filtered."""
    known = np.flatnonzero(~np.isnan(data.y))
    y = np.interp(np.arange(len(data.y)), known, data.y[known] - data.y[known].mean())
    inputs = [np.pad(u, (int(delay), 0))[: len(y)] for u, delay in zip(data.u.T, form.delays, strict=True)]
    signals, z = np.array([y, *(u - u.mean() for u in inputs), np.ones(len(y))]), np.zeros(order, dtype=complex)
    for _ in range(6):
        filtered = scipy.signal.lfilter([1], np.poly(z).real, signals)
        past = np.hstack([filtered[:-1, order - k : len(y) - k].T for k in range(1, order + 1)])
        found = np.linalg.lstsq(np.column_stack([past, filtered[-1, order:]]), filtered[0, order:])[0]
        z = np.roots([1, *-found[: past.shape[1] : len(signals) - 1]]).astype(complex)
        z *= np.minimum(1, 0.999 / np.maximum(np.abs(z), 1e-9) ** np.where(np.abs(z) > 1, 2, 1))
    return np.asarray(2 * (z - 1) / (z + 1))

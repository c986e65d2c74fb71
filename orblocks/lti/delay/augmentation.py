"""A plant with its delays as states, and the way back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from orblocks.arrays import as_array, as_matrix
from orblocks.errors import ModelError, counted, spell_modes
from orblocks.hints import Array
from orblocks.lti.delay.pade import PadeDelay, order_for
from orblocks.lti.delay.routing import SAME_TIME, Path, route
from orblocks.lti.pencil import unstabilisable_modes
from orblocks.lti.scaling import prescale

MOST_LAG_STATES = 2000
"""As many as a 20 x 20 matrix of distinct delays takes."""

_SHORTEST = 1e-100  # the square of an approximant's rate is still a float
_SAME_PLANT = 1e-6  # well over the approximants' error where it is measured, and well under any change that is meant


@dataclass(frozen=True)
class Delayed:
    """The matrices on the states (the plant's own, copies of its modes, lags)."""

    A: Array
    B: Array
    C: Array
    D: Array
    lags: tuple[PadeDelay, ...]
    sources: tuple[tuple[str, int], ...]
    """For each lag, the "input" or "output" that it delays, and which."""
    start: Array
    """The state for the plant's x0: the plant has rested there, with no input before t = 0."""


def as_delay(delay: object, p: int, m: int) -> Array | None:
    """The p x m matrix of delays; None where all are zero."""
    if delay is None:
        return None
    array = as_array("delay", delay)
    if array.shape == (p,) and m == 1:
        array = array[:, None]
    if array.shape not in ((), (1,), (1, 1), (m,), (1, m), (p, m)):
        raise ModelError(
            f"delay must be a number, one for each input ({m}), or a {p} x {m} matrix with a row for each output, "
            f"but is of shape {array.shape}"
        )
    if (array < 0).any():
        raise ModelError(f"delay must not be negative, but has {array.min():g}")
    if ((array > 0) & (array < _SHORTEST)).any():
        raise ModelError(f"delay has an entry under {_SHORTEST:g}, too short to compute with; write 0 for no delay")
    return np.broadcast_to(array, (p, m)).copy() if array.any() else None


def delayed(A: Array, B: Array, C: Array, D: Array, delay: Array, signals: Array) -> Delayed:
    """Replace each delay by a Padé approximant that is accurate at the modes `signals`.

    D may have more rows than C and `delay` as many: those are further outputs, of the inputs alone.
    """
    paths = route(A, B, C, delay[: len(C)])
    k, (p, m) = len(paths.A), D.shape
    # One column over (x', y) for each delayed input, and one row over x for each delayed output.
    fed = [(j, time, np.pad(column, (0, p))) for j, time, column in paths.drives]
    fed += [(j, delay[i, j], D[i, j] * np.eye(1, k + p, k + i)[0]) for i, j in np.argwhere(D).tolist()]
    channels = [("input", *path) for path in _merged(fed, delay)]
    channels += [("output", *path) for path in _merged(paths.views, delay)]
    orders = [order_for(time, signals) if time else 0 for _, _, time, _ in channels]
    if sum(orders) > MOST_LAG_STATES:
        raise ModelError(
            f"the {np.count_nonzero(orders)} distinct delays need {sum(orders)} states, over the limit of "
            f"{MOST_LAG_STATES}; round them, so that those of one input are alike"
        )
    n = k + sum(orders)
    M = np.zeros((n + p, n + m))  # [A B; C D]
    M[:k, :k] = paths.A
    start, lags, sources = np.eye(n, len(A)), [], []
    for (kind, index, time, vector), order, end in zip(channels, orders, k + np.cumsum(orders), strict=True):
        source, sink = np.zeros(n + m), np.zeros(n + p)
        if kind == "input":
            source[n + index], sink[:k], sink[n:] = 1.0, vector[:k], vector[k:]
        else:
            source[:k], sink[n + index] = vector, 1.0
        if not order:
            M[np.ix_(sink != 0, source != 0)] += np.outer(sink[sink != 0], source[source != 0])
            continue
        lag = PadeDelay(int(end - order), order, time)
        Al, bl = lag.matrices()
        M[lag.states] = np.outer(bl, source)
        M[lag.states, lag.states] = Al
        M[:, lag.state] += sink
        start[lag.states] = np.outer(-np.linalg.solve(Al, bl), source[: len(A)])
        lags.append(lag)
        sources.append((kind, index))
    result = Delayed(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], tuple(lags), tuple(sources), start)
    if k > len(A):
        _require_no_new_hidden_mode((A, B, C), (result.A, result.B, result.C[: len(C)]))
    return result


def _merged(paths: list[Path], delay: Array) -> list[Path]:
    """One path for each channel and time. Sums and differences of delays are rounded to the times that they mean."""
    times, merged = [0.0, *np.unique(delay).tolist()], dict[tuple[int, float], Array]()
    for index, time, vector in paths:
        times.append(float(time))
        key = int(index), next(known for known in times if abs(known - time) <= SAME_TIME * delay.max())
        merged[key] = merged.get(key, 0.0) + vector
    return [(*key, merged[key]) for key in sorted(merged)]


def _require_no_new_hidden_mode(plant: tuple[Array, Array, Array], with_lags: tuple[Array, Array, Array]) -> None:
    def hidden(A: Array, B: Array, C: Array) -> list[complex]:
        b = prescale(A, B, C)
        return unstabilisable_modes(b.A, b.B, b.size) + unstabilisable_modes(b.A.T, b.C.T, b.size)

    if (found := hidden(*with_lags)) and not hidden(*plant):
        raise ModelError(
            f"several inputs and outputs share the mode at {spell_modes(found)}, which does not decay, but their "
            "delays are not those of inputs plus those of outputs; no plant with delays on its signals is like that, "
            "so give delays with delay[i, j] = a[i] + b[j] on the entries that have this mode"
        )


def lag_names(model: Delayed, n: int, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[str, ...]:
    """Names for the states after the plant's own n."""
    names = [f"copy {i + 1}" for i in range(len(model.A) - n - sum(lag.order for lag in model.lags))]
    for lag, (kind, index) in zip(model.lags, model.sources, strict=True):
        name = f"{(inputs if kind == 'input' else outputs)[index]} delayed {lag.time:g}"
        names += [name, *(f"{name} ({i + 1})" for i in range(1, lag.order))]
    return tuple(names)


def spell_lags(lags: Sequence[PadeDelay]) -> str:
    """Write ``1 delay of 0.5 as a Padé approximant of order 5``."""

    def span(values: list[float]) -> str:
        return f"{min(values):.5g}" + (f" to {max(values):.5g}" if max(values) > min(values) else "")

    what = "a Padé approximant" if len(lags) == 1 else "Padé approximants"
    times, orders = span([lag.time for lag in lags]), span([lag.order for lag in lags])
    return f"{counted(len(lags), 'delay')} of {times} as {what} of order {orders}"


def undelayed(given: Mapping[str, object], lags: Sequence[PadeDelay], n: int, delay: object) -> dict[str, Array]:
    """The plant of n states from changed matrices A, B, C, D that hold `lags`: each lag gives way to its steady gain.

    Unless `delay` is None, putting it back must give what was asked for.
    """
    total = lags[-1].states.stop
    A, B = as_matrix("A", given["A"], total, total), as_matrix("B", given["B"], rows=total)
    C = as_matrix("C", given["C"], columns=total)
    D = as_matrix("D", given["D"], len(C), B.shape[1])
    own, late = slice(n), slice(lags[0].state, total)
    rate = A[lags[0].state, lags[0].state] / lags[0].matrices()[0][0, 0]
    scaled = rate > 0 and all(np.allclose(A[lag.states, lag.states], rate * lag.matrices()[0], 1e-9, 0) for lag in lags)
    refusal = ModelError(
        f"the change reaches into the states that stand for the delay (from state {n + 1} on); make it on the plant "
        f"without them, problem.replace(delay=None), whose matrices have {counted(n, 'state')}, and give delay= again"
    )
    try:
        steady = np.linalg.solve(A[late, late], np.hstack([A[late, own], B[late]]))
    except np.linalg.LinAlgError:
        raise refusal from None
    M = np.block([[A[own, own], B[own]], [C[:, own], D]]) - np.vstack([A[own, late], C[:, late]]) @ steady
    plant = {"A": M[:n, :n], "B": M[:n, n:], "C": M[n:, :n], "D": M[n:, n:]}
    # A factor on all of A is meant for the plant's own A: the delay is stated, and stays.
    if delay is not None and not (scaled and rate != 1):
        times = as_delay(delay, *D.shape)
        assert times is not None
        again, s = delayed(plant["A"], plant["B"], plant["C"], plant["D"], times, np.zeros(0)), (0.3 + 1j) / times.max()
        wanted, terms = _response(A, B, C, D, s)
        if (np.abs(_response(again.A, again.B, again.C, again.D, s)[0] - wanted) > _SAME_PLANT * terms).any():
            raise refusal
    return plant


def _response(A: Array, B: Array, C: Array, D: Array, s: complex) -> tuple[Array, Array]:
    """The transfer matrix at s, and a size for each entry that no cancellation makes zero."""
    b = prescale(A, B, C, D)
    X = np.linalg.solve(s * np.eye(len(A)) - b.A, b.B)
    G, units = b.C @ X + b.D, b.y[:, None] / b.u
    return units * G, units * (np.abs(G) + _SAME_PLANT * b.size * np.abs(X).max())

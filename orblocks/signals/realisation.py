"""The one exosystem that generates a list of signals."""

from collections.abc import Iterable, Sequence

import numpy as np

from orblocks.arrays import as_number, as_positive, as_vector, frozen
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.signals.signal import Changes, Signal, constant
from orblocks.signals.tables import Tables

MOST_SIGNAL_STATES = 4000
"""Of all references and disturbances together. Checking such an exosystem takes minutes."""

_MANY = 3  # more entries than signals: more than a miscount


def as_signals(name: str, signals: object, count: int, each: str) -> list[Signal | None]:
    """One signal for each of `count` channels. A number is a constant; None is no signal."""
    if signals is None:
        return [None] * count
    listed = isinstance(signals, list | tuple | range) or getattr(signals, "ndim", 0) > 0
    given = list(signals) if listed and isinstance(signals, Iterable) else [signals]
    if len(given) > count + _MANY:
        raise ModelError(
            f"{name} needs one signal for each {each} ({count}), but has {len(given)} entries; if those are samples, "
            "give table(times, values)"
        )
    if len(given) != count:
        raise ModelError(
            f"{name} needs one signal for each {each} ({count}), but has {len(given)}; "
            "give a list, with None where there is no signal"
        )
    return [one if one is None or isinstance(one, Signal) else constant(as_number(name, one)) for one in given]


def joint_exosystem(signals: Sequence[Signal | None]) -> tuple[Array, Array, Array, Changes, Tables]:
    """Return S, rows, w0, and the changes and tables that add to w. Signal i is rows[i] @ w, with w' = S w."""
    orders = [signal.order if signal else 0 for signal in signals]
    if (q := sum(orders)) > MOST_SIGNAL_STATES:
        raise ModelError(
            f"the signals need {q} states in all, over the limit of {MOST_SIGNAL_STATES}; keep the largest harmonics"
        )
    S, rows, w0 = np.zeros((q, q)), np.zeros((len(signals), q)), np.zeros(q)
    changes: dict[float, Array] = {}
    tables: Tables = ()
    for signal, row, order, end in zip(signals, rows, orders, np.cumsum(orders), strict=True):
        if signal is not None:
            own = slice(end - order, end)
            S[own, own], row[own], w0[own] = signal.realize()
            for time, change in signal.changes():
                changes.setdefault(time, np.zeros(q))[own] = change
            tables += tuple((int(own.start) + signal.table_state(), table) for table in signal.tables)
    return S, rows, w0, tuple(sorted(changes.items())), tables


def as_changes(changes: object, q: int) -> Changes:
    """Pairs of a time after 0 and a change of w, in the order of time, with one pair for each time."""
    if changes is None:
        return ()
    pairs = list(changes) if isinstance(changes, Iterable) else [changes]
    total: dict[float, Array] = {}
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(f"changes must be a list of pairs (time, change of w), but has {pair!r:.60}")
        time = as_positive("the time of a change", pair[0])
        total[time] = total.get(time, 0.0) + as_vector(f"in changes, the change of w at t = {time:g}", pair[1], q)
    return tuple((time, frozen(total[time])) for time in sorted(total))

"""From a log to a plant. Each output gets a model of its own, and the plant holds them side by side."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.linalg

from orblocks.arrays import as_count, as_positive
from orblocks.errors import ModelError
from orblocks.files.logs.columns import Columns
from orblocks.files.logs.reading import LogLike, as_columns
from orblocks.files.variables import naming
from orblocks.guard import guarded, warn
from orblocks.hints import Array
from orblocks.identification.output_error import SLOWEST, Data, Fit, Start
from orblocks.identification.record import Record, record_of
from orblocks.identification.result import IdentifiedPlant
from orblocks.identification.selection import Choice, chosen, with_whole_delays
from orblocks.linalg.spectrum import spectral_projector
from orblocks.linalg.threads import threads_for
from orblocks.linalg.transition import augment
from orblocks.lti.statespace import StateSpace

_HIGHEST_ORDER = 20
_POOR_FIT = 70.0  # percent
_TIME_CONSTANTS = 2.0  # that a log must last, to show a steady state
_TOGETHER = 1e-3  # the least singular value of inputs that move independently, each of unit size
_NEAR_ZERO = 1e-3  # a real pole below this value of z has no useful continuous counterpart


@guarded
def identify(
    log: LogLike,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    *,
    time: str | None = None,
    dt: float | None = None,
    order: int | None = None,
) -> IdentifiedPlant:
    """Fit a stable or integrating linear model to a log, by its simulation error. The log must be taken in open loop.

    The order, the delays, the operating point and the initial state are found from the data.

    Args:
        log: A text file such as a CSV, or columns by their names: a dict or a pandas DataFrame.
        inputs, outputs: The names of their columns. A name may add a unit, as in "T1 [°C]".
        time: The name of the column of times, where that is not plain from its name.
        dt: The time between two rows, in seconds, where no column has it. Otherwise the log is resampled to it.
        order: The number of poles of each output's model, where it is not to be chosen.
    """
    input_names, output_names = ([names] if isinstance(names, str) else list(names) for names in (inputs, outputs))
    if not input_names or not output_names:
        raise ModelError("name at least one input and one output")
    dt, order = None if dt is None else as_positive("dt", dt), None if order is None else as_count("order", order)
    if order is not None and order > _HIGHEST_ORDER:
        raise ModelError(f"order may be at most {_HIGHEST_ORDER}, but is {order}")
    columns = as_columns(log, [*input_names, *output_names])
    source = Path(log).name if isinstance(log, str | os.PathLike) else ""
    with naming(str(log)) if source else contextlib.nullcontext():
        places = [columns.find(name) for name in (*input_names, *output_names)]
        if len(set(places)) < len(places):
            raise ModelError(f"{columns.labels[max(places, key=places.count)]} is named twice; name each column once")
        record = record_of(columns, input_names, output_names, time or _time_column(columns, places), dt)
        _require_excitation(record, input_names, output_names)
    names = [tuple(map(columns.label, each)) for each in (input_names, output_names)]
    del columns  # the text of a long log is large

    data = [Data(record.u - record.before, y, record.before) for y in record.y.T]
    with threads_for(0):
        choices = [chosen(each, order) for each in data]
    best, validation = [choice.best for choice in choices], [100 - 100 * choice.validation_error for choice in choices]
    discrete = not all(map(_has_continuous_form, best))

    def plant(fits: list[Fit]) -> IdentifiedPlant:
        if discrete:
            fits = [with_whole_delays(fit, each) for fit, each in zip(fits, data, strict=True)]
        return _assembled(fits, record, discrete, np.array(validation), names, source)

    others = [
        [*best[:i], fit, *best[i + 1 :]]
        for i, choice in enumerate(choices)
        for fit in choice.others
        if discrete or _has_continuous_form(fit)
    ]
    found = plant(best)
    found = replace(found, alternatives=tuple(each for each in map(plant, others) if _is_plausible(each, found)))
    for note in (*record.notes, *_doubts(found, record, choices)):
        warn(f"{source}: {note}" if source else note, UserWarning)
    return found


def _time_column(columns: Columns, taken: list[int]) -> str | None:
    name = columns.time_column()
    return None if name is None or columns.find(name) in taken else name


def _require_excitation(record: Record, inputs: list[str], outputs: list[str]) -> None:
    u = np.vstack([record.before, record.u[:-1]])
    for name, column in zip((*inputs, *outputs), (*u.T, *record.y.T), strict=True):
        if np.nanmax(column) - np.nanmin(column) <= 1e-12 * np.nanmax(np.abs(column)):
            remedy = "step it, and log from before the step" if name in inputs else "check the sensor, or step further"
            raise ModelError(f"{name} never moves from {np.nanmax(column):g}, so the log shows nothing of it; {remedy}")
    moves = u - u.mean(axis=0)
    _, sizes, directions = np.linalg.svd(moves / np.linalg.norm(moves, axis=0), full_matrices=False)
    if sizes[-1] < _TOGETHER:
        together = " and ".join(name for name, part in zip(inputs, directions[-1], strict=True) if abs(part) > 0.1)
        raise ModelError(f"{together} only move together, so their effects cannot be told apart; move one at a time")


def _has_continuous_form(fit: Fit) -> bool:
    z = np.linalg.eigvals(fit.system().A)
    return not ((np.abs(z.imag) < _NEAR_ZERO) & (z.real < _NEAR_ZERO)).any()


def _continuous(system: StateSpace, dt: float) -> StateSpace:
    """The continuous system of which this one is the zero-order hold."""
    n, m = system.B.shape
    sizes = np.abs(system.B).max(axis=0) + np.finfo(float).tiny
    rates = scipy.linalg.logm(augment(system.A, system.B / sizes, np.eye(m)))[:n].real / dt
    return StateSpace(rates[:, :n], rates[:, n:] * sizes, system.C, system.D)


def _assembled(
    fits: list[Fit], record: Record, discrete: bool, validation: Array, names: list[tuple[str, ...]], source: str
) -> IdentifiedPlant:
    systems = [fit.system() if discrete else _continuous(fit.system(), record.dt) for fit in fits]
    A, C = (scipy.linalg.block_diag(*(getattr(each, name) for each in systems)) for name in "AC")
    B, D = (np.vstack([getattr(each, name) for each in systems]) for name in "BD")
    delay = np.array([fit.form.delays for fit in fits]) * (1.0 if discrete else record.dt)
    simulated = np.column_stack([fit.simulated for fit in fits])
    fit = 100 - 100 * np.sqrt(np.nanmean((record.y - simulated) ** 2, axis=0)) / np.nanstd(record.y, axis=0)
    starts, dt = {each.form.start for each in fits}, record.dt if discrete else None
    u = 0 * record.before if Start.FROM_ZERO in starts else record.before
    y = np.array(
        [each.offset + each.gains @ (u - record.before) * (each.form.start is not Start.FROM_ZERO) for each in fits]
    )
    plant = IdentifiedPlant(
        A, B, C, D, dt, delay, u + 0.0, y, fit, validation, simulated, names[0], names[1], (), record, source
    )
    plant = _about_the_middle(plant, record) if starts == {Start.FITTED} else plant
    return replace(plant, A=scipy.linalg.block_diag(*(_with_integrator(each, record) for each in systems)))


def _with_integrator(system: StateSpace, record: Record) -> Array:
    """The system's A, with its slowest pole made an integrator if the record cannot tell the two apart."""
    rates = system.A if system.dt is None else system.A - np.eye(len(system.A))
    values = np.linalg.eigvals(rates)
    k, length = np.abs(values).argmin(), len(record.u) * (record.dt if system.dt is None else 1.0)
    if values[k].imag or abs(values[k]) * length > 2 * SLOWEST:
        return system.A
    slowest = spectral_projector(rates, lambda each: np.arange(len(each)) == np.abs(each).argmin())
    return np.asarray(system.A - values[k].real * slowest)


def _about_the_middle(plant: IdentifiedPlant, record: Record) -> IdentifiedPlant:
    """A plant that never rested, about the steady state that is nearest to the middle of the log."""
    u, y = plant.u, plant.y
    sizes = np.append(
        record.u.std(axis=0) + 1e-3 * np.ptp(np.vstack([record.u, u]), axis=0), np.nanstd(record.y, axis=0)
    )
    middle = np.append(record.u.mean(axis=0) - u, np.nanmean(record.y, axis=0) - y)
    move = np.linalg.lstsq(np.vstack([np.eye(len(u)), plant.gains]) / sizes[:, None], middle / sizes)[0]
    return replace(plant, u=u + move, y=y + plant.gains @ move)


def _is_plausible(other: IdentifiedPlant, best: IdentifiedPlant) -> bool:
    """An extra pole that is far slower than the log can give a model any gain, and tells nothing of the plant."""
    integrates = best.slopes.any(axis=1, keepdims=True)
    own, wanted = (np.where(integrates, each.slopes, each.gains) for each in (other, best))
    return bool((np.abs(own - wanted) <= 0.5 * np.abs(wanted).max(axis=1, keepdims=True)).all())


def _doubts(plant: IdentifiedPlant, record: Record, choices: list[Choice]) -> list[str]:
    found = []
    first_move = int((record.u != record.before).any(axis=1).argmax())
    length = record.dt * (len(record.u) - first_move)
    for i, name in enumerate(plant.output_names):
        speed, drift = np.abs(plant.poles(i)).min(initial=np.inf), choices[i].best.drift
        fit = min(plant.fit[i], plant.validation_fit[i])
        if fit < _POOR_FIT:
            found.append(
                f"the fit of {name} is poor, {round(fit)} %: much of it is noise, a "
                "disturbance or not linear; look at the figure, and design with a wide margin"
            )
        if drift:
            found.append(
                f"{name} drifts by {drift:.3g} over the log, whatever the inputs do. The drift counts in the fit, but "
                "is no part of the model"
            )
        if plant.slopes[i].any():
            found.append(
                f"{name} shows no sign of settling in the {length:.3g} s from the first move, so the model integrates; "
                "if the plant does settle in the end, the model holds only over shorter times"
            )
        elif length * speed < _TIME_CONSTANTS:
            found.append(
                f"the log is too short to show where {name} settles: it lasts {length:.3g} s from the first move, and "
                f"the slowest time constant is {1 / speed:.3g} s, so the gain is a guess"
            )
        elif not choices[i].sure:
            found.append(
                f"the log leaves the steady-state gain of {name} in doubt, as its parts give different ones; log for "
                "longer, with steps that have time to settle"
            )
    return found

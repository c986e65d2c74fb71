"""From the arguments of a Problem to its attributes, and from a change of them to new arguments."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from orblocks.arrays import as_array, as_matrix, as_nonnegative, as_optional, as_square, as_vector
from orblocks.errors import ModelError, counted
from orblocks.guard import guarded
from orblocks.linalg.spectrum import modes
from orblocks.lti.conversion import as_state_space
from orblocks.lti.delay.augmentation import as_delay, delayed, lag_names, undelayed
from orblocks.problem.limits import as_limits
from orblocks.signals.realisation import as_changes

Arguments = dict[str, Any]
"""Arguments or attributes of a Problem, by name."""

_LARGEST = 1e150  # its square is still a float
_STATE_AXIS = {"A": 0, "B": 0, "C": -1, "P": 0, "Cm": -1, "x0": 0}


def checked(given: Arguments) -> Arguments:
    """Every attribute of the plant without its delay, with the defaults for what is None."""
    A, B, C, D = as_state_space(*(given[name] for name in "ABCD"))
    S = as_square("S", given["S"], allow_empty=True)
    (n, m), p, q = B.shape, len(C), len(S)
    Q = as_optional("Q", given["Q"], p, q)
    Cm, Dm, Qm = given["Cm"], given["Dm"], given["Qm"]
    if Cm is None:
        Cm, Dm, Qm = C, D if Dm is None else Dm, Q if Qm is None else Qm
    Cm = as_matrix("Cm", Cm, columns=n)
    if not Cm.size:
        raise ModelError("Cm is empty")
    values: Arguments = {
        **{"A": A, "B": B, "C": C, "S": S, "D": D, "Q": Q, "Cm": Cm},
        "P": as_optional("P", given["P"], n, q),
        "Dm": as_optional("Dm", Dm, len(Cm), m),
        "Qm": as_optional("Qm", Qm, len(Cm), q),
        "x0": as_vector("x0", given["x0"], n),
        "w0": as_vector("w0", given["w0"], q),
        "R": 0.0 - Q if given["R"] is None else as_matrix("R", given["R"], p, q),
        "state_names": as_names("state_names", given["state_names"], "x", n),
        "input_names": as_names("input_names", given["input_names"], "u", m),
        "output_names": as_names("output_names", given["output_names"], "e", p),
        "limits": as_limits(given["limits"], m),
        "noise": 0.0 if given["noise"] is None else as_nonnegative("noise", given["noise"]),
        "delay": as_delay(given["delay"], p, m),
        "changes": as_changes(given["changes"], q),
        "lags": (),
    }
    for name, value in values.items():
        if isinstance(value, np.ndarray) and value.size and max(value.max(), -value.min()) > _LARGEST:
            raise ModelError(f"{name} has an entry over {_LARGEST:g}, too large to compute with; choose other units")
    return values


def as_names(what: str, names: object, letter: str, count: int) -> tuple[str, ...]:
    """`count` strings; by default the letter with a number."""
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in names) or len(names) != count:
        raise ModelError(f"{what} must be a list of {counted(count, 'string')}, but is {names!r:.60}")
    return tuple(str(name) for name in names)


@guarded
def with_lags(plant: Arguments, own_sensors: bool) -> Arguments:
    """The attributes with the delay in the matrices. Sensors of its own, Cm, read the plant's x as it is."""
    delay, (p, n), sensors = plant["delay"], plant["C"].shape, len(plant["Cm"])
    to_sensors = np.tile(delay.min(axis=0), (sensors, 1)) if own_sensors else delay
    signals = np.array([mode.value for mode in modes(plant["S"])], dtype=complex)
    D, Dm = plant["D"], plant["Dm"]
    same = not own_sensors and np.array_equal(D, Dm)
    if not same:
        D, delay = np.vstack([D, Dm]), np.vstack([delay, to_sensors])
    model = delayed(plant["A"], plant["B"], plant["C"], D, delay, signals)
    added = len(model.A) - n
    Cm = model.C[-sensors:].copy()
    if own_sensors:
        Cm[:, :n] = plant["Cm"]
    elif not same:  # y has the states of e, and a feedthrough of its own
        fed = [lag.state for lag, (kind, _) in zip(model.lags, model.sources, strict=True) if kind == "input"]
        others = np.setdiff1d(np.arange(len(model.A)), fed)
        Cm[:, others] = model.C[:p, others]
    return {
        **plant,
        **{"A": model.A, "B": model.B, "C": model.C[:p], "D": model.D[:p], "Cm": Cm, "Dm": model.D[-sensors:]},
        "P": np.pad(plant["P"], ((0, added), (0, 0))),
        "x0": model.start @ plant["x0"],
        "state_names": plant["state_names"] + lag_names(model, n, plant["input_names"], plant["output_names"]),
        "lags": model.lags,
    }


def without_lags(problem: Arguments, stated: Arguments, changes: Arguments) -> Arguments:
    """Changes that may be written on all of a delayed problem's states, as changes of the plant's own."""
    n, total = len(stated["A"]), len(problem["A"])
    if changes.get("A") is not None and len(as_square("A", changes["A"])) != total:
        return changes
    arrays = {name: as_array(name, changes[name]) for name in _STATE_AXIS if changes.get(name) is not None}
    whole = {
        name: array
        for name, array in arrays.items()
        if array.ndim and total in (array.shape[_STATE_AXIS[name]], array.size if name == "x0" else None)
    }
    result = dict(changes)
    if whole.keys() & set("ABC"):
        result |= _plant_without_lags(problem, stated, changes, whole)
    for name in whole.keys() & {"P", "Cm"}:
        own, rest = np.split(whole[name], [n], axis=_STATE_AXIS[name])
        if rest.any():
            raise ModelError(
                f"{name} concerns the plant's own {counted(n, 'state')}, but has entries on those that stand for "
                "the delay; build it from the matrices of problem.replace(delay=None)"
            )
        result[name] = own
    if "x0" in whole:
        result["x0"] = whole["x0"].ravel()[:n]
    names = changes.get("state_names")
    if isinstance(names, list | tuple) and len(names) == total:
        result["state_names"] = names[:n]
    return result


def _plant_without_lags(problem: Arguments, stated: Arguments, changes: Arguments, whole: Arguments) -> Arguments:
    total = len(problem["A"])
    given = {name: whole.get(name, problem[name]) for name in "ABCD"}
    shape = len(as_matrix("C", given["C"], columns=total)), as_matrix("B", given["B"], rows=total).shape[1]
    if shape != problem["D"].shape:
        given["D"] = np.zeros(shape)
    # A delayed feedthrough sits in C, and leaves a zero in D. So a D that has those zeros is the delayed problem's.
    own = {name for name in "BC" if name in changes and name not in whole}
    if not whole.keys() & set("BC"):
        own.add("D")
    elif changes.get("D") is not None:
        D = as_matrix("D", changes["D"], *shape)
        if shape == problem["D"].shape and D[problem["delay"] > 0].any():
            own.add("D")
        else:
            given["D"] = D
    hidden = "Dm" in stated and not np.array_equal(stated["Dm"], problem["Dm"])
    if hidden and changes.get("Dm") is not None and not as_array("Dm", changes["Dm"]).any():
        raise ModelError('problem.Dm is zero where the feedthrough is delayed; change problem.stated()["Dm"] instead')
    plant = undelayed(given, problem["lags"], len(stated["A"]), None if "delay" in changes else stated["delay"])
    result: Arguments = {}
    for name in plant.keys() - own:
        old = stated.get(name, np.zeros(shape))
        same = old.shape == plant[name].shape and np.allclose(plant[name], old, 1e-12, 0)
        result[name] = stated.get(name) if same else plant[name]
    return result

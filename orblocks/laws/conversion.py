"""A user's own controller, in whatever form it is given, as a law."""

from types import SimpleNamespace

import numpy as np

from orblocks.arrays import as_count, as_matrix, as_positive
from orblocks.errors import ImproperError, ModelError
from orblocks.laws.law import SENSED, Controller, Law
from orblocks.lti.conversion import as_system
from orblocks.lti.statespace import StateSpace


def require_sound(law: Law) -> None:
    """Refuse a law of the user's own whose declarations and first step do not fit each other."""
    name = type(law).__name__
    if not isinstance(law.readings, dict) or not law.inputs:
        raise ModelError(f"{name}.readings must give the width of each signal out of {SENSED}, such as {{'e': 1}}")
    width = sum(as_count(f"the width of {name}'s reading {signal}", each) for signal, each in law.readings.items())
    if law.dt is not None:
        as_positive(f"{name}.dt", law.dt)
    elif law.latency:
        raise ModelError(f"{name}.latency counts samples, so it needs a dt")

    def require_vector(what: str, value: object, size: int | None = None) -> None:
        if not isinstance(value, np.ndarray) or value.shape != (value.size if size is None else size,):
            raise ModelError(f"{name}: {what} must be a numpy array of shape ({size or 'n'},), but is {value!r:.60}")

    state = law.initial_state()
    require_vector("the initial state", state)
    result = law.step(state.astype(float), np.zeros(width))
    if not (isinstance(result, tuple) and len(result) == 2 and callable(result[1])):
        raise ModelError(f"{name}.step must return the command, and a function that takes the applied input")
    require_vector(f"with commands = {law.commands}, the command", result[0], law.commands)
    require_vector("the next state" if law.dt else "the rate of the state", result[1](result[0]), len(state))


def as_controller(thing: object) -> Controller:
    """Convert a user's controller to its linear form: a law, a block that holds matrices, or a system from e to u.

    The system may be continuous or discrete.
    """
    own = getattr(thing, "controller", thing)
    if isinstance(own, Law):
        return own.frozen()
    K, L = getattr(thing, "K", None), getattr(thing, "L", None)
    if K is not None and L is not None:
        return Controller.static(np.array(K), np.array(L))
    dt = getattr(thing, "dt", None)
    if dt is True:
        raise ModelError("the controller is a discrete-time system with no sample time; give it its dt")
    A, B, C, D = _realisation(thing)
    inputs = tuple(getattr(thing, "inlabels", None) or ("e",))
    if inputs not in (("e",), ("y",)):
        raise ModelError(f"a controller of your own must read e or y, but this one reads {', '.join(inputs)}")
    return Controller(A, B, C, D, inputs, (D.shape[1],), as_positive("dt", dt) if dt else None)


def _realisation(system: object) -> StateSpace:
    """The matrices of a controller, without its sample time. Unlike a plant, a controller may be a plain gain."""
    if hasattr(system, "to_ss") and hasattr(system, "to_zpk") and getattr(system, "dt", None):  # scipy's dlti
        system = system.to_ss()
    if hasattr(system, "noutputs") and hasattr(system, "num") and hasattr(system, "den"):  # python-control's tf
        if all(len(entry) == 1 for part in (system.num, system.den) for row in part for entry in row):
            return _gain(np.array(system.num)[..., 0] / np.array(system.den)[..., 0])
        system = SimpleNamespace(num=system.num, den=system.den, noutputs=system.noutputs)
    elif all(hasattr(system, name) for name in "ABCD"):
        system = tuple(getattr(system, name) for name in "ABCD")
    elif not isinstance(system, tuple | list) and not hasattr(system, "to_zpk"):
        raise ModelError(
            "a linear controller must be a design, (A, B, C, D), a scipy.signal or python-control system, or a block "
            f"that holds its matrices, but is {system!r:.60}"
        )
    if isinstance(system, tuple | list) and len(system) == 4 and not np.size(system[0]):
        return _gain(system[3])
    try:
        found = as_system(system)
    except ImproperError:
        raise ImproperError(
            "the controller has more zeros than poles, so it cannot be simulated or run; add a filter to its "
            "derivative, as in kd s / (tf s + 1)"
        ) from None
    return StateSpace(found.A, found.B, found.C, found.D)


def _gain(gain: object) -> StateSpace:
    return StateSpace.gain(as_matrix("the controller's gain", gain))

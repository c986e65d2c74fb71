"""A balanced plant together with the signals that drive it. Here A, B and C are on the joint state (x, w)."""

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.balancing import balance_exosystem, own_rates, without_negligible
from orblocks.linalg.spectrum import coupled_groups
from orblocks.linalg.tolerances import RANK
from orblocks.lti.scaling import ScaledSystem, prescale, prescale_at


def joint_units(plant: ScaledSystem, A: Array, C: Array) -> Array:
    """The plant's units of x, then units of w in which each signal acts on it as strongly as its own states do."""
    n = len(plant.A)
    S, w = balance_exosystem(A[n:, n:], plant.size)
    sensors = _sensor_units(plant, C)[:, None]
    shown = np.divide(without_negligible(C[:, n:]), sensors, out=np.zeros(C[:, n:].shape), where=sensors > 0)
    effects = np.abs(np.vstack([without_negligible(A[:n, n:]) / plant.x[:, None], shown]) * w).max(axis=0)
    for signal in coupled_groups(S != 0) if len(S) else []:
        w[signal] *= plant.size / (effects[signal].max() or plant.size)
    return np.concatenate([plant.x, w])


def joint_dual(plant: ScaledSystem, A: Array, B: Array, C: Array, *, as_stated: bool = False) -> ScaledSystem:
    """The balanced (A', C', B'), in delta form.

    The units of w are arbitrary, so a signal whose effect looks like rounding is scaled up before that is judged.
    No units affect the result, unless the balancing is to start from sensors and inputs `as_stated`.
    """
    A, B = plant.time_base.delta(A), plant.time_base.per_time(B)
    n, z = len(plant.A), joint_units(plant, A, C)
    joint = A * z / z[:, None]
    joint[:n, :n] = plant.A
    joint[n:, n:] *= balance_exosystem(A[n:, n:])[0] != 0
    y, u = np.ones(len(C)), np.ones(B.shape[1])
    if not as_stated:
        y, u = _sensor_units(plant, C), plant.u
        y = np.where(y > 0, y, np.abs(C * z).max(axis=1) / plant.size + ~C.any(axis=1))
    dual = prescale(joint.T, (C * z / y[:, None]).T, (B * u / z[:, None]).T)
    dual = ScaledSystem(dual.A, dual.B, dual.C, dual.D, dual.x / z, dual.u / y, dual.y / u, dual.size, plant.dt)
    if as_stated:
        return dual
    rates = own_rates(dual.A)
    rates = rates[rates > RANK * dual.size]
    return prescale_at(dual, float(np.exp(np.log(rates).mean())) if rates.size else dual.size)


def _sensor_units(plant: ScaledSystem, C: Array) -> Array:
    """Those in which each row on x has the plant's size; 0 for a sensor of w alone."""
    return np.linalg.norm(without_negligible(C[:, : len(plant.A)]) * plant.x, axis=1) / plant.size

"""What stands in the way of a specification: what proves it impossible, and what makes it hard."""

from collections.abc import Callable

import numpy as np

from orblocks.design.geometry import structure
from orblocks.design.tuning.scaled_plant import ScaledPlant
from orblocks.design.tuning.specification import Specification
from orblocks.errors import DesignError, spell_modes
from orblocks.hints import Array
from orblocks.lti.conversion import as_state_space
from orblocks.lti.scaling import prescale
from orblocks.problem import Problem
from orblocks.problem.model_reduction import SMALL
from orblocks.remedies import keyword

_FELT_WITHIN = 10.0  # a limit on the bandwidth within this factor of what the loop needs is felt
_STEEP = 2.5  # integrators' worth of slope; from three on, no moderate lead leaves a phase margin


def require_possible(
    problem: Problem, wanted: Specification, scaled: Callable[[Problem, Specification], ScaledPlant]
) -> None:
    """Refuse a specification that no controller can meet. `scaled` gives the plant with the controller's sensors."""
    if wanted.noise_gain is not None and problem.n <= SMALL:
        least = scaled(problem, wanted).least_noise_gain
        if wanted.missed({"noise_gain": least}):
            raise DesignError(
                f"{keyword('noise_gain', wanted.noise_gain)} is impossible: to hold the signals, the loop must invert "
                f"the plant at their frequencies, and that takes a gain of {least:.5g}; allow more than that"
            )
    # Until the input acts, a plant at rest keeps the whole error of a step.
    dead_time = (0.0 if problem.delay is None else problem.delay.min()) * (problem.dt or 1.0)
    dead_time += (wanted.dt or 0.0) * wanted.latency
    only_a_step = not (problem.S.any() or problem.P.any() or problem.x0.any() or problem.changes)
    if only_a_step and (problem.Q @ problem.w0).any() and (wanted.settling_time or np.inf) < dead_time:
        raise DesignError(
            f"{keyword('settling_time', wanted.settling_time)} is impossible: no input acts before the delay of "
            f"{dead_time:g} is over; allow more time than that"
        )


def obstacles(plant: ScaledPlant, wanted: Specification) -> str:
    """Each cause that applies, with its remedy."""
    problem = plant.problem
    n = min((lag.state for lag in problem.lags), default=problem.n)
    poles = problem.time_base.poles_of_delta(problem.balanced.A[:n, :n])
    unstable = poles[poles.real > 1e-6 * np.abs(poles).max(initial=0)]
    needed = max(np.abs(unstable).max(initial=0), plant.rate if wanted.settling_time or not unstable.size else 0.0)
    found = []
    zeros = _unstable_zeros(plant)
    if (slow := zeros[np.abs(zeros) < _FELT_WITHIN * needed]).size:
        found.append(
            f"the unstable zero at {spell_modes(slow)} keeps the loop slower than about {np.abs(slow).min() / 2:.2g} "
            "rad/s (another sensor, Cm, or another actuator may remove it)"
        )
    delay = (0.0 if problem.delay is None else problem.delay.max()) * (problem.dt or 1.0)
    if delay * needed * _FELT_WITHIN > 1:
        found.append(f"the delay of {delay:g} keeps the loop slower than about {1 / delay:.2g} rad/s")
    if wanted.dt is not None and (wait := wanted.dt * (wanted.latency + 0.5)) * needed * _FELT_WITHIN > 1:
        found.append(f"the sampled input acts {wait:g} late on average (take a shorter dt, or less latency)")
    if unstable.size:
        found.append(
            f"the unstable pole at {spell_modes(unstable)} needs a loop faster than about "
            f"{2 * np.abs(unstable).max():.2g} rad/s"
        )
    if (slope := _slope(plant, needed)) > _STEEP:
        sensed = "e alone" if len(plant.inputs) == 1 else "these sensors"
        found.append(
            f"near {needed:.2g} rad/s the plant lags like {slope:.0f} integrators in a row, which {sensed} cannot make "
            "up for: a sensor is missing (measure a state between input and output, with Cm)"
        )
    if wanted.noise_gain is not None:
        found.append(f"a noise gain of {wanted.noise_gain:g} may be too little")
    if wanted.order is not None:
        found.append(f"an order of {wanted.order} may be too low (leave order out)")
    return "; ".join(found) or "no single obstacle stands out: the plant's resonances or its coupling limit the loop"


def _unstable_zeros(plant: ScaledPlant) -> Array:
    """Those of the plant itself, from u to e: not those of its delays' approximants, nor of the sampling."""
    own = as_state_space(*map(plant.problem.stated().get, "ABCD"))
    if not len(own.A):
        return np.zeros(0, dtype=complex)
    b = prescale(*own)
    zeros = plant.problem.time_base.poles_of(structure(b).zeros)
    return zeros[zeros.real > 1e-6 * np.abs(zeros)]


def _slope(plant: ScaledPlant, frequency: float) -> float:
    """How steeply the gain of the best sensor falls above the frequency, in powers of it."""
    rows, columns = plant.scales(frequency)
    G = rows[:, None] * plant.response(frequency * np.array([1, 4]) * np.exp(1.3j)) * columns
    gains = np.linalg.norm(G, axis=2)
    return float(np.log(gains[0] / gains[1])[gains[1] > 0].min(initial=np.inf) / np.log(4))

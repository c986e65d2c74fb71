"""What the tuner minimises. It is the same for every structure.

The cost is a sum of terms, each of the form ``weight × max(log(figure / threshold), 0)``, or ``weight × log(figure)``
where there is no threshold. Logarithms make each weight an exchange rate, whatever the units. Every figure is the
worst over the plants, and less is better:

    "margin"            1 over the disk margin
    "peak_sensitivity"  the peak of the sensitivity
    "noise_gain"        the peak gain from the sensors to u
    "effort"            the same in the plant's own scales, in which the plant has unit gain at the loop's rate
    "steady effort"     the size of u that holds a reference and a small load, in those scales. It keeps spare inputs
                        from opposing each other
    "settling_time"     the largest error after that time, over the band that it is to stay in
    "overshoot"         1 plus the overshoot
    "load", "tracking"  the integral of |e| after a load, and after a reference. A late error counts more, except in
                        the "load" of a design with a noise gain, which is the plain IAE
    "pulse"             the same after a pulse at the input, where the load has no constant part. Without it, a
                        controller could cancel the plant's integrator, and the loop would drift
    "fast gain"         the loop's gain far above its rate. A plant with feedthrough needs no more input however fast
                        its loop is, so nothing else would bound that
    "shifted margin"    1 over the disk margin, with the plant's light resonances moved up and down

A bound of the specification is a term with a large weight, which is an exact penalty (Nocedal and Wright, "Numerical
Optimization", 2006, section 17.2). The other terms do not depend on the values of the bounds, so a looser bound only
widens the choice.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from orblocks.design.tuning.scaled_plant import ScaledPlant
from orblocks.design.tuning.specification import Specification
from orblocks.hints import Array

_PENALTY = 20.0  # the first weight of a bound
_AIM = 8.0  # the weight of the margin that is aimed at where none is asked for
_OVERSHOOT_RATE = 4.0  # a point of overshoot counts like this many percent of another figure
_COMFORTABLE_MARGIN, _AMPLE_MARGIN = 1.0, 1.8  # a margin is worth much up to the first, and little past the second
_SHIFTED_MARGIN = 0.3  # is aimed at with the resonances moved
_PROMPT_LOAD = 3.0  # over the rate: the "load" of a loop that rejects one about as fast as it settles
_MODEST_OVERSHOOT = 0.1
_SLIGHT_EFFORT = 0.3  # times the plant's inverse gain
_EFFORT, _EFFORT_AT_A_SENSITIVITY = 3.0, 10.0  # times the plant's inverse gain: the noise gain where none is given

_ROOM = {"margin": 0.003, "peak_sensitivity": 0.001, "noise_gain": 0.001, "settling_time": 0.05, "overshoot": 0.05}
"""The fraction of each bound that is left for what lies between the points of the grids."""

_ROOM_IN_A_BOX = 0.12  # the same for the settling band, where the plants between the members swing in other phases
_FORGIVEN = {"margin": 0.002, "settling_time": 0.03}  # an excess that the room covers, or else the next
_LEAST_FORGIVEN = 6e-4


class Term(NamedTuple):
    """One term of the cost."""

    figure: str
    weight: float
    threshold: float | None = None


@dataclass(frozen=True, eq=False)
class Objective:
    """The terms of the cost, and what the figures need to know.

    Attributes:
        preferences: The terms that choose among the controllers that meet the bounds.
        aims: The thresholds that are worth a longer search, but are not promised.
        bounds: The thresholds of the specification.
        sensor_scales, input_scales: The plant's own scale of each signal that is fed back, and of each input.
        rate: About how fast the loop is meant to be, in 1/s.
        modes: The modes of the loads and the references that stand for the problem's signals.
        settling_time: The one that is asked for, or None.
        in_own_units: Whether "load" is the problem's disturbance, or else a unit step, in the user's units.
        shifted: The number of plants, after the others, that have their resonances moved.
        penalty: The weight of a bound.
        noise_room: The fraction by which "noise_gain" is overstated where the sensitivity is not small. Where it is,
            the plant dictates the gain, which may equal the bound.
    """

    preferences: tuple[Term, ...]
    aims: Mapping[str, float]
    bounds: Mapping[str, float]
    sensor_scales: Array
    input_scales: Array
    rate: float
    modes: tuple[complex, ...]
    settling_time: float | None
    in_own_units: bool
    shifted: int = 0
    penalty: float = _PENALTY
    noise_room: float = _ROOM["noise_gain"]

    @classmethod
    def of(cls, wanted: Specification, plant: ScaledPlant, overshoots: bool, box: bool) -> "Objective":
        """The objective of a specification.

        Args:
            wanted: The specification.
            plant: The nominal plant.
            overshoots: Whether an output starts with an error, so that it has an overshoot.
            box: Whether there are plants between those that are tuned on.
        """
        aims, bounds = aims_and_bounds(wanted, overshoots, box)
        return cls(
            preferences=(*_preferences(wanted, plant, overshoots), *_safeguards(plant)),
            aims=aims,
            bounds=bounds,
            sensor_scales=plant.sensor_scales,
            input_scales=plant.input_scales,
            rate=plant.rate,
            modes=tuple(plant.model_modes or [complex(-plant.rate)]),
            settling_time=wanted.settling_time,
            in_own_units=wanted.noise_gain is not None,
        )

    @property
    def terms(self) -> list[Term]:
        """All the terms of the cost."""
        weighted = [(_AIM, self.aims), (self.penalty, self.bounds)]
        return [
            *self.preferences,
            *(
                Term(name, weight * (_OVERSHOOT_RATE if name == "overshoot" else 1), threshold)
                for weight, thresholds in weighted
                for name, threshold in thresholds.items()
            ),
        ]

    def cost(self, figure: Callable[[str], float], forgiving: bool = False) -> float:
        """The cost of a controller.

        Args:
            figure: It gives the controller's figures, by name.
            forgiving: Whether to pass over a slight excess, such as another grid shows.
        """
        cost = 0.0
        for name, weight, threshold in self.terms:
            if threshold is None:
                cost += weight * _log(name, figure(name))
            else:
                cost += weight * _excess(name, figure(name), threshold, forgiving and weight >= _AIM)
        return cost

    def excess(self, figure: Callable[[str], float], aims: bool = False, forgiving: bool = True) -> float:
        """By how much the bounds are missed, or else the aims, as a sum of logarithms."""
        thresholds = self.aims if aims else self.bounds
        return sum(_excess(name, figure(name), most, forgiving) for name, most in thresholds.items())

    def with_shifted(self, count: int) -> "Objective":
        """The same for this many plants with moved resonances."""
        shifted_aim = {"shifted margin": 1 / _SHIFTED_MARGIN} if count else {}
        return replace(self, shifted=count, aims={**self.aims, **shifted_aim})

    def tightened(self, name: str, factor: float) -> "Objective":
        """The same with the threshold of one figure multiplied by a factor."""
        if name == "noise_gain":
            return replace(self, noise_room=1.5 * self.noise_room + 1 / factor - 1)
        if name in self.bounds:
            return replace(self, bounds={**self.bounds, name: factor * self.bounds[name]})
        return replace(self, aims={**self.aims, name: factor * self.aims[name]})


def aims_and_bounds(wanted: Specification, overshoots: bool, box: bool) -> tuple[dict[str, float], dict[str, float]]:
    """The thresholds of a specification. The arguments are those of `Objective.of`."""
    bounds = {name: _threshold(name, bound) for name, bound in wanted.bounds.items()}
    if box and wanted.settling_time is not None:
        bounds["settling_time"] = 1 - _ROOM_IN_A_BOX
    if not overshoots:
        bounds.pop("overshoot", None)
    robustness_is_given = wanted.margin is not None or wanted.peak_sensitivity is not None
    return {} if robustness_is_given else {"margin": _threshold("margin", wanted.least_margin)}, bounds


def _preferences(wanted: Specification, plant: ScaledPlant, overshoots: bool) -> tuple[Term, ...]:
    """Of speed, noise and robustness, make the most of the one that the specification leaves open."""
    if wanted.noise_gain is not None:
        if wanted.settling_time is not None and wanted.margin is None and wanted.peak_sensitivity is None:
            return Term("margin", 1.0), Term("load", 0.06), Term("tracking", 0.02)
        return Term("load", 1.0), Term("tracking", 0.01)
    terms = []
    # Without an internal model the gain could fall to zero, and its logarithm without end.
    slight = None if plant.model_modes else _SLIGHT_EFFORT
    if wanted.peak_sensitivity is None:
        terms.append(Term("margin", 2.5 if wanted.settling_time is None else 1.3, 1 / _COMFORTABLE_MARGIN))
    if overshoots and wanted.overshoot is None and 0 in plant.model_modes:  # it matters to a set point
        terms.append(Term("overshoot", 2.0, 1 + _MODEST_OVERSHOOT))
    if wanted.settling_time is not None:
        spare_time = Term("margin", 0.4, 1 / _AMPLE_MARGIN)  # is spent on robustness
        load = Term("load", 0.4, _PROMPT_LOAD / plant.rate)
        return *terms, spare_time, Term("effort", 1.0, slight), load, Term("load", 0.1), Term("tracking", 0.05)
    effort = plant.least_effort * (_EFFORT if wanted.peak_sensitivity is None else _EFFORT_AT_A_SENSITIVITY)
    terms += [Term("load", 0.5), Term("tracking", 0.5)]
    return *terms, Term("effort", 0.1, slight), Term("effort", 2.0, effort)


def _safeguards(plant: ScaledPlant) -> Iterator[Term]:
    """The terms against what no other figure would notice."""
    if 0 not in plant.model_modes:
        yield Term("pulse", 0.1)
    if plant.problem.D.any():
        yield Term("fast gain", 3.0, 1.0)
    if plant.problem.m > plant.problem.p:
        yield Term("steady effort", 2.0)


def _threshold(name: str, bound: float) -> float:
    """A bound of the specification, as the threshold of the figure that has its name."""
    inside = 1 - _ROOM[name]
    if name == "noise_gain":
        return bound * (1 + 2e-5)  # its room is `noise_room`
    return {"margin": inside / bound, "overshoot": 1 + inside * bound, "settling_time": inside}.get(
        name, inside * bound
    )


def _excess(name: str, value: float, threshold: float, forgiving: bool) -> float:
    forgiven = _FORGIVEN.get(name, _LEAST_FORGIVEN)
    if name == "overshoot":  # a bound may be far smaller than that
        forgiven = min(forgiven, _ROOM[name] * abs(threshold - 1))
    return max(_log(name, value / threshold) - (forgiven if forgiving else 0.0), 0.0)


def _log(name: str, value: float) -> float:
    if value <= 0:
        raise FloatingPointError(f"the loop's {name} underflows")
    return math.log(value)

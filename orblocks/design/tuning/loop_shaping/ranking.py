"""Try one regulator on the plant, and score it as its engineer would."""

import math
from dataclasses import dataclass

import numpy as np

from orblocks.analysis.margins import LoopMargins
from orblocks.design.tuning.loop_shaping.coarse_response import TimeGrid, answer, own_response
from orblocks.design.tuning.loop_shaping.glover_mcfarlane import Shaped, Weights, as_controller
from orblocks.design.tuning.loop_shaping.prefilter import reference_modes, with_prefilter
from orblocks.design.tuning.loop_shaping.scaled_plant import ScaledPlant
from orblocks.design.tuning.specification import AIM, Specification
from orblocks.hints import Array
from orblocks.laws.linear import Controller
from orblocks.lti.connection import lft
from orblocks.timeresp.step_info import estimate_step_info

# A score is a sum of logarithms, so that each weight is an exchange rate: at 0.3, ten times the input must buy a
# loop twice as fast. Missing the margin outweighs all of that, and missing what the user asked for outweighs it.
MISSED, LOW_MARGIN = 1000.0, 100.0
_SLOPE = 0.3  # a margin 3 % nearer to its aim is worth a loop 2.5 times slower
_EFFORT = 0.3
_COMFORTABLE, _COMFORT = 1.0, 1.2  # a margin is worth having up to the first, at the second's rate
_FAST_ENOUGH = 1.5  # in time constants of the plant: a faster loop gains little
_TRUSTED = 5.0  # times the plant's rate: a model says little about what lies far above its own poles
_EARLY = 0.7  # of the settling time asked for: to settle sooner only costs input
_TAIL_BAND, _TAIL_TIME = (
    0.002,
    2.5,
)  # an error should go on dying out once inside its band: tenfold in such settling times
_SAFETY = 1.02  # what the sketches may be off by
_FILTER_RATES = 2.0 ** np.arange(-1, 3, 0.75)  # times the rate of the loop
_SHARES = np.linspace(0, 1, 9)


@dataclass(frozen=True)
class Candidate:
    """A candidate, with its sketched figures. A lower score is better."""

    score: float
    shape: Weights
    shaped: Shaped
    controller: Controller
    margin: float
    guide: float
    """The score without its steps, which a search could not climb over."""


class Ranking:
    """Scores regulators for one plant against one specification."""

    def __init__(self, plant: ScaledPlant, wanted: Specification) -> None:
        self.plant, self.wanted = plant, wanted
        rows, columns = plant.scales(plant.rate)
        self._e_scale, self._u_scale = (rows / plant.units[0])[: plant.problem.p], columns * plant.units[1]
        self._probes = np.unique([complex(max(mode.value.real, 0), mode.value.imag) for mode in plant.modes] or [0j])
        self._trusted = _TRUSTED * max(plant.rate, plant.least_rate)
        self.filtered = reference_modes(plant.problem) if wanted.overshoot is not None else []
        """The modes of the reference filter, if there is to be one."""

    def __call__(self, shape: Weights, shaped: Shaped) -> Candidate | None:
        """None for an unstable loop."""
        plant, wanted = self.plant, self.wanted
        controller = as_controller(plant, shaped)
        margins = LoopMargins(plant.problem, controller, lft(plant.open_loop, controller), coarse=True)
        if not (margin := margins.coarse_disk()):
            return None
        clock = TimeGrid.of(plant.problem, margins.sensitivity.poles, plant.dt)
        general = answer(margins.sensitivity.loop, clock, self._probes, self._e_scale, self._u_scale)
        score = _COMFORT * max(math.log(_COMFORTABLE / margin), 0.0)
        score += max(math.log(margins.bandwidth() / self._trusted), 0.0)
        if wanted.settling_time is None:
            score += math.log(general.time * plant.rate + _FAST_ENOUGH) + _EFFORT * math.log(general.effort + 0.5)
        else:  # other signals than the problem's own should not take for ever, nor noise be amplified without need
            score += 0.5 * math.log(general.load_time * plant.rate + 2) + 0.1 * math.log(general.effort + 0.5)
        short, missed = max(math.log(_SAFETY * (wanted.margin or AIM) / margin), 0.0), 0.0
        if wanted.timed:
            rate = plant.rate if wanted.settling_time else 1 / general.time
            clock = TimeGrid.of(plant.problem, np.append(margins.sensitivity.poles, -rate * _FILTER_RATES), plant.dt)
            plain = own_response(plant.problem, margins.sensitivity.loop, clock)
            more, missed, controller = self._best_filter(controller, clock, plain, rate)
            score += more
        guide = score + _SLOPE * LOW_MARGIN * (short + missed / 2)
        score += _step(short, LOW_MARGIN if wanted.margin is None else MISSED) + _step(missed, MISSED)
        return Candidate(float(score), shape, shaped, controller, margin, guide) if math.isfinite(score) else None

    def _best_filter(
        self, controller: Controller, clock: TimeGrid, plain: Array, rate: float
    ) -> tuple[float, float, Controller]:
        """The response is affine in the filter's share, so one run serves for all shares."""
        plant = self.plant
        choices, responses = [(0.0, 0.0)], [plain[None]]
        for filter_rate in rate * _FILTER_RATES if self.filtered else ():
            if filter_rate * (plant.dt or 0) * len(self.filtered) > 0.5:
                continue  # too fast for the clock
            loop = lft(plant.open_loop_with_reference, with_prefilter(controller, self.filtered, filter_rate, 1.0))
            responses.append(plain + _SHARES[1:, None, None] * (own_response(plant.problem, loop, clock) - plain))
            choices += [(filter_rate, share) for share in _SHARES[1:]]
        scores, missed = self._timing(clock.t, np.concatenate(responses))
        best = (scores + _step(missed, MISSED)).argmin()
        if best:
            controller = with_prefilter(controller, self.filtered, *choices[best])
        return float(scores[best]), float(missed[best]), controller

    def _timing(self, t: Array, responses: Array) -> tuple[Array, Array]:
        """(the score, by how much the specification is missed) of each response."""
        wanted, p = self.wanted, self.plant.problem.p
        settling, overshoot = estimate_step_info(t, responses[..., :p])
        settling = np.maximum(settling, t[1])
        if wanted.settling_time is None:
            scores, missed = 0.5 * np.log(settling), np.zeros(len(settling))
        else:
            peak = np.abs(responses[:, t <= wanted.settling_time, p:] / self._u_scale).max(axis=(1, 2))
            peak *= np.abs(responses[..., :p] * self._e_scale).max(axis=(1, 2))  # of the input, times that of e
            late = np.log(_SAFETY * settling / wanted.settling_time)
            scores = np.log(np.maximum(peak, np.finfo(float).tiny)) / 2 + 2 * np.maximum(math.log(_EARLY) - late, 0.0)
            tail = estimate_step_info(t, responses[..., :p], _TAIL_BAND)[0] / wanted.settling_time
            scores += np.log(np.maximum(tail / _TAIL_TIME, 1.0))
            missed = np.maximum(late, 0.0)
        if wanted.overshoot is None:
            scores += np.minimum(overshoot, 1.0)
        else:
            missed += 5 * np.maximum(overshoot - 0.9 * wanted.overshoot, 0.0)
        return scores, missed


def _step(excess: Array | float, weight: float) -> Array:
    return weight * np.where(excess > 0, 1 + _SLOPE * excess, 0.0)

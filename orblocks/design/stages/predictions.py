"""The matrices of a reference governor, whose equations are in `laws.governor`.

For each plant, the linear loop is closed on the model of `governor_models`, and its bounded signals are written as
functions of the present state. Those signals are the inputs, their slopes, and what `output_limits` bounds. On a
nonlinear plant there is one more for each output: the lead of g over a lagged copy of it. A bound on that limits the
slope of a large move, and leaves a small step alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orblocks.analysis.closed_loop import ClosedLoop
from orblocks.design.stages.governor_models import PlantModel
from orblocks.hints import Array
from orblocks.laws.governor import LAG, Governor, governed_readings
from orblocks.laws.law import PARAMETER, Law
from orblocks.laws.own import set_point_shift
from orblocks.linalg.transition import StateTransition, augment
from orblocks.problem import Problem
from orblocks.problem.equilibria import largest_move
from orblocks.problem.limits import Limits
from orblocks.problem.model_reduction import pole_speeds

_OBSERVER_RATE = 0.4  # of the loop's bandwidth. A faster observer passes the sensors' noise on to the decisions
_RADIANS_A_DECISION = 0.2  # of a continuous law, at its bandwidth
_COARSE_SAMPLE = 0.25  # radians of the fastest motion; past that, the outputs are also predicted between the samples
_DECISIONS = (50, 200)  # the least and the most of a continuous law, in a settling time
_PLAN_RATIO = 1.4  # from one length of plan to the next
_SHORTEST_PLAN, _LONGEST_PLAN = 0.1, 30.0  # after the jump, in settling times
_TIME_RATIO = 1.12  # from one time of the prediction to the next
_RADIANS_A_TIME = 0.4  # the same, of a mode that still swings
_LIFETIME = 3.0  # time constants for which it does
_MOST_TIMES = 150
_STEADY = 50.0  # time constants of the slowest pole, after which the loop has its steady state
_NO_EFFECT, _NO_STEADY_EFFECT = 1e-12, 1e-7  # of a signal's peak after a step
_SLACK = 0.02  # of an input's swing, by which it may pass a limit at which it rests


@dataclass(frozen=True, eq=False)
class Member:
    """A plant that the governor predicts on.

    Attributes:
        loop: Its loop, without the governor.
        span: The least and the greatest value of the governor's selector at which it counts.
        shifted: Whether it is the nominal plant at another equilibrium, so that its signals count from that.
        loaded: Whether its estimate starts with the loads that its problem has at t = 0.
    """

    loop: ClosedLoop
    span: Array
    shifted: bool
    loaded: bool = False


def governor_for(law: Law, members: Sequence[Member], selector: Array, lead: Array | None) -> Governor:
    """The governor of a law, with no room at the output limits.

    Args:
        law: The law, which must be linear within its limits, or a schedule of such laws.
        members: The plants, with the nominal one first.
        selector: The row that gives, from g and the parameter of a schedule, the number that their spans are for.
        lead: The bound on the lead of each output's g, or None where that is not a signal.
    """
    nominal, poles = members[0].loop.problem, np.concatenate([member.loop.poles for member in members])
    bandwidth = max(member.loop.margins.bandwidth() for member in members)
    settling_time = max(_settling_time(member.loop) for member in members)
    period = law.dt or _period(bandwidth, settling_time)
    fastest = pole_speeds(nominal).max(initial=bandwidth)
    halfway = bool(law.dt and nominal.dt is None and fastest * period > _COARSE_SAMPLE)
    lag = None if lead is None else LAG * settling_time
    loops = [_Loop(law, member, nominal, period, lag, halfway) for member in members]

    shortest = max(_SHORTEST_PLAN * settling_time / period, 2.0)
    count = math.ceil(math.log(_LONGEST_PLAN / _SHORTEST_PLAN, _PLAN_RATIO))
    lengths = np.unique(np.append(1.0, np.round(shortest * _PLAN_RATIO ** np.arange(count))))
    times = _times(poles * period, lengths[-1] + 2 * settling_time / period)
    steady = math.ceil(_STEADY / np.abs(poles.real).min(initial=1 / settling_time) / period)
    size = max(loop.size for loop in loops)
    effects = np.array([loop.effects(lengths, times) for loop in loops])
    free = np.array([loop.padded(loop.free(times, steady), size, -1) for loop in loops])
    # A signal that g has yet to reach is not looked at, nor what a Padé approximant makes of it meanwhile.
    peaks = np.abs(effects[:, :1]).max(axis=2, keepdims=True)
    waits = np.array([loop.dead_times for loop in loops])[:, None, None, :, None]
    effects[(np.abs(effects) <= _NO_EFFECT * peaks) | (period * times[:, None, None] < waits)] = 0.0
    free[:, :-1][~effects.any(axis=(1, 4))] = 0.0
    sensors = loops[0].sensors
    gains = free[:, -1, :, size + sensors : size + sensors + nominal.p]
    gains[np.abs(gains) < _NO_STEADY_EFFECT * peaks[:, 0, 0]] = 0.0
    move = np.abs(largest_move(nominal))
    return Governor(
        period=period,
        shift=set_point_shift(nominal, governed_readings(law, nominal.p)),
        observer=np.array([loop.padded(loop.padded(loop.observer, size, 1), size, 0) for loop in loops]),
        settled=np.array([loop.padded(loop.settled, size, 0) for loop in loops]),
        free=free,
        effects=effects,
        gains=gains.copy(),
        lengths=lengths,
        input_bounds=_with_slack(_sides([limits for _, limits in _bounded_inputs(law)]), peaks[0, 0, 0] @ move),
        output_bounds=_sides([nominal.output_limits] * (1 + halfway) if nominal.output_limits else []),
        lead=lead,
        room=0.0,
        settling_time=settling_time,
        selector=selector,
        spans=np.array([member.span for member in members]),
    )


def _sides(limits: Sequence[Limits]) -> Array:
    return np.hstack([np.zeros((2, 0)), *([each.lower, each.upper] for each in limits)])


def _with_slack(sides: Array, swings: Array) -> Array:
    """The bounds of the inputs, widened where an input rests at one. The least dip would otherwise bar every move.

    `swings` begins with how far each would go after the problem's own step.
    """
    swings = np.fmin(np.where(swings > 0, swings, np.inf)[: sides.shape[1]], sides[1] - sides[0])
    slack = _SLACK * np.where(np.isfinite(swings), swings, 0.0)
    return np.asarray(sides + np.outer([-1, 1], slack) * (sides == 0))


def _bounded_inputs(law: Law) -> list[tuple[Array, Limits]]:
    """The rows on the stack of u and its slope that have limits, with those.

    Where spare inputs make up for each other, the rows are their effects.
    """
    limiter = law.limiter
    if limiter is None:
        return []
    rows = np.eye(law.commands) if limiter.effect is None else limiter.effect
    found = []
    for number, limits in enumerate((limiter.limits, limiter.rates)):
        if limits is not None:
            ends = rows * np.where(rows != 0, np.array([limits.lower, limits.upper])[:, None], 0.0)
            lower, upper = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
            kept = np.isfinite(lower) | np.isfinite(upper)
            found.append((np.kron(np.eye(1, 2, number), rows[kept]), Limits(lower[kept], upper[kept])))
    return found


def _settling_time(loop: ClosedLoop) -> float:
    """That of a step of the set points, or what the slowest pole gives where there is none."""
    problem, slowest = loop.problem, np.abs(loop.poles.real).min(initial=np.inf)
    steps = problem.R.any() and not problem.S.any() and not problem.tables
    time = (
        ClosedLoop(problem.until_step or problem, loop.controller, coarse=True).response.settling_time if steps else 0
    )
    return float(time if 0 < time < np.inf else 4 / slowest or 4 * (loop.law.dt or 1.0))


def _period(bandwidth: float, settling_time: float) -> float:
    """The time between the decisions of a continuous law, as a round number."""
    least, most = settling_time / np.array(_DECISIONS[::-1])
    period = float(np.clip(_RADIANS_A_DECISION / bandwidth, least, most))
    decade = math.floor(math.log10(period))
    return max(each for digit in (1, 2, 5) if (each := float(f"{digit}e{decade}")) <= period * (1 + 1e-9))


def _times(poles: Array, last: float) -> Array:
    """The numbers of the samples at which the loop is predicted, up to the `last`. The `poles` count in samples."""
    coarseness = 1.0
    while True:
        times = [0]
        while times[-1] < last:
            swing = np.abs(poles.imag[-poles.real * times[-1] < _LIFETIME]).max(initial=0)
            step = min((_TIME_RATIO - 1) * times[-1], _RADIANS_A_TIME / swing if swing else np.inf)
            times.append(times[-1] + max(round(coarseness * step), 1))
            if len(times) > _MOST_TIMES:
                break
        else:
            return np.array(times)
        coarseness *= 1.2


class _Loop:
    """One plant's loop as the governor predicts it, on the stack (estimate, sensors, g, 1, z) of `Governor`.

    The estimate is the model's state, the last input, and on a nonlinear plant the lagged copy of g.

    Attributes:
        size, sensors: The number of entries of the estimate, and of the sensors.
        observer, settled: This plant's part of the governor's.
        dead_times: For each bounded signal, the delay with which the inputs reach it.
    """

    def __init__(
        self, law: Law, member: Member, nominal: Problem, period: float, lag: float | None, halfway: bool
    ) -> None:
        problem, law = member.loop.problem, law.on(member.loop.problem, whole=True)
        model = PlantModel.of(problem, law, halfway)
        n, m, p, k = len(model.A), problem.m, problem.p, len(model.C)
        remembered = m if law.limiter and law.limiter.rates else 0
        lagged = 0 if lag is None else p
        self.size, self.sensors, self._p = n + remembered + lagged, k, p
        gain = model.observer_gain(_OBSERVER_RATE * member.loop.margins.bandwidth())
        u0, sensors0, outputs0, bounded0 = _offsets(law, problem, nominal, model, member.shifted)
        time_base, sizes = model.time_base, np.cumsum([n, remembered, lagged, k, p, 1])

        def own_rates(previous: Array, copy: Array, g: Array, u: Array) -> list[Array]:
            """Those of the last input, and of the copy of g."""
            return [(u[:remembered] - previous) / period, (g[:lagged] - copy) / max(lag or 0.0, period)]

        s, previous, copy, sensors, g, one, u = np.vsplit(np.eye(sizes[-1] + m), sizes)
        missed = sensors - sensors0 @ one - model.C @ s - model.D @ (u - u0 @ one)
        rate = time_base.delta(model.A) @ s + time_base.per_time(model.B @ (u - u0 @ one) + gain @ missed)
        self.observer = time_base.per_sample(np.vstack([rate, *own_rates(previous, copy, g, u)]))

        sensors, one, u = np.vsplit(np.eye(k + 1 + m), [k, k + 1])
        s = model.at_rest(gain) @ np.vstack([sensors - sensors0 @ one, u - u0 @ one])
        outputs = model.outputs @ np.vstack([s, u - u0 @ one]) + outputs0 @ one
        s = s + member.loaded * model.first_loads[:, None] @ one
        self.settled = np.vstack([s, u[:remembered], outputs[:lagged], outputs])

        # Ahead, the place of the sensors holds what the model misses of them now. That is taken to stay.
        A, B, C, D = law.linear_part
        unit = np.eye(sizes[-1] + len(law.initial_state()))
        s, previous, copy, missed, g, one, z = np.vsplit(unit, sizes)
        readings = {name: width for name, width in law.readings.items() if name != PARAMETER}
        sensed, z = (
            np.eye(sum(readings.values()))[:, np.repeat(list(readings), list(readings.values())) != "r"],
            z[: len(A)],
        )
        B, D = B[:, : len(sensed)], D[:, : len(sensed)]
        v = sensed @ (model.C @ s + missed + (sensors0 - model.D @ u0) @ one) + set_point_shift(nominal, readings) @ g
        u = np.linalg.solve(np.eye(m) - D @ sensed @ model.D, C @ z + D @ v)
        v = v + sensed @ model.D @ u
        rates = np.zeros_like(unit)
        rates[: self.size] = np.vstack(
            [
                time_base.delta(model.A) @ s + time_base.per_time(model.B) @ (u - u0 @ one),
                *own_rates(previous, copy, g, u),
            ]
        )
        rates[sizes[-1] : sizes[-1] + len(A)] = time_base.delta(A) @ z + time_base.per_time(B) @ v
        self._step, self._ramp = unit + period * rates, None
        if law.dt is None:  # `_ramp` is the effect of a unit change of g that is spread over the period
            joint = StateTransition(augment(rates, g.T / period, np.zeros((p, p)))).transition(period)
            self._step, self._ramp = np.hsplit(joint[:-p], [len(unit)])
        self._start = unit.copy()
        self._start[self.size : self.size + k] -= model.C @ s + (sensors0 - model.D @ u0) @ one
        if model.D.any():  # the sensors then hold the last input, which is not known here
            self._start[self.size : self.size + k] = 0.0
        self._lasting = np.append(model.lasting, np.ones(len(unit) - n))
        slopes = (u - previous) / period if remembered else 0 * u
        signals = [rows @ np.vstack([u, slopes]) for rows, _ in _bounded_inputs(law)]
        if nominal.output_limits is not None:
            signals.append(model.bounded @ np.vstack([s, u - u0 @ one]) + bounded0 @ one)
        self._signals, self._g = np.vstack([*signals, g[:lagged] - copy]), g
        self.dead_times = np.zeros(len(self._signals))
        if problem.lags and problem.delay is not None and nominal.output_limits is not None:
            own = problem.delay.min(axis=1) if problem.Cb is None else problem.delay.min()
            self.dead_times[len(self._signals) - lagged - len(model.bounded) :][: len(model.bounded)] = np.resize(
                own, len(model.bounded)
            )

    def padded(self, array: Array, size: int, axis: int) -> Array:
        """An array whose axis begins with the estimate, with zeros that bring that to this size."""
        return np.insert(array, [self.size] * (size - self.size), 0.0, axis)

    def free(self, times: Array, steady: int) -> Array:
        """The matrices (times + 1, b, stack) of the signals at those samples, and last in the steady state."""
        ahead = _advanced(self._step.T, np.tile(self._signals.T, (len(times), 1, 1)), times).swapaxes(1, 2)
        last = self._signals @ np.linalg.matrix_power(self._step * self._lasting, steady)
        return np.asarray(np.concatenate([ahead, last[None]]) @ self._start)

    def effects(self, lengths: Array, times: Array) -> Array:
        """The signals (plans, times, b, p) for a unit move by each plan. Its k-th step is (length - k) slowing."""
        n, p = len(self._step), self._p
        state, step, slowing = np.vsplit(np.eye(n + 2 * p), [n, n + p])
        length, time = (each.ravel().astype(int) for each in np.meshgrid(lengths, times, indexing="ij"))
        first = step.T * length[:, None, None] + slowing.T
        if self._ramp is None:  # each step is a jump, at the start of its sample
            added, during = self._g.T @ (step - slowing), np.minimum(time, length - 1)
            first = first + state.T @ self._g.T * length[:, None, None]
        else:
            added, during = self._ramp @ step, np.minimum(time, length) * (length > 1)
            first = first + state.T @ self._g.T * (length == 1)[:, None, None]
        moving = np.vstack([self._step @ state + added, step - slowing, slowing])
        moved = _advanced(moving, first * (2 / (length * (length + 1.0)))[:, None, None], during)[:, :n]
        return (self._signals @ _advanced(self._step, moved, time - during)).reshape(len(lengths), len(times), -1, p)


def _advanced(A: Array, states: Array, counts: Array) -> Array:
    """Each of the states (k, n, columns), multiplied by A as often as its count says."""
    states = states.copy()
    for bit in range(int(counts.max()).bit_length()):
        chosen = (counts >> bit) % 2 == 1
        states[chosen], A = A @ states[chosen], A @ A
    return states


def _offsets(law: Law, problem: Problem, nominal: Problem, model: PlantModel, shifted: bool) -> list[Array]:
    """The inputs, sensors, outputs and bounded signals at a member's equilibrium, less the nominal ones, as columns."""
    sizes = problem.m, len(model.C), problem.p, len(model.bounded)
    if not shifted:
        return [np.zeros((size, 1)) for size in sizes]
    n = len(nominal.stated()["A"])
    x = np.pad((problem.operating_x - nominal.operating_x)[:n], (0, problem.n - n))
    u, outputs = problem.operating_u - nominal.operating_u, problem.operating_y - nominal.operating_y
    y = problem.Cm @ x + problem.Dm @ u if "Cm" in problem.stated() else outputs
    known = {"e": outputs, "y": y, "x": x, "w": np.zeros(problem.q)}
    sensors = np.concatenate([known[name] for name in law.readings if name in known])
    bounded = np.resize(outputs if problem.Cb is None else problem.Cb @ x, sizes[-1])
    return [each[:, None] for each in (u, sensors, outputs, bounded)]

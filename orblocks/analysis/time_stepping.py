"""A loop in fixed steps of time, on its exact delays and within its limits.

Without its delays and its limits the loop is linear, so each step is a matrix product. Two signals close it again:

    d(t) = z(t - time)       the output of each delay, from the record of its input z
    m = clip(c) - c          what the limits take from the controller's command c; W m drives its anti-windup

Both are taken as straight lines within a step. A line may jump from one step to the next, so a jump passes a delay of
whole steps exactly. The error falls with the square of the step.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orblocks.hints import Array
from orblocks.laws.limiter import Limiter
from orblocks.laws.linear import Controller
from orblocks.linalg.transition import StateTransition, augment
from orblocks.lti.delay.pade import PadeDelay
from orblocks.problem import Problem
from orblocks.problem.limits import Limits

_BLOCK = 32  # steps that are taken as one matrix product, where no limit acts
_ROUNDING = 1e-12  # of the last input, which a rate limit adds and subtracts


@dataclass(frozen=True, eq=False)
class SteppedRun:
    """The loop from the last change of its signals on, with a row for the start and for the end of each step.

    Attributes:
        t: The times, from that change.
        e, u, x: The error, the input as the plant receives it, and the plant's state.
        before: The error just before the change, or None where there was none.
        saturates: Whether a limit was reached, also before the change.
    """

    t: Array
    e: Array
    u: Array
    x: Array
    before: Array | None
    saturates: bool


class SteppedLoop:
    """A problem's plant under a controller. A delay shorter than the step keeps its Padé approximant.

    Args:
        problem: The plant and its signals.
        controller: It starts at rest.
        step: The length of a step. It must divide the controller's sample time, and be that of a discrete plant.
        limited: Whether the problem's limits act.
    """

    def __init__(self, problem: Problem, controller: Controller, step: float, limited: bool) -> None:
        self._problem, self._controller, self._step = problem, controller, step
        self._limiter = _limiter_of(problem, controller, step) if limited else None
        delays = [delay for delay in problem.lags if delay.time >= step * (1 - 1e-9)]
        in_steps = np.array([delay.time / step for delay in delays])
        self._taps, self._weights = _delay_line(in_steps)
        self._depth = int(in_steps.max(initial=0) + 1e-9) + 1  # the steps of the record that are read
        anti_windup = controller.limited if self._limiter else None
        self._law = law = anti_windup or controller
        self._W = np.zeros((len(law.A), problem.m)) if anti_windup is None else anti_windup.W

        # The state is (x, w, the controller's state), or (x, w, u) if that is sampled. After it come d and m.
        sampled, k = controller.dt is not None, len(delays)
        sizes = [problem.n, problem.q, problem.m if sampled else len(law.A), k, 0 if sampled else problem.m]
        x, w, own, d, m = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        self._states = sum(sizes[:3])
        delayed = x.copy()  # x as the plant and its sensors meet it
        delayed[[delay.state for delay in delays]] = d

        def signals(u: Array) -> dict[str, Array]:
            e = problem.C @ delayed + problem.D @ u + problem.Q @ w
            y = problem.Cm @ delayed + problem.Dm @ u + problem.Qm @ w
            return {"x": x, "w": w, "r": problem.R @ w, "e": e, "y": y}

        def read(u: Array) -> Array:
            return np.vstack([signals(u)[name] for name in controller.inputs])

        if sampled:
            u, own_rate = own, 0 * own
        else:
            from_u = law.D @ (read(m) - read(0 * m)) @ m.T
            u = np.linalg.solve(np.eye(problem.m) - from_u, law.C @ own + law.D @ read(0 * m) + m)
            own_rate = law.A @ own + law.B @ read(u) + self._W @ m
            if self._limiter and from_u.any():
                raise ValueError("the command depends at once on what the limits take from it")
        rate = problem.A @ x + problem.B @ u + problem.P @ w  # of a discrete plant, the next state
        plant_rows = slice(min((delay.state for delay in problem.lags), default=problem.n))
        rate[plant_rows] += problem.A[plant_rows] @ (delayed - x)
        self._z = np.reshape([_input_of(delay, rate, x) for delay in delays], (k, x.shape[1]))
        self._v, self._u, self._logged = read(u), u, np.vstack([signals(u)["e"], u, x])

        # Over one step the inputs (d, m) move from their values at its start to those at its end.
        rates, inputs = np.vstack([rate, problem.S @ w, own_rate]), sum(sizes[3:])
        joint = augment(
            rates[:, : self._states],
            np.pad(rates[:, self._states :], ((0, 0), (0, inputs))),
            np.eye(2 * inputs, k=inputs) / step,
        )
        transition = StateTransition(joint).transition(step)[: self._states]
        if problem.dt is not None:
            transition = np.vstack([rate, problem.time_base.from_continuous(problem.S) @ w, u])
        self._from_start, self._from_end = np.hsplit(transition, [self._states + inputs])
        self._from_start[:, self._states :] -= self._from_end
        self._from_start, self._from_end = self._from_start.copy(), self._from_end.copy()  # contiguous, for speed

    def run(self, span: float, changes: int, longest_gap: float = np.inf) -> SteppedRun:
        """Step the loop from t = 0.

        Args:
            span: The time to go on for after the last change.
            changes: The number of the problem's changes that take place.
            longest_gap: A longer time between two changes is shortened to this. The loop must have settled by then.
        """
        problem, dt, h = self._problem, self._controller.dt, self._step
        a_sample = 1 if dt is None else round(dt / h)
        starts = np.round(np.array([0.0, *(time for time, _ in problem.changes[:changes])]) / h).astype(int)
        counts = np.append(np.diff(starts), max(round(span / h), 2))
        skipped = np.append(np.maximum(np.diff(starts) - min(longest_gap / h, starts[-1]), 0), 0) // a_sample * a_sample
        counts -= skipped.astype(int)

        now = np.zeros(self._from_start.shape[1])  # the state, and then d and m
        now[: problem.n], w = problem.x0, slice(problem.n, problem.n + problem.q)
        # Before t = 0 each delay's input has rested at the value at which its approximant starts.
        resting = [problem.x0[delay.state] for delay in problem.lags if delay.time >= h * (1 - 1e-9)]
        self._record = np.tile(resting, (self._depth + counts.sum(), 2, 1))
        self._count, self._last = 0, int(counts.sum()) - 1
        self._memory = np.zeros(len(self._law.A))
        self._previous = np.zeros(problem.m) if self._limiter is None else self._limiter.at_rest
        self._saturates = bool(self._controller.latency and self._previous.any())  # the limits exclude zero
        self._sent = deque([self._previous] * self._controller.latency)
        if dt is not None:
            now[self._states - problem.m : self._states] = self._previous
            now[self._states :] = resting
        jumps = [problem.w0, *(change for _, change in problem.changes[:changes])]
        for jump, count, skip in zip(jumps, counts, skipped, strict=True):
            before = self._logged[: problem.p] @ now
            now[w] = StateTransition(problem.S).transition(skip * h) @ (now[w] + jump) if problem.q else now[w]
            rows = np.empty((count, 2, len(now)))
            done = 0
            while done < count:
                if dt is None and count - done >= _BLOCK and self._advance_block(now, rows[done : done + _BLOCK]):
                    done += _BLOCK
                    continue
                for row in rows[done : done + _BLOCK]:
                    self._advance(now, row, dt is not None and self._count % a_sample == 0)
                done += _BLOCK
        e, u, x = np.hsplit(rows.reshape(-1, len(now)) @ self._logged.T, [problem.p, problem.p + problem.m])
        t = h * ((np.arange(len(e)) + 1) // 2)
        return SteppedRun(t, e, u, x, before if changes else None, self._saturates)

    @cached_property
    def _block(self) -> tuple[Array, Array]:
        """`_BLOCK` steps under a continuous controller that meets no limit, as one linear map.

        Returns:
            The entries of the record that it reads, counted from its own last step; and the matrix that gives the rows
            of the steps from the state and those entries.
        """
        n, k = self._states, len(self._z)
        places = 2 * k * np.arange(_BLOCK)[::-1, None]  # of the steps in the record, which runs backwards
        past = np.unique((places + self._taps)[places + self._taps >= 2 * k * _BLOCK])
        unit = np.eye(n + len(past))
        record = dict(zip(past, unit[n:], strict=True))
        now, rows = np.pad(unit[:n], ((0, self._from_start.shape[1] - n), (0, 0))), []
        for place in places:
            d = self._weights @ np.reshape([record[tap] for tap in place + self._taps], (-1, len(unit)))
            now[n : n + k] = d[:k]
            start = now.copy()
            now[n : n + k] = d[k:]
            now[:n] = self._from_start @ start + self._from_end @ now[n:]
            rows += [start, now.copy()]
            record.update(zip(place + np.arange(2 * k), np.vstack([self._z @ start, self._z @ now]), strict=True))
        return past, np.vstack(rows)

    def _advance_block(self, now: Array, rows: Array) -> bool:
        """Take `_BLOCK` steps at once, unless a limit would act in them. Returns whether they were taken."""
        (past, matrix), index = self._block, self._last - self._count - (_BLOCK - 1)
        rows[:] = (matrix @ np.append(now[: self._states], self._record[index:].take(past))).reshape(rows.shape)
        if self._limiter is not None:
            u, limits, increments = rows @ self._u.T, self._limiter.limits, self._limiter.increments
            if not ((limits.lower <= u) & (u <= limits.upper)).all():
                return False
            if increments is not None:
                moves, jumps = u[:, 1] - u[:, 0], u[:, 0] - np.vstack([self._previous, u[:-1, 1]])
                within = (increments.lower <= moves) & (moves <= increments.upper)
                if not (within & (np.abs(jumps) <= _ROUNDING * np.abs(u[:, 0]))).all():
                    return False
            self._previous = u[-1, 1]
        now[:] = rows[-1, 1]
        self._record[index : index + _BLOCK] = rows[::-1] @ self._z.T
        self._count += _BLOCK
        return True

    def _advance(self, now: Array, row: Array, samples: bool) -> None:
        """Take one step. `row` receives `now` as it is at the start of the step, and at its end."""
        n, k = self._states, len(self._z)
        discrete = self._problem.dt is not None
        if discrete and self._controller.latency:
            now[n - self._problem.m : n] = self._sent[0]
        if samples:  # on a continuous plant, the controller reads just before its output changes
            law, v = self._law, self._v @ now
            c = law.C @ self._memory + law.D @ v
            self._previous = self._clipped(c)
            self._sent.append(self._previous)
            self._memory = law.A @ self._memory + law.B @ v + self._W @ (self._sent[-1] - c)
            now[n - len(c) : n] = self._sent.popleft()
        index = self._last - self._count  # the record runs backwards
        d = self._weights.dot(self._record[index:].take(self._taps))
        now[n : n + k] = d[:k]
        clips = self._limiter is not None and self._controller.dt is None
        if clips and self._limiter and self._limiter.increments:  # the input starts where it was
            now[-self._problem.m :] += self._previous - self._u @ now
        elif clips:
            self._clip(now)
        row[0] = now
        free = self._from_start.dot(now)  # at this size, dot is twice as fast as @
        now[n : n + k] = d[k:]
        now[:n] = free + self._from_end.dot(now[n:])
        if clips:  # m at the end of the step was a guess
            self._clip(now)
            now[:n] = free + self._from_end @ now[n:]
            self._clip(now)
            self._previous = self._u @ now
        row[1] = row[0] if discrete else now
        self._record[index] = row.dot(self._z.T)
        self._count += 1

    def _clip(self, now: Array) -> None:
        """Set m, for a continuous controller."""
        now[-self._problem.m :] = 0
        c = self._u @ now
        now[-self._problem.m :] = self._clipped(c) - c

    def _clipped(self, c: Array) -> Array:
        if self._limiter is None:
            return c
        u = self._limiter(c, self._previous)
        self._saturates = self._saturates or bool((np.abs(u - c) > _ROUNDING * np.abs(self._previous)).any())
        return u


def _delay_line(in_steps: Array) -> tuple[Array, Array]:
    """How to read k delays from a record of their inputs, of shape (steps, 2, k), that begins with the present step.

    Args:
        in_steps: The length of each delay in steps, at least 1.

    Returns:
        Flat indices into the record, and the (2k, 4k) matrix that interpolates between those entries. It gives the
        delays' outputs at the start of the step, and then at its end.
    """
    k, whole = len(in_steps), np.floor(in_steps + 1e-9).astype(int)
    fraction = np.tile(np.maximum(in_steps - whole, 0.0), 2)
    newer = 2 * k * np.tile(whole, 2) + np.arange(2 * k)
    return np.concatenate([newer, newer + 2 * k]), np.hstack([np.diag(1 - fraction), np.diag(fraction)])


def _limiter_of(problem: Problem, controller: Controller, step: float) -> Limiter | None:
    """The limits of the plant and of the controller together. The rates count over a sample, or else over a step."""
    own = controller.limited
    limits = [each for each in (problem.bounds, own and Limits(own.lower, own.upper)) if each]
    rates = [each for each in (problem.rate_limits, own and own.rates) if each]

    def tightest(ranges: list[Limits], factor: float) -> Limits:
        lower, upper = zip(*((each.lower, each.upper) for each in ranges), strict=True)
        return Limits(factor * np.max(lower, axis=0), factor * np.min(upper, axis=0))

    if not limits:
        return None
    increments = tightest(rates, controller.dt or step) if rates else None
    return Limiter(tightest(limits, 1.0), increments, own.effect if own else None)


def _input_of(delay: PadeDelay, rate: Array, x: Array) -> Array:
    """The signal z that drives a delay's approximant, from the equation of that: rate = A x + b z."""
    A, b = delay.matrices()
    return b @ (rate[delay.states] - A @ x[delay.states]) / (b @ b)

"""The figures of a controller on some plants, and their gradients, all from frequency responses.

With G the plant from u to v and u = K v, the sensitivities are Si = (I - K G)^-1 and So = I + G Si K. A small change
dK of the controller moves them, and the gain Si K from v to u, by

    dSi = Si dK G Si,        dSo = G Si dK So,        d(Si K) = Si dK So.

Each has the form X dK Y. So the largest singular value, with the singular vectors a and b, moves by Re(a* X dK Y b).
An error in time is a linear map of its spectrum (`inverse_fourier`), and that spectrum is So times the open loop's.
Finally dK = L dT R for the matrix T of the `Structure`, where L and R are resolvents of the controller.

G is computed once, on the exact delays and for the exactly sampled plant. The cost of an evaluation therefore does
not depend on the plant's order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orblocks.design.tuning.loop_data import LoopData
from orblocks.hints import Array
from orblocks.linalg.stacks import (
    inverse_and_determinant,
    largest_gain,
    leading_singular_vectors,
    osborne_scales,
    product,
)
from orblocks.timeresp.step_info import SETTLING_BAND

_BAND = 5  # neighbouring frequencies or times, of which the optimiser is told only the worst
_MOST_RISE = 1.15  # of a peak between two frequencies, over the gain at the nearer one
_NEGLIGIBLE_GAIN = 1e-20  # of the largest one; it stands for a gain of zero

SampleGradient = Callable[[Array, Array], Array]
"""It gives the gradients of some samples, from their rows and their columns."""

_LEAST_COUPLING = 1e-3  # of channels, in squares: a scaling that relied on less would not survive a step
# To shorten tails, an error counts once more for every 3 time constants of the loop that have passed, up to 10 times.
_LATE, _MOST_LATENESS = 3.0, 10.0
_FAR_ABOVE = 10.0  # times the loop's rate
_SLIGHT = 1e-3  # a feedthrough, in the plant's scales
_SMALL_LOAD = 0.1  # beside a unit reference, in those scales
_STEPPED = 1e-9  # an output starts with an error if that is this fraction of the largest


@dataclass(frozen=True, eq=False)
class Figure:
    """A figure is the largest of its `values`. `gradient(indices)` has a row for each, by the entries of T."""

    values: Array
    gradient: Callable[[Array], Array]


def peaks(samples: Array, gradient: SampleGradient, smooth: bool | Array = True) -> Figure:
    """The figure whose values are the largest of each `_BAND` neighbours.

    A peak lies between the points of the grid, on the parabola through the largest sample and its two neighbours.

    Args:
        samples: A row for each plant, over frequency or over time.
        gradient: It gives the gradients of the samples.
        smooth: Whether a parabola shows what lies between the samples: for all the columns, or for each.
    """
    rows, count = samples.shape
    padded = np.full((rows, -(-count // _BAND) * _BAND), -np.inf)
    padded[:, :count] = samples
    columns = (padded.reshape(rows, -1, _BAND).argmax(axis=2) + np.arange(0, count, _BAND)).ravel()
    plants = np.repeat(np.arange(rows), len(columns) // rows)
    around = np.column_stack([np.maximum(columns - 1, 0), columns, np.minimum(columns + 1, count - 1)])
    three = samples[plants[:, None], around]
    rise, fall = three[:, 1] - three[:, 0], three[:, 1] - three[:, 2]
    top = np.broadcast_to(smooth, count)[columns] & (rise > 0) & (fall > 0)
    x = np.divide(rise - fall, 2 * (rise + fall), out=np.zeros(len(top)), where=top)
    weights = np.column_stack([x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2])

    def gradients(indices: Array) -> Array:
        which, place = np.nonzero(weights[indices])
        at = indices[which]
        parts = weights[at, place, None] * gradient(plants[at], around[at, place])
        return np.add.reduceat(parts, np.searchsorted(which, np.arange(len(indices))))

    return Figure((weights * three).sum(axis=1), gradients)


def peaks_of_gain(gains: Array, gradient: SampleGradient, smooth: Array) -> Figure:
    """`peaks` for gains over frequency.

    Near a pole it is 1 / gain² that follows a parabola. One through the gains would fall 1 % short of a delay's ripple.
    """
    gains = np.maximum(gains, _NEGLIGIBLE_GAIN * gains.max() + _NEGLIGIBLE_GAIN**3)
    inverse = peaks(-(gains**-2), lambda *at: 2 * gains[at][:, None] ** -3 * gradient(*at), smooth)
    largest_of_each_band = np.maximum.reduceat(gains, np.arange(0, gains.shape[1], _BAND), axis=1).ravel()
    most = _MOST_RISE * largest_of_each_band
    values = np.maximum(-inverse.values, most**-2) ** -0.5

    def gradients(indices: Array) -> Array:
        rows = values[indices, None] ** 3 / 2 * inverse.gradient(indices)
        capped = -inverse.values[indices] < most[indices] ** -2
        if capped.any():
            rows[capped] = _MOST_RISE * peaks(gains, gradient, smooth=False).gradient(indices[capped])
        return np.asarray(rows)

    return Figure(values, gradients)


def joined(parts: list[Figure]) -> Figure:
    """The largest of several figures."""
    ends = np.cumsum([len(part.values) for part in parts])

    def gradient(indices: Array) -> Array:  # the indices are in increasing order
        pieces = np.split(indices, np.searchsorted(indices, ends[:-1]))
        chosen = [(part, own - (end - len(part.values))) for part, own, end in zip(parts, pieces, ends, strict=True)]
        return np.vstack([part.gradient(own) for part, own in chosen if own.size])

    return Figure(np.concatenate([part.values for part in parts]), gradient)


class Loops:
    """The closed loops at one value of the parameters. Arrays have the shape (plants, frequencies, rows, columns).

    Args:
        data: The plants' responses.
        theta: The parameters; by default those of `data.structure`.
        start: The loops at those default parameters, where `theta` is given.
    """

    def __init__(self, data: LoopData, theta: Array | None = None, start: "Loops | None" = None) -> None:
        self.data, self._start = data, start
        self.theta = theta = data.structure.theta if theta is None else theta
        self._scalings: dict[tuple[str, float], Array] = {}
        T, n = data.structure.matrix(theta[None])[0], data.structure.states
        self._resolvent, self._C = data.structure.resolvent(T[:n, :n], data.s), T[n:, :n]
        self._R = np.concatenate([self._resolvent @ (T[:n, n:] @ data.inputs), data.inputs], axis=1)
        self.K = T[n:] @ self._R
        self.Si, self.determinant = inverse_and_determinant(np.eye(len(self._C)) - product(self.K, data.G))
        self.GS, self.KS = product(data.G, self.Si), product(self.Si, self.K)
        self.So = np.eye(data.G.shape[2]) + product(data.G, self.KS)
        self._figures: dict[str, Figure] = {}

    @property
    def start(self) -> "Loops":
        """The loops that the grids were made for."""
        return self._start or self

    @cached_property
    def _noise_weights(self) -> Array:
        """The factors (plants, frequencies, 1) that leave `Objective.noise_room`."""
        size = np.abs(self.determinant[: self.data.count, :, None])
        return 1 + self.data.objective.noise_room / np.maximum(size, 1) ** 2

    @cached_property
    def _L(self) -> Array:
        unit = np.broadcast_to(np.eye(len(self._C)), (len(self.K), len(self._C), len(self._C)))
        return np.concatenate([self._C @ self._resolvent, unit], axis=2)

    @cached_property
    def distance(self) -> float:
        """How far the loops are from those at the start, as the largest |log| of the ratio of their det(I - K G).

        It is infinite where they are unstable. By Nyquist's criterion they are stable, like those at the start, if the
        ratio does not encircle the origin: the two controllers have equally many unstable poles.
        """
        ratio = self.determinant / self.start.determinant
        turns = np.angle(ratio[:, 1:] / ratio[:, :-1])
        first = np.angle(ratio[:, 0])
        ends = np.concatenate([first, first + turns.sum(axis=1)])
        if not (np.abs(ends).max() < np.pi / 2 and np.abs(turns).max() < 0.75 * np.pi):
            return np.inf
        return float(np.abs(np.log(np.abs(ratio))).max())

    def metric(self) -> tuple[Array, Array]:
        """The matrix H for which dT' H dT is the mean square of the relative change of the loops that dT makes.

        With it comes the size of each signal that T reads.
        """
        objective, KS = self.data.objective, self.KS[..., : self.data.sensors]
        u = objective.input_scales
        v = np.append(objective.sensor_scales, objective.sensor_scales[: self.So.shape[2] - self.data.sensors])
        effort = largest_gain(KS * objective.sensor_scales / u[:, None]).max()
        X = self.Si / u[:, None] @ self._L
        Y = self._R @ np.concatenate([self.data.G * u, self.So * v / effort], axis=3)
        left, right = X.conj().swapaxes(2, 3) @ X, Y.conj() @ Y.swapaxes(2, 3)
        rows, columns, count = left.shape[2], right.shape[2], left.shape[0] * left.shape[1]
        H = (left.reshape(count, -1).T @ right.reshape(count, -1)).real / count
        sizes = np.sqrt(np.einsum("pfii,pfjj->j", left, right).real)
        return H.reshape(rows, rows, columns, columns).swapaxes(1, 2).reshape(rows * columns, -1), sizes

    def worst(self, name: str) -> float:
        """The value of a figure."""
        return float(self[name].values.max())

    def __getitem__(self, name: str) -> Figure:
        """One of the figures that `objective` lists."""
        if name not in self._figures:
            self._figures[name] = self._figure(name)
            if name in ("margin", "peak_sensitivity", "noise_gain") and self.data.measured:
                self._figures[name] = joined([self._figures[name], *(loops[name] for loops in self._measured)])
        return self._figures[name]

    @cached_property
    def _measured(self) -> list["Loops"]:
        """The same controller on the points of each measured frequency response."""
        starts = [None] * len(self.data.measured) if self._start is None else self._start._measured
        return [Loops(data, self.theta, start) for data, start in zip(self.data.measured, starts, strict=True)]

    def _figure(self, name: str) -> Figure:
        data, own = self.data, slice(0, self.data.count)
        if name in ("margin", "peak_sensitivity"):
            return self._sensitivity(own, 0.5 if name == "margin" else 0.0)
        if name == "shifted margin":
            return self._sensitivity(slice(data.count, None), 0.5)
        if name == "noise_gain":
            return self._input_gain(np.ones(data.sensors), np.ones(len(self._C)), self.start._noise_weights)
        if name == "effort":
            return self._input_gain(data.objective.sensor_scales, data.objective.input_scales)
        if name == "fast gain":
            return self._fast_gain()
        if name == "steady effort":
            return self._steady_effort()
        if name in ("load", "pulse", "tracking"):
            if name == "load" and data.objective.in_own_units:
                return self._integral(data.load, np.ones(data.p), 1.0)
            lateness = np.minimum(1 + data.objective.rate * data.times / _LATE, _MOST_LATENESS)
            return self._integral(getattr(data, name), data.objective.sensor_scales[: data.p], lateness)
        return self._settling() if name == "settling_time" else self._overshoot()

    # Peaks over frequency.

    def _sensitivity(self, plants: slice, shift: float) -> Figure:
        """The bound of mu(S - shift I), at the cuts that `LoopMargins.disk` covers."""
        data, k, scales = self.data, self.data.sensors, self.data.objective
        cuts = [("input", self.Si, self.Si, self.GS, scales.input_scales)]
        if k == data.p and (k > 1 or len(self._C) > 1):
            cuts.append(("sensors", self.So[..., :k, :k], self.GS[..., :k, :], self.So[..., :k], scales.sensor_scales))
        parts = []
        for cut, S, X, Y, units in cuts:
            M = S[plants] - shift * np.eye(len(units))
            d = self._scaling((f"{cut} {plants.start}", shift), M * units / units[:, None]) / units
            parts.append(self._peak(M, X[plants], Y[plants], d, 1 / d))
        return joined(parts)

    def _scaling(self, key: tuple[str, float], M: Array) -> Array:
        """The diagonal of mu's scaling. It is the best for two channels. For more, it stays that of the start."""
        if M.shape[2] == 1:
            return np.ones(M.shape[:3])
        if M.shape[2] == 2:
            ratio = np.sqrt((np.abs(M[..., 1, 0]) + 1e-9) / (np.abs(M[..., 0, 1]) + 1e-9))
            return np.stack([ratio, np.ones_like(ratio)], axis=-1)
        if key not in self.start._scalings:
            squared = np.abs(M.reshape(-1, *M.shape[2:])) ** 2
            self.start._scalings[key] = osborne_scales(squared + _LEAST_COUPLING).reshape(M.shape[:3])
        return self.start._scalings[key]

    def _input_gain(self, sensor_scales: Array, input_scales: Array, weights: Array | float = 1.0) -> Figure:
        """The gain from the sensors to u. That from the reference counts too, or a filter on it would cost nothing."""
        data, own = self.data, slice(0, self.data.count)
        directions = [np.eye(self.So.shape[2], data.sensors) * sensor_scales]
        if "r" in data.structure.inputs:
            directions.append(data.reference * sensor_scales[: data.p])
        rows = np.broadcast_to(weights / input_scales, self.Si[own].shape[:3])
        parts = []
        for into in directions:
            columns = np.ones((*rows.shape[:2], into.shape[1]))
            parts.append(self._peak(self.KS[own] @ into, self.Si[own], self.So[own] @ into, rows, columns))
        return joined(parts)

    def _fast_gain(self) -> Figure:
        """The gain of K G at frequencies far above the loop's rate and its signals. Lower ones are faded out."""
        data, objective = self.data, self.data.objective
        feedthrough = (np.abs(data.G[0, -1, : data.sensors] * objective.input_scales).T / objective.sensor_scales).max()
        # A small feedthrough takes over only at a frequency that much higher.
        far = _FAR_ABOVE * max(objective.rate, *np.abs(objective.modes)) / np.clip(feedthrough, _SLIGHT, 1.0)
        G, fade = data.G[: data.count], np.minimum(data.frequencies / far, 1.0)[:, None] ** 4
        M = product(self.K, G)
        scales, unit = np.broadcast_to(objective.input_scales, M.shape[:3]), np.eye(M.shape[2])
        return self._peak(M, np.broadcast_to(unit, M.shape), G, fade / scales, scales)

    def _steady_effort(self) -> Figure:
        """The Frobenius norm of the gain to u from the reference and from a load, at the signals' frequencies.

        A plant that integrates holds a reference with no input at all. Without the load, the logarithm of this figure
        would then fall for as long as the loop became slower.
        """
        data, objective = self.data, self.data.objective
        at = np.unique([np.abs(data.frequencies - mode.imag).argmin() for mode in objective.modes])
        own = slice(0, data.count)
        load = _SMALL_LOAD * data.G[own, at] * objective.input_scales
        reference = np.broadcast_to(data.reference * objective.sensor_scales[: data.p], (*load.shape[:3], data.p))
        into = np.concatenate([reference, load], axis=3)
        rows = 1 / objective.input_scales[:, None]
        M = rows * self.KS[own, at] @ into
        sizes = np.sqrt((np.abs(M) ** 2).sum(axis=(1, 2, 3)))

        def gradient(plants: Array) -> Array:
            left = rows * self.Si[plants][:, at] @ self._L[at]
            right = self._R[at] @ self.So[plants][:, at] @ into[plants]
            products = np.einsum("pfij,pfia,pfbj->pab", M[plants].conj(), left, right).real
            return np.asarray(products.reshape(len(plants), -1) / sizes[plants, None])

        return Figure(sizes, gradient)

    def _peak(self, M: Array, X: Array, Y: Array, rows: Array, columns: Array) -> Figure:
        """The largest singular value of diag(rows) M diag(columns), where dM = X dK Y."""
        M = rows[..., None] * M * columns[..., None, :]

        def gradient(plant: Array, frequency: Array) -> Array:
            at = plant, frequency
            a, b = leading_singular_vectors(M[at])
            left = (a.conj() * rows[at])[:, None, :] @ X[at] @ self._L[frequency]
            right = self._R[frequency] @ (Y[at] @ (b * columns[at])[:, :, None])
            return (left[:, 0, :, None] * right[:, None, :, 0]).real.reshape(len(plant), -1)

        return peaks_of_gain(largest_gain(M), gradient, self.data.follows_delay)

    # Errors in time.

    def _in_time(self, signals: Array, plants: Array | slice) -> tuple[Array, Array]:
        """The spectra of v, and the errors e (plants, times, p, signals), for the open loop's v in `signals`."""
        data = self.data
        v = product(self.So[plants], signals)
        e = np.tensordot(data.to_time, v[:, :, : data.p].real, (1, 1))
        return v, np.ascontiguousarray(e.swapaxes(0, 1))

    @cached_property
    def _to_errors(self) -> Array:
        """The factor X (plants, frequencies, p, rows of T) in the change X dT R v of the spectrum of e."""
        return self.GS[: self.data.count, :, : self.data.p] @ self._L

    def _integral(self, signals: Array, scales: Array, lateness: Array | float) -> Figure:
        """The integral of lateness × |e| / scales, summed over outputs and signals: one value for each plant."""
        v, e = self._in_time(signals, slice(self.data.count))
        weights = np.sign(e) * ((self.data.trapezoid_weights * lateness)[:, None] / scales)[:, :, None]

        def gradient(plants: Array) -> Array:
            on_spectra = np.tensordot(self.data.to_time, weights[plants], (0, 1)).swapaxes(0, 1)
            on_K = self._to_errors[plants].swapaxes(2, 3) @ product(on_spectra, v[plants].swapaxes(2, 3))
            return np.tensordot(on_K, self._R, ([1, 3], [0, 2])).real.reshape(len(plants), -1)

        return Figure((weights * e).sum(axis=(1, 2, 3)), gradient)

    @cached_property
    def _own_response(self) -> tuple[Array, Array]:
        return self._in_time(self.data.own, self.data.plant_of)

    def _at_times(self, response: Array, time: Array, directions: Array) -> Array:
        """The gradients of directions @ e, in these of the problems' own responses, and at these times."""
        rows = np.empty((len(response), self._L.shape[2] * self._R.shape[1]))
        for i in np.unique(response):
            own = response == i
            left, right = self._to_errors[self.data.plant_of[i]], (self._R @ self._own_response[0][i])[:, None, :, 0]
            # Re(a b) is the real product of (Re a, Im a) and (Re b, -Im b).
            pairs = np.stack([left.real, left.imag], axis=-1).reshape(len(left), -1, 2)
            of_spectra = pairs @ np.concatenate([right.real, -right.imag], axis=1)
            weights = self.data.to_time[time[own], :, None] * directions[own, None, :]
            rows[own] = weights.reshape(own.sum(), -1) @ of_spectra.reshape(-1, rows.shape[1])
        return rows

    def _settling(self) -> Figure:
        """The norm of e from the settling time on, over the band that it is to stay in.

        The band is a fraction of the peak of e, but it does not grow with that during a run. Otherwise the optimiser
        would widen it, by first driving the plant the wrong way.
        """
        e = self._own_response[1][..., 0]
        sizes = np.linalg.norm(e, axis=2) + np.finfo(float).tiny
        assert self.data.objective.settling_time is not None
        first = np.searchsorted(self.data.times, self.data.objective.settling_time * (1 + 1e-9)) - 1
        each, top = np.arange(len(e)), sizes.argmax(axis=1)
        at_first = np.linalg.norm(self.start._own_response[1][..., 0], axis=2).max(axis=1) + np.finfo(float).tiny
        largest, directions = np.minimum(sizes[each, top], at_first), e / sizes[..., None]
        falling = largest < at_first
        ratios = sizes[:, first:] / (SETTLING_BAND * largest[:, None])

        def gradient(i: Array, later: Array) -> Array:
            t = first + later
            plants, times = np.append(i, each), np.append(t, top)
            of_error, of_peak = np.split(self._at_times(plants, times, directions[plants, times]), [len(i)])
            narrowing = (falling[i] * ratios[i, later])[:, None] * of_peak[i]
            return (of_error / SETTLING_BAND - narrowing) / largest[i, None]

        return peaks(ratios, gradient, smooth=self.data.dt is None)

    def _overshoot(self) -> Figure:
        """1 plus the overshoot."""
        first = np.vstack([member.first_errors for member in self.data.members])
        stepped = np.abs(first) > _STEPPED * np.abs(first).max(axis=1, keepdims=True)
        factors = -1 / np.where(stepped, first, np.inf)
        past = np.where(stepped[:, None], self._own_response[1][..., 0] * factors[:, None], -1.0)

        def gradient(i: Array, t: Array) -> Array:
            return self._at_times(i, t, np.eye(self.data.p)[past[i, t].argmax(axis=1)] * factors[i])

        return peaks(1 + past.max(axis=2), gradient, smooth=self.data.dt is None)

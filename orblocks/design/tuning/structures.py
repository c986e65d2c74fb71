"""The forms of controller that can be tuned: a fixed internal model, and a matrix that depends on the parameters.

The controller reads v, which stacks e, and then y and r where it has them::

    z' = Phi z + Psi e                      the internal model, which is never tuned

    [x']              [x]
    [u ] = T(theta) @ [z]                   all the rest
                      [v]

The block of T that takes x to x' is block diagonal, with blocks of one or two states.
Whatever theta is, the controller holds the internal model, so every stable loop regulates. A sampled controller is
stated in the w-plane, and Tustin's rule then gives it exactly.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from orblocks.hints import Array
from orblocks.laws.law import Controller
from orblocks.linalg.stacks import block_resolvent
from orblocks.lti.statespace import StateSpace, tustin

_COMPLEX_STEP = 1e-30

_LEAST_DAMPING = 0.2  # of the controller's own poles, unless it starts with less
_DISTINCT = 1.05  # the least ratio of two real poles that share a section
_SLOWEST = 1e-7  # of the fastest pole allowed
_FAINT = 1e-4  # the gain with which a new section starts, in the plant's scales


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure(ABC):
    """A form of controller, at one value of its parameters.

    Attributes:
        Phi, Psi: The internal model, of shapes (k, k) and (k, p).
        inputs, widths: The names of the signals in v, and their sizes.
        theta: The parameters.
    """

    Phi: Array
    Psi: Array
    inputs: tuple[str, ...]
    widths: tuple[int, ...]
    theta: Array

    @property
    @abstractmethod
    def states(self) -> int:
        """The size of x."""

    @abstractmethod
    def step_scales(self, sizes: Array) -> Array:
        """For each parameter, 1 over the change that counts as large; or 0 where only its effect on the loop counts.

        `sizes` has the size in the loop of each signal that T reads.
        """

    @abstractmethod
    def matrix(self, theta: Array) -> Array:
        """T for each row of theta (count, parameters). It must be analytic, and take complex parameters too."""

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The matrix G and the vector h of the linear bounds G theta <= h."""

    @property
    def order(self) -> int:
        """The number of states of the controller."""
        return len(self.Phi) + self.states

    def at(self, theta: Array) -> Self:
        """The same form with other parameters."""
        return replace(self, theta=theta)

    def resolvent(self, A: Array, s: Array) -> Array:
        """(s I - A)^-1 at each of the points s, for the block A of T that takes x to x'."""
        return block_resolvent(A, s)

    def jacobian(self, theta: Array) -> Array:
        """The derivatives (entries, parameters) of T's entries. A complex step gives them exactly, up to rounding."""
        moved = self.matrix(theta + 1j * _COMPLEX_STEP * np.eye(len(theta)))
        return moved.imag.reshape(len(theta), -1).T / _COMPLEX_STEP

    def system(self) -> StateSpace:
        """The controller from v to u, in continuous time or in the w-plane. Its state is z, and then x."""
        T, n, (k, p) = self.matrix(self.theta[None])[0], self.states, self.Psi.shape
        on_x, on_z, on_v = np.split(T, [n, n + k], axis=1)
        A = np.block([[self.Phi, np.zeros((k, n))], [on_z[:n], on_x[:n]]])
        B = np.vstack([np.pad(self.Psi, ((0, 0), (0, on_v.shape[1] - p))), on_v[:n]])
        return StateSpace(A, B, np.hstack([on_z[n:], on_x[n:]]), on_v[n:])

    def controller(self, dt: float | None, latency: int) -> Controller:
        """The controller as it is to run."""
        law, k = self.system(), len(self.Phi)
        if dt is not None:
            model = tustin(StateSpace(law.A[:k, :k], law.B[:k], law.C[:, :k], law.D), dt)
            law = tustin(law, dt)
            law.A[:k], law.B[:k] = np.pad(model.A, ((0, 0), (0, self.states))), model.B  # free of the others' rounding
        return Controller(law.A, law.B, law.C, law.D, self.inputs, self.widths, dt, latency)


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedOrder(Structure):
    """A controller of a given order, in which every entry is free.

    A section of two states has the characteristic polynomial s² + a s + a c, and one of a single state has s + a. The
    parameters are the logarithms of |a| and |c|, and then the other entries of T. So a section can pass from two real
    poles to a complex pair, but no pole crosses the imaginary axis: a controller that starts stable stays so. Its
    damping ratio is sqrt(a / c) / 2, which is bounded below.

    Attributes:
        sections: The signs of a, and of c if it has two states, for each section.
        m: The number of inputs of the plant.
        feedthrough: Whether u may follow the sensors at once.
        fastest: The bound on |a| and |c|, in 1/s.
    """

    sections: tuple[tuple[float, ...], ...]
    m: int
    feedthrough: bool
    fastest: float

    @classmethod
    def of(
        cls,
        law: StateSpace,
        model: int,
        signals: dict[str, int],
        input_scales: Array,
        feedthrough: bool,
        fastest: float,
    ) -> "FixedOrder":
        """Bring a controller to this form.

        Args:
            law: The controller. It need not read the last of `signals`.
            model: The number of its first states that are the internal model.
            signals: The width of each signal that the result reads.
            input_scales: The size of each input u.
            feedthrough: See the class. Without it, the D of `law` from the sensors is dropped.
            fastest: See the class.
        """
        unread = ((0, 0), (0, sum(signals.values()) - law.B.shape[1]))
        B = np.hstack([law.A[model:, :model], np.pad(law.B[model:], unread)])
        D = np.hstack([law.C[:, :model], np.pad(law.D, unread)])
        poles, vectors = np.linalg.eig(law.A[model:, model:])
        # Each mode gets the size and the phase that make its largest scaled effect on u equal to 1.
        effects = law.C[:, model:] @ vectors / input_scales[:, None]
        largest = effects[np.abs(effects).argmax(axis=0), np.arange(len(poles))]
        vectors = vectors / np.where(largest == 0, 1.0, largest)
        coefficients, bases = [], [np.zeros((len(poles), 0))]
        for group in _groups(poles):
            own = poles[group]
            if len(group) == 1:
                coefficients.append(-own.real)
                bases.append(vectors[:, group].real)
            else:
                a, product = -own.sum().real, own.prod().real
                coefficients.append(np.array([a, product / a]))
                bases.append((vectors[:, group] @ np.linalg.inv([[1, 1], own / np.sqrt(abs(product))])).real)
        basis = np.hstack(bases)
        empty = cls(
            Phi=law.A[:model, :model],
            Psi=law.B[:model, : signals["e"]],
            inputs=tuple(signals),
            widths=tuple(signals.values()),
            theta=np.zeros(0),
            sections=(),
            m=len(D),
            feedthrough=feedthrough,
            fastest=fastest,
        )
        return empty._holding(coefficients, np.linalg.solve(basis, B), law.C[:, model:] @ basis, D)

    def _holding(self, coefficients: list[Array], B: Array, C: Array, D: Array) -> "FixedOrder":
        """The form with these sections, each given as (a) or (a, c), and with these other blocks of T."""
        form = replace(self, sections=tuple(tuple(np.sign(each)) for each in coefficients))
        logarithms = np.log(np.abs(np.concatenate([np.zeros(0), *coefficients])))
        entries = np.block([[np.zeros((len(B), len(B))), B / form._speeds(logarithms)[:, None]], [C, D]])
        return replace(form, theta=np.concatenate([logarithms, entries[form._free]]))

    def grown(self, speed: float, states: int, sensor_scales: Array, input_scales: Array) -> "FixedOrder":
        """Nearly the same controller, with a further section that the tuner can put to use.

        Args:
            speed: The size of the new poles, in 1/s.
            states: 1 or 2.
            sensor_scales: The size of each signal that is fed back.
            input_scales: The size of each input u.
        """
        T, n, k = self.matrix(self.theta[None])[0], self.states, len(self.Phi)
        sizes = np.split(np.exp(self.theta[:n]), self._firsts[1:])
        coefficients = [np.array(signs) * size for signs, size in zip(self.sections, sizes, strict=False)]
        coefficients.append(speed * np.array([1.4, 1 / 1.4] if states == 2 else [1.0]))
        draws = np.random.default_rng(n)  # the same on every run
        B = np.zeros((states, T.shape[1] - n))
        B[:, k : k + len(sensor_scales)] = speed * draws.normal(size=(states, len(sensor_scales))) / sensor_scales
        C = _FAINT * input_scales[:, None] * draws.normal(size=(self.m, states))
        return self._holding(coefficients, np.vstack([T[:n, n:], B]), np.hstack([T[n:, :n], C]), T[n:, n:])

    @cached_property
    def states(self) -> int:
        return sum(map(len, self.sections))

    @cached_property
    def _firsts(self) -> Array:
        """The first state of each section."""
        return np.cumsum([0, *map(len, self.sections)])[:-1]

    @cached_property
    def _lasts(self) -> Array:
        """The last state of each section."""
        return np.cumsum([0, *map(len, self.sections)])[1:] - 1

    @cached_property
    def _pairs(self) -> Array:
        """The first state of each section that has two."""
        return self._firsts[[len(signs) == 2 for signs in self.sections]]

    @cached_property
    def _free(self) -> Array:
        """A mask of the entries of T that are parameters themselves."""
        n, k = self.states, len(self.Phi)
        free = np.ones((n + self.m, n + k + sum(self.widths)), dtype=bool)
        free[:n, :n] = False
        free[n:, n + k :] = self.feedthrough | (np.repeat(self.inputs, self.widths) == "r")
        return free

    def step_scales(self, sizes: Array) -> Array:
        n, i = self.states, self._pairs
        entries = np.zeros(self._free.shape)
        entries[self._free] = self.theta[n:]
        squares = ((entries[:n] * sizes) ** 2).sum(axis=1)  # of what drives each state
        squares[i] = squares[i + 1] = squares[i] + squares[i + 1]
        entries[:n], entries[n:] = sizes / np.sqrt(np.where(squares > 0, squares, np.inf))[:, None], 0.0
        return np.concatenate([np.ones(n), entries[self._free]])

    def _speeds(self, logarithms: Array) -> Array:
        """The natural frequency of each state's section. B is scaled by it, so a pole moves at a constant gain."""
        means, i = logarithms.copy(), self._pairs
        means[..., i] = means[..., i + 1] = (logarithms[..., i] + logarithms[..., i + 1]) / 2
        return np.exp(means)

    def matrix(self, theta: Array) -> Array:
        n, i = self.states, self._pairs
        T = np.zeros((len(theta), *self._free.shape), dtype=theta.dtype)
        T[:, self._free] = theta[:, n:]
        signs, speeds = np.concatenate([np.zeros(0), *self.sections]), self._speeds(theta[:, :n])
        T[:, :n] *= speeds[:, :, None]
        T[:, self._lasts, self._lasts] = -signs[self._firsts] * np.exp(theta[:, self._firsts])
        T[:, i, i + 1] = speeds[:, i]
        T[:, i + 1, i] = -signs[i] * signs[i + 1] * speeds[:, i]
        return T

    def bounds(self) -> tuple[Array, Array]:
        rows, i, top = np.eye(self.states, len(self.theta)), self._pairs, np.log(self.fastest)
        limits = [top, -top - np.log(_SLOWEST), -2 * np.log(2 * _LEAST_DAMPING)]
        return np.vstack([rows, -rows, rows[i + 1] - rows[i]]), np.repeat(limits, [len(rows), len(rows), len(i)])


def _groups(poles: Array) -> list[list[int]]:
    """The indices of the poles that share a section: a conjugate pair, or two stable real neighbours that differ."""
    groups: list[list[int]] = []
    single: list[int] = []  # the last real pole, while it is alone
    for i in np.argsort(np.abs(poles), kind="stable"):
        if poles[i].imag > 0:
            groups.append([i, i + 1])  # LAPACK puts the conjugate next
        elif poles[i].imag == 0 and single and poles[i].real < _DISTINCT * poles[single[0]].real < 0:
            single.append(i)
            single = []
        elif poles[i].imag == 0:
            single = [i]
            groups.append(single)
    return groups


def pid_model(integral: bool, values: list[complex], p: int) -> tuple[Array, Array]:
    """Phi and Psi. The states are the integral of e, then s / (s² + w²) e and w / (s² + w²) e for each value j w."""
    cells = [np.zeros((1, 1))] * integral + [np.array([[s.real, -s.imag], [s.imag, s.real]]) for s in values]
    into = np.vstack([np.eye(len(cell), 1) for cell in cells])
    return np.kron(block_diag(*cells), np.eye(p)), np.kron(into, np.eye(p))


@dataclass(frozen=True, eq=False, kw_only=True)
class Pid(Structure):
    """The PID controller, with a resonant term for each sinusoid. It reads e and r. With the output y = e + r::

        u = kp (b r - y) + ki ∫(r - y) - kd s / (tf s + 1) y + Σ (kr s + kq w) / (s² + w²) (r - y)

    The gains are m x p matrices, and tf and b are numbers. The parameters are the free entries of the gains, then
    log tf, then b. In place of kd stands kd / tf, the gain of the derivative term at high frequency.

    Attributes:
        pattern: An m x p mask of the gains that may differ from zero.
        derivative: Whether there is a derivative term.
        filter_times: The least and the greatest tf.
        signs: For each free entry of a gain, the sign that its kp and kd must have, or 0 for any.
    """

    pattern: Array
    derivative: bool
    filter_times: tuple[float, float]
    signs: Array

    @property
    def states(self) -> int:
        return self.widths[0] * self.derivative

    @cached_property
    def terms(self) -> int:
        """The number of gains: kp, then one for each p states of the internal model, then any kd / tf."""
        return 1 + len(self.Phi) // self.widths[0] + self.derivative

    def step_scales(self, sizes: Array) -> Array:
        return 1.0 * (np.arange(len(self.theta)) >= self.terms * len(self.signs))

    def gains(self, theta: Array) -> Array:
        """The gains (count, terms, m, p) for each row of theta."""
        gains = np.zeros((len(theta), self.terms, *self.pattern.shape), dtype=theta.dtype)
        gains[:, :, self.pattern] = theta[:, : self.terms * len(self.signs)].reshape(len(theta), self.terms, -1)
        return gains

    def matrix(self, theta: Array) -> Array:
        gains, (m, p), n, k = self.gains(theta), self.pattern.shape, self.states, len(self.Phi)
        x, z, e, r = slice(0, n), slice(n, n + k), slice(n + k, n + k + p), slice(n + k + p, None)
        kp, b = gains[:, 0], theta[:, -1, None, None]
        T = np.zeros((len(theta), n + m, n + k + 2 * p), dtype=theta.dtype)
        T[:, n:, z] = -gains[:, 1 : 1 + k // p].transpose(0, 2, 1, 3).reshape(len(theta), m, k)
        T[:, n:, e], T[:, n:, r] = -kp, (b - 1) * kp
        if self.derivative:  # x is y through the filter, so the term is (kd / tf) (x - y)
            rate = np.exp(-theta[:, -2, None, None]) * np.eye(p)
            T[:, x, x], T[:, x, e], T[:, x, r] = -rate, rate, rate
            T[:, n:, x] = gains[:, -1]
            T[:, n:, e] -= gains[:, -1]
            T[:, n:, r] -= gains[:, -1]
        return T

    def bounds(self) -> tuple[Array, Array]:
        unit, entries = np.eye(len(self.theta)), len(self.signs)
        bounds = [(unit[-1], 1.0), (-unit[-1], 0.0)]
        if self.derivative:
            least, greatest = np.log(self.filter_times)
            bounds += [(unit[-2], greatest), (-unit[-2], -least)]
        for term in (0, self.terms - 1) if self.derivative else (0,):
            bounds += [(-self.signs[i] * unit[term * entries + i], 0.0) for i in np.flatnonzero(self.signs)]
        rows, limits = zip(*bounds, strict=True)
        return np.array(rows), np.array(limits)

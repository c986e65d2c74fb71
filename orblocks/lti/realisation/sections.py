"""A transfer function of any order as sections in series."""

from dataclasses import dataclass

import numpy as np

from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.lti.statespace import StateSpace

_MOST_GAIN = 1e120  # its square is still a float


@dataclass(frozen=True)
class Factored:
    """sign exp(log_gain) (s - z1) ... / ((s - p1) ...). At high orders the gain itself may be past a float's range."""

    zeros: Array
    poles: Array
    sign: float
    log_gain: float

    def __call__(self, s: complex) -> complex:
        return complex(self.sign * np.exp(self.log_gain + np.log(s - self.zeros).sum() - np.log(s - self.poles).sum()))


def companion_form(num: Array, den: Array) -> StateSpace:
    """The controllable canonical form of a proper num(s) / den(s). The highest powers come first, and den[0] is 1."""
    order = len(den) - 1
    num, B = np.pad(num, (order + 1 - len(num), 0)), np.eye(order, 1)
    return StateSpace(np.eye(order, k=-1) - B * den[1:], B, num[None, 1:] - num[0] * den[1:], num[None, :1])


def cascade(entry: Factored) -> StateSpace:
    """Sections of one or two poles in series, each with the zeros nearest to it, and each of a gain near 1."""
    zeros, poles, log_gain = entry.zeros, entry.poles, entry.log_gain
    rates = np.abs(np.concatenate([poles, zeros]))
    if rates.any():
        slowest = rates[rates > 0].min()
    else:  # integrators alone: take the frequency at which the gain is 1
        slowest = np.exp(np.clip(log_gain / max(len(poles) - len(zeros), 1), -100, 100))
    system = StateSpace.gain(np.ones((1, 1)))
    for own_zeros, own_poles in _sections(zeros, poles):
        rate = np.abs(own_poles).max() or np.abs(own_zeros).max(initial=0) or slowest
        num, den = np.atleast_1d(np.poly(np.array(own_zeros) / rate)).real, np.poly(np.array(own_poles) / rate).real
        size = np.abs(num).max()
        log_gain += np.log(size) + (len(own_zeros) - len(own_poles)) * np.log(rate)
        section = companion_form(num / size, den)  # in the variable s / rate
        system = system.series(StateSpace(rate * section.A, rate * section.B, section.C, section.D))
    if abs(log_gain) > np.log(_MOST_GAIN):
        raise ModelError(f"the transfer function's gain is about 1e{log_gain / np.log(10):.0f}; choose other units")
    return system.scaled(outputs=entry.sign * np.exp(log_gain))


def _sections(zeros: Array, poles: Array) -> list[tuple[list[complex], list[complex]]]:
    """The zeros and the poles of each section, the fastest first. The nearest zero and pole are matched first."""

    def distance(a: complex, b: complex) -> float:
        return abs(a - b) / (np.sqrt(abs(a) * abs(b)) or 1e-8 * abs(a - b) or 1.0)

    pairs = [z for z in zeros if z.imag > 0]
    sections: list[tuple[list[complex], list[complex]]] = [([], [p, p.conjugate()]) for p in poles if p.imag > 0]
    single = sorted((p for p in poles if not p.imag), key=abs)
    while len(sections) < len(pairs):  # a pair of zeros needs two poles
        k = min(range(len(single) - 1), key=lambda k: min(distance(z, p) for z in pairs for p in single[k : k + 2]))
        sections.append(([], [single.pop(k), single.pop(k)]))
    sections += [([], [p]) for p in single]
    for kind in ([[z, z.conjugate()] for z in pairs], [[z] for z in zeros if not z.imag]):
        matches = [(distance(z[0], own[0]), i, k) for i, z in enumerate(kind) for k, (_, own) in enumerate(sections)]
        placed = set()
        for _, i, k in sorted(matches):
            if i not in placed and len(sections[k][0]) + len(kind[i]) <= len(sections[k][1]):
                sections[k][0].extend(kind[i])
                placed.add(i)
    return sorted(sections, key=lambda section: -abs(section[1][0]))

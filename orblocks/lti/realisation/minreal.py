"""A minimal realisation of a transfer matrix of any order, in which a pole that several entries share appears once.

A staircase algorithm on all states at once loses its accuracy. So each entry is split into partial fractions, one for
each cluster of poles, and each cluster has a short staircase of its own, on the cluster's time scale. For simple
poles this is Gilbert's realisation.

A transfer function of any order as sections in series.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.linalg.spectrum import coupled_groups
from orblocks.lti.frequency_response import transfer_matrix
from orblocks.lti.pencil import kalman_minimal
from orblocks.lti.statespace import StateSpace

_MOST_GAIN = 1e120  # its square is still a float

# Near poles in different clusters have large fractions that cancel. So the clusters widen until the response is kept.
_RADII = (1e-4, 1e-2, 0.3, np.inf)
_TOLERANCES = (1e-7, 1e-10)  # shared poles and residues agree only as well as the coefficients give them
_ACCURACY = 1e-6  # of the result's frequency response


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


@dataclass(frozen=True)
class _TransferMatrix:
    entries: Mapping[tuple[int, int], Factored]
    D: Array

    def __call__(self, s: complex) -> Array:
        G = np.zeros(self.D.shape, dtype=complex)
        for at, entry in self.entries.items():
            G[at] = entry(s)
        return G

    def scales(self, s: complex) -> tuple[Array, Array]:
        """The sizes of the outputs and the inputs at s."""
        G = np.abs(self(s))
        rows = np.where(G.any(axis=1), G.max(axis=1), 1.0)
        return rows, np.where(G.any(axis=0), (G / rows[:, None]).max(axis=0), 1.0)


def from_entries(entries: Mapping[tuple[int, int], StateSpace], p: int, m: int) -> StateSpace:
    """The p x m system whose entry (i, j) is the single-input, single-output `entries[i, j]`, or else zero."""
    A = block_diag(np.zeros((0, 0)), *(entry.A for entry in entries.values()))
    B, C, D, start = np.zeros((len(A), m)), np.zeros((p, len(A))), np.zeros((p, m)), 0
    for (i, j), entry in entries.items():
        own = slice(start, start + len(entry.A))
        B[own, j], C[i, own], D[i, j] = entry.B[:, 0], entry.C[0], entry.D.item()
        start = own.stop
    return StateSpace(A, B, C, D)


def minimal_realisation(entries: Mapping[tuple[int, int], Factored], D: Array) -> StateSpace | None:
    """Realise the nonzero `entries`, whose feedthrough is D (p, m).

    Returns None if they share no pole, or if the result would not be accurate.
    """
    G = _TransferMatrix(entries, D)
    poles = np.concatenate([entry.poles for entry in entries.values()])
    poles = np.unique(poles.real + 1j * np.abs(poles.imag))
    sizes, decays = np.abs(poles), poles.real < 0
    slowest = sizes[sizes > 0].min() if sizes.any() else 1.0
    rates = np.unique(np.round(np.log([slowest / 100, *sizes[sizes > 0], 3 * sizes.max() or 1.0]), 2))
    points = np.exp(rates + 1.52j)  # where the resonances show, but on none
    for radius in _RADII:
        near = np.abs(poles[:, None] - poles) <= min(radius, 0.3) * np.maximum.outer(sizes, sizes)
        clusters = [poles[group] for group in coupled_groups(near | (np.outer(decays, decays) & np.isinf(radius)))]
        for tol in _TOLERANCES:
            with np.errstate(all="ignore"):
                parts = [_partial_fraction(G, cluster, np.abs(cluster).max() or slowest, tol) for cluster in clusters]
            if sum(len(part.A) for part in parts) == sum(len(entry.poles) for entry in entries.values()):
                return None
            if _agrees(G, parts, points):
                As, Bs, Cs, _ = zip(*parts, strict=True)
                return StateSpace(block_diag(*As), np.vstack(Bs), np.hstack(Cs), D)
    return None


def _partial_fraction(G: _TransferMatrix, cluster: Array, rate: float, tol: float) -> StateSpace:
    """The part of G that has the poles of `cluster`, whose time scale is 1 / rate. `tol` is the staircase's.

    The partial fraction of f(s) / d(s) at the roots of d is c f(A) (sI - A)^-1 b, where (A, b, c) realises 1 / d.
    """
    rows, columns = G.scales(rate * np.exp(1.3j))
    fractions = {}
    for (i, j), entry in G.entries.items():
        own = np.isin(entry.poles.real + 1j * np.abs(entry.poles.imag), cluster)
        if not own.any():
            continue
        A, b, c, _ = cascade(Factored(np.zeros(0), entry.poles[own] / rate, 1.0, 0.0))
        c, log_gain = c.astype(complex), entry.log_gain + (len(entry.zeros) - len(entry.poles)) * np.log(rate)
        for roots, is_zero in ((entry.zeros, True), (entry.poles[~own], False)):
            for root in roots / rate:
                factor = A - root * np.eye(len(A))
                c = c @ factor if is_zero else np.linalg.solve(factor.T, c.T).T
                size = np.abs(c).max() or 1.0
                c, log_gain = c / size, log_gain + np.log(size)
        size = np.abs(b).max()
        c = c.real * entry.sign * size * np.exp(log_gain) / (rows[i] * columns[j])
        fractions[i, j] = StateSpace(A, b / size, c, np.zeros((1, 1)))
    A, B, C, D = from_entries(fractions, *G.D.shape)
    if np.isfinite(C).all():
        A, B, C = kalman_minimal(A, B, C, tol)
    return StateSpace(rate * A, rate * B * columns, rows[:, None] * C, D)


def _agrees(G: _TransferMatrix, parts: list[StateSpace], points: Array) -> bool:
    """Whether the parts add up to G at the points. An entry far below its neighbours may have their rounding error."""
    wanted = np.array([G(s) for s in points])
    found = sum((transfer_matrix(points, *part) for part in parts), G.D)
    floor = 1e-6 * np.abs(wanted[1:]).max(axis=0) + 1e-3 * np.array([np.outer(*G.scales(s)) for s in points])
    return bool((np.abs(found - wanted) <= _ACCURACY * (np.abs(wanted) + floor)).all())

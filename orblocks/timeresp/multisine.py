"""The supremum over all time of a multisine, s(t) = Re(sum of c_k exp(j f_k t) over the tones k).

Tones whose frequencies are tied by small whole numbers form a family, and keep their relative phases.
Different families meet in every combination of phases sooner or later (Kronecker's theorem), however slow the beat.
"""

import itertools

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.spectrum import common_period, coupled_groups

_PHASES = 128  # tried in a cycle of the fastest tone: the best of them is within 3e-4 of the top
_RANDOM_PHASES = 2**17  # where there is no period: they cover three free phases to 0.1 rad
_LEAST_DRAWS = 2**13  # of the samples of a periodic multisine
_LONG_TIME = 1e9  # radians of the fastest tone; a phase is then still right to 1e-7
_TIED = 1e-12  # the relative mismatch of frequencies that count as tied
_MULTIPLES = (1, 2, 3)  # in a tie of three tones; higher ones hardly restrict the phases
_DIRECTIONS, _ROUNDS = 16, 12  # random starts of the ascent to the largest norm, and its steps


def multisine_peak(
    c: Array, frequencies: Array, dt: float | None = None, *, signed: bool = False
) -> tuple[float, Array]:
    """The supremum of several multisines that share their frequencies, and the phasors exp(j f_k t) that reach it.

    Args:
        c: The complex amplitudes, of shape (multisines, p, tones).
        frequencies: The f_k in rad/s, of shape (tones,).
        dt: A sample time, over whose multiples t then runs.
        signed: Whether the supremum is that of the largest entry, and not of the norm.
    """
    phasors = np.ones(len(frequencies), dtype=complex)
    families = _families(np.abs(frequencies))
    if families:
        tones = [frequencies[family] for family in families]
        waves = [np.exp(1j * np.outer(f, _times(np.abs(f), dt))) for f in tones]
        tops = [_best_phases(each, frequencies, families, waves, signed) for each in c]
        picks = max(tops, key=lambda top: top[0])[1]
        for family, wave, pick in zip(families, waves, picks, strict=True):
            phasors[family] = wave[:, pick]
    for family in families if dt is None else ():  # refine each family's phase between its samples
        nearby = np.linspace(-1, 1, 65) * 2 * np.pi / _PHASES / np.abs(frequencies[family]).max()
        trials = np.repeat(phasors[:, None], len(nearby), axis=1)
        trials[family] *= np.exp(1j * np.outer(frequencies[family], nearby))
        phasors = trials[:, _sizes((c @ trials).real, signed).max(axis=0).argmax()]
    return float(_sizes((c @ phasors[:, None]).real, signed).max()), phasors


def _sizes(values: Array, signed: bool) -> Array:
    return values.max(axis=-2) if signed else np.linalg.norm(values, axis=-2)


def _best_phases(
    c: Array, frequencies: Array, families: list[Array], waves: list[Array], signed: bool
) -> tuple[float, list[int]]:
    """The largest size of one multisine, and the index of each family's sample that gives it.

    `c` has the shape (p, tones), and each of `waves` holds a family's phasors, of shape (its tones, samples).
    Along a given direction, each family independently goes as far as it can. Their sum is the next direction.
    """
    offset = c[:, frequencies == 0].sum(axis=1, keepdims=True).real
    orbits = [(c[:, family] @ wave).real for family, wave in zip(families, waves, strict=True)]
    if len(orbits) == 1:
        sizes = _sizes(offset + orbits[0], signed)
        return float(sizes.max()), [int(sizes.argmax())]
    directions = np.eye(len(c))
    if not signed:
        others = np.random.default_rng(0).normal(size=(len(c), _DIRECTIONS if len(c) > 1 else 0))
        directions = np.hstack([directions, -directions, others])
    for _ in range(1 if signed or len(c) == 1 else _ROUNDS):
        picks = [(directions.T @ orbit).argmax(axis=1) for orbit in orbits]
        directions = offset + sum(orbit[:, pick] for orbit, pick in zip(orbits, picks, strict=True))
    sizes = _sizes(directions, signed)
    return float(sizes.max()), [int(pick[sizes.argmax()]) for pick in picks]


def _families(frequencies: Array) -> list[Array]:
    """The indices of the tones that are tied to each other. A constant belongs to no family."""
    moving = np.flatnonzero(frequencies)
    if not moving.size or common_period(frequencies[moving].tolist()):
        return [moving] if moving.size else []
    distinct, label = np.unique(frequencies[moving], return_inverse=True)
    tied = np.eye(len(distinct), dtype=bool)
    for i, k in itertools.combinations(range(len(distinct)), 2):
        tied[i, k] = common_period([distinct[i], distinct[k]]) is not None
    multiples = np.outer(distinct, _MULTIPLES).ravel()
    sums = multiples[:, None] + multiples
    for k, multiple in enumerate(multiples):  # a carrier and its side bands, say
        terms = np.flatnonzero((np.abs(sums - multiple) < _TIED * multiple).any(axis=0))
        tied[k // len(_MULTIPLES), terms // len(_MULTIPLES)] = True
    return [moving[np.isin(label, group)] for group in coupled_groups(tied)]


def _times(frequencies: Array, dt: float | None) -> Array:
    """Times at which a family shows every shape that it can take."""
    period, fastest = common_period(frequencies.tolist()), frequencies.max()
    count = _RANDOM_PHASES if period is None else _PHASES * round(period * fastest / (2 * np.pi))
    if period is not None and dt is None:
        return np.arange(count) * period / count
    times = np.random.default_rng(0).uniform(0, _LONG_TIME / fastest, max(count, _LEAST_DRAWS))
    return times if dt is None else np.round(times / dt) * dt

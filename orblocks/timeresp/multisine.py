"""The supremum over all time of a sum of undamped tones.

Tones whose frequencies are tied by small whole numbers form a family, and keep their relative phases.
Different families meet in every combination of phases sooner or later (Kronecker), however slow the beat.
"""

import itertools

import numpy as np

from orblocks.hints import Array
from orblocks.linalg.spectrum import common_period, coupled_groups

_SAMPLES_A_CYCLE = 128  # the best of them is within 3e-4 of the top
_DRAWS = 2**17  # where there is no period: they cover three free phases to 0.1 rad
_LEAST_TICKS = 2**13
_LONG = 1e9  # radians of the fastest tone; a phase is then still right to 1e-7
_TIED = 1e-12
_MULTIPLES = (1, 2, 3)  # in a tie of three tones; higher ones hardly restrict the phases
_DIRECTIONS = 16
_ROUNDS = 12


def multisine_peak(
    c: Array, frequencies: Array, tick: float | None = None, *, signed: bool = False
) -> tuple[float, Array]:
    """(the supremum of Re(c[i] @ exp(j frequencies t)) over i and t, the factors exp(j frequencies t) there).

    It is of the norm or, if `signed`, of the largest entry. With a `tick`, t runs over its multiples.
    """
    factors = np.ones(len(frequencies), dtype=complex)
    families = _families(np.abs(frequencies))
    clouds = [_times(np.abs(frequencies[family]), tick) for family in families]
    if families:
        pairs = zip(families, clouds, strict=True)
        waves = [np.exp(1j * np.outer(frequencies[family], times)) for family, times in pairs]
        tops = [_meeting(view, frequencies, families, waves, signed) for view in c]
        picks = max(tops, key=lambda top: top[0])[1]
        for family, wave, pick in zip(families, waves, picks, strict=True):
            factors[family] = wave[:, pick]
    for family in families if tick is None else ():
        nearby = np.linspace(-1, 1, 65) * 2 * np.pi / _SAMPLES_A_CYCLE / np.abs(frequencies[family]).max()
        trials = np.repeat(factors[:, None], len(nearby), axis=1)
        trials[family] *= np.exp(1j * np.outer(frequencies[family], nearby))
        factors = trials[:, _sizes((c @ trials).real, signed).max(axis=0).argmax()]
    return float(_sizes((c @ factors[:, None]).real, signed).max()), factors


def _sizes(values: Array, signed: bool) -> Array:
    return values.max(axis=-2) if signed else np.linalg.norm(values, axis=-2)


def _meeting(
    c: Array, frequencies: Array, families: list[Array], waves: list[Array], signed: bool
) -> tuple[float, list[int]]:
    """The top, and each family's sample there. Along a given direction, each family goes as far as it can."""
    offset = c[:, frequencies == 0].sum(axis=1, keepdims=True).real
    clouds = [(c[:, family] @ wave).real for family, wave in zip(families, waves, strict=True)]
    if len(clouds) == 1:
        sizes = _sizes(offset + clouds[0], signed)
        return float(sizes.max()), [int(sizes.argmax())]
    directions = np.eye(len(c))
    if not signed:
        others = np.random.default_rng(0).normal(size=(len(c), _DIRECTIONS * (len(c) > 1)))
        directions = np.hstack([directions, -directions, others])
    for _ in range(1 if signed or len(c) == 1 else _ROUNDS):
        picks = [(directions.T @ cloud).argmax(axis=1) for cloud in clouds]
        directions = offset + sum(cloud[:, pick] for cloud, pick in zip(clouds, picks, strict=True))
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


def _times(frequencies: Array, tick: float | None) -> Array:
    """Times at which a family shows every shape that it can take."""
    period, fastest = common_period(frequencies.tolist()), frequencies.max()
    count = _DRAWS if period is None else _SAMPLES_A_CYCLE * round(period * fastest / (2 * np.pi))
    if period is not None and tick is None:
        return np.arange(count) * period / count
    times = np.random.default_rng(0).uniform(0, _LONG / fastest, max(count, _LEAST_TICKS))
    return times if tick is None else np.round(times / tick) * tick

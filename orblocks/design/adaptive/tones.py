"""Which sinusoids an adaptive regulator is for, and the checks of its band."""

import math
from dataclasses import dataclass

import numpy as np

from orblocks.arrays import as_array, as_count
from orblocks.design.geometry import invariant_zeros
from orblocks.errors import DesignError, ModelError
from orblocks.formatting import spell_frequency
from orblocks.guard import warn
from orblocks.hints import Array
from orblocks.problem import Problem
from orblocks.remedies import keyword

_MOST_RESONATORS = 30
_SAMPLES_A_PERIOD = 20  # of the highest frequency, at least, where no sample time is given
_UNDAMPED = 1e-3  # a zero with less damping blocks its frequency
_AT_THE_EDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Tones:
    """The sinusoids to cancel.

    Attributes:
        band: The least and the greatest frequency of the fundamental, or of each independent tone.
        multiples: Of the fundamental, for each resonator.
        start: The first estimates.
        nominal: The frequencies that the problem's own signals have, as far as there are resonators for them.
    """

    band: tuple[float, float]
    multiples: Array
    start: Array
    nominal: Array

    @classmethod
    def of(cls, problem: Problem, band: object, tones: int | None) -> "Tones":
        """Check the arguments of `design_adaptive_regulator`."""
        ends = as_array("band", band)
        if ends.shape != (2,) or not 0 < ends[0] < ends[1]:
            raise ModelError(f"band must be a pair (low, high) in rad/s, with 0 < low < high, but is {band!r:.60}")
        low, high = map(float, ends)
        own = problem.frequencies
        inside = own[(own >= low * (1 - _AT_THE_EDGE)) & (own <= high * (1 + _AT_THE_EDGE))].clip(low, high)
        if own.size and (not inside.size or (tones is None and own[0] < low * (1 - _AT_THE_EDGE))):
            raise ModelError(
                f"the problem's lowest sinusoid is at {spell_frequency(own[0])}, outside the band from {low:g} to "
                f"{high:g}; the band is in rad/s"
            )
        count = max(len(own), 1) if tones is None else as_count("tones", tones)
        if count > _MOST_RESONATORS:
            raise ModelError(f"{count} sinusoids are over the limit of {_MOST_RESONATORS}; keep the largest ones")
        if tones is None and own.size:
            return cls((low, high), own / own[0], inside[:1], inside[:1])
        start = low + (high - low) * (np.arange(count) + 0.5) / count
        nominal = list(inside[:count])
        while len(nominal) < count:  # a spare resonator stands as far from the others as it can
            places = np.linspace(low, high, 4 * count + 1)
            nominal.append(places[np.abs(places[:, None] - nominal).min(axis=1, initial=np.inf).argmax()])
        return cls((low, high), np.ones(count), start, np.sort(nominal))

    @property
    def harmonics(self) -> Array:
        """The distinct multiples."""
        return np.unique(self.multiples)

    @property
    def highest(self) -> float:
        """The highest frequency of any resonator."""
        return float(self.band[1] * self.multiples.max())

    def sample_time(self) -> float:
        """A round sample time that is short for the highest frequency."""
        most = 2 * np.pi / (self.highest * _SAMPLES_A_PERIOD)
        power = math.floor(math.log10(most))
        return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= most * (1 + _AT_THE_EDGE))

    def require_below_nyquist(self, dt: float) -> None:
        """Refuse a band that reaches half the sampling rate."""
        if self.highest * dt >= np.pi * (1 - _AT_THE_EDGE):
            which = f"harmonic {self.multiples.max():g} of the band" if self.multiples.max() > 1 else "the band"
            raise DesignError(
                f"{which} goes up to {spell_frequency(self.highest)}, and reaches half the sampling rate, "
                f"{spell_frequency(np.pi / dt)}; narrow the band, or sample faster, as with "
                f"{keyword('dt', self.sample_time())}"
            )

    def warn_of_harmonic_in_band(self) -> None:
        """An estimate cannot tell the fundamental from a harmonic of it that lies in the band too."""
        low, high = self.band
        if len(self.harmonics) > 1 and low * self.harmonics[1] <= high:
            multiple = self.harmonics[1]
            warn(
                f"harmonic {multiple:g} of a fundamental under {spell_frequency(high / multiple)} lies in the band, "
                "and the estimate may lock on to it, which leaves the fundamental uncancelled; take a band whose ends "
                f"differ by a factor of less than {multiple:g}, or measure the frequency, with "
                f"{keyword('measured', True)}"
            )

    def require_no_zero(self, problem: Problem) -> None:
        """Refuse a band in which the plant blocks a frequency."""
        if problem.m < problem.p:
            raise DesignError(f"{problem.p} outputs need as many inputs, and there are {problem.m}; regulate fewer")
        zeros = problem.time_base.poles_of(invariant_zeros(problem.A, problem.B, problem.C, problem.D))
        for frequency in np.sort(zeros.imag[np.abs(zeros.real) < _UNDAMPED * zeros.imag]):
            for multiple in self.harmonics:
                if self.band[0] * (1 - _UNDAMPED) <= frequency / multiple <= self.band[1] * (1 + _UNDAMPED):
                    which = f"harmonic {multiple:g} of the band" if multiple > 1 else "the band"
                    raise DesignError(
                        f"{which} holds a zero of the plant at {spell_frequency(frequency)}, where no input reaches "
                        f"the output; take a band on one side of {frequency / multiple:.5g} rad/s"
                    )

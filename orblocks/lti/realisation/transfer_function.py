"""State-space realisations of transfer functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orblocks.arrays import as_array, as_number, as_vector
from orblocks.errors import ImproperError, ModelError
from orblocks.hints import Array
from orblocks.linalg.balancing import balance_square
from orblocks.linalg.tolerances import RANK, STAIRCASE
from orblocks.lti.pencil import kalman_minimal, same_response
from orblocks.lti.realisation.minreal import Factored, cascade, companion_form, from_entries, minimal_realisation
from orblocks.lti.scaling import prescale
from orblocks.lti.statespace import StateSpace

MOST_POLES = 2000
"""Of all entries of a transfer matrix together."""

_LOW_ORDER = 10  # up to here the companion form is always sound; its conditioning grows exponentially with the order
_MOST_COMPANION = 32
_MOST_RESOLVENT = 1e6  # how much a companion form may magnify rounding; a cascade's is about 20
_TAME = 1e12  # beyond this, the ones beside such an entry look like rounding
_MOST_COEFFICIENT = 1e60  # products of a few such entries stay within a float's range


@dataclass(frozen=True)
class Transfer:
    """One entry: a ratio of polynomials in s, or with `gain`, the zeros and the poles."""

    num: Array
    den: Array
    gain: float | None = None

    @classmethod
    def of_polynomials(cls, num: object, den: object) -> "Transfer":
        """From coefficients, highest power first."""
        top = np.trim_zeros(as_vector("the numerator", num), "f")
        bottom = np.trim_zeros(as_vector("the denominator", den), "f")
        if not bottom.size:
            raise ModelError("the denominator of the transfer function is zero")
        return cls(top, bottom)

    @classmethod
    def of_roots(cls, zeros: object, poles: object, gain: object) -> "Transfer":
        """From gain (s - z1) (s - z2) ... / ((s - p1) (s - p2) ...)."""
        return cls(_paired("zeros", zeros), _paired("poles", poles), as_number("the gain", gain))

    @property
    def order(self) -> int:
        return len(self.den) - (self.gain is None)

    @property
    def is_zero(self) -> bool:
        return not (self.num.size if self.gain is None else self.gain)

    @property
    def is_tame(self) -> bool:
        """Whether its companion form is small, with entries of moderate size."""
        if self.order > _LOW_ORDER or len(self.num) > len(self.den) or not (matrices := self._companion()):
            return False
        sizes = np.abs(matrices.A[matrices.A != 0])
        return bool(((sizes < _TAME) & (sizes > 1 / _TAME)).all())

    def realize(self, companion: bool) -> StateSpace:
        """The companion form, which users expect, if it is allowed and sound; otherwise a cascade."""
        if len(self.num) > len(self.den):
            raise ImproperError("the transfer function is improper: it has more zeros than poles")
        if companion and self.order <= _MOST_COMPANION and (matrices := self._companion()):
            return matrices
        return cascade(self.factored())

    def factored(self) -> Factored:
        """By its zeros and poles."""
        if self.gain is not None:
            return Factored(self.num, self.den, np.sign(self.gain), np.log(abs(self.gain)))
        top, bottom = self.num[0], self.den[0]
        log_gain = np.log(abs(top)) - np.log(abs(bottom))
        return Factored(_roots(self.num), _roots(self.den), np.sign(top) * np.sign(bottom), log_gain)

    def _companion(self) -> StateSpace | None:
        with np.errstate(all="ignore"):
            num, den = self.num, self.den
            if self.gain is not None:
                num, den = self.gain * np.atleast_1d(np.poly(num)).real, np.atleast_1d(np.poly(den)).real
            num, den = num / den[0], den / den[0]
        sizes = np.abs(np.concatenate([num, den]))
        if not ((sizes == 0) | ((sizes < _MOST_COEFFICIENT) & (sizes > 1 / _MOST_COEFFICIENT))).all():
            return None
        system = companion_form(num, den)
        if self.order > _LOW_ORDER:
            Ab = balance_square(system.A)[0]
            for rate in np.abs(np.linalg.eigvals(Ab)):
                s = rate * (0.05 + 1j)  # beside the resonance, so that its own damping does not count
                if np.linalg.svd(s * np.eye(self.order) - Ab, compute_uv=False)[-1] * _MOST_RESOLVENT < rate:
                    return None
        return system


def _paired(name: str, roots: object) -> Array:
    """The roots, with each complex one followed by its exact conjugate."""
    values = as_array(f"the {name}", roots, allow_complex=True).ravel()
    is_real = np.abs(values.imag) <= RANK * np.abs(values)
    upper, lower = values[~is_real & (values.imag > 0)], values[~is_real & (values.imag < 0)].conj().tolist()
    for root in upper:
        if not lower or abs((twin := min(lower, key=lambda other: abs(other - root))) - root) > STAIRCASE * abs(root):
            lower = [root]
            break
        lower.remove(twin)
    if lower:
        raise ModelError(f"the {name} must come in conjugate pairs, but one near {lower[0]:.5g} has no partner")
    return np.concatenate([values[is_real].real, np.column_stack([upper, upper.conj()]).ravel()])


def _roots(coefficients: Array) -> Array:
    """In a unit of frequency, a power of two, that brings the first and last coefficients together."""
    core = np.trim_zeros(coefficients, "b")
    powers = np.frexp(core)[1]
    unit = round((powers[-1] - powers[0]) / max(len(core) - 1, 1))
    with np.errstate(over="ignore"):
        scaled = np.ldexp(core, -powers[0] - unit * np.arange(len(core)))
    if not np.isfinite(scaled).all():
        raise ModelError("the transfer function's coefficients span more than a float can; give its zeros and poles")
    return np.concatenate([np.roots(scaled) * 2.0**unit, np.zeros(len(coefficients) - len(core))]).astype(complex)


def realize(entries: Sequence[Sequence[Transfer]]) -> StateSpace:
    """Realise a p x m transfer matrix, given as rows of entries. A mode that several entries share appears once."""
    p, m = len(entries), len(entries[0])
    if (poles := sum(entry.order for row in entries for entry in row)) > MOST_POLES:
        raise ModelError(
            f"the transfer function has {poles} poles in all, over the limit of {MOST_POLES}; give a state-space model"
        )
    nonzero = {(i, j): entries[i][j] for i, j in np.ndindex(p, m) if not entries[i][j].is_zero}
    low_order = all(entry.is_tame for entry in nonzero.values())
    parts = {at: entry.realize(companion=low_order or p == m == 1) for at, entry in nonzero.items()}
    system = from_entries(parts, p, m)
    if not len(system.A):
        return system
    if p == m == 1:  # a factor that the user wrote twice is a hidden mode, and must be reported as one
        return system
    if low_order:  # one staircase is then accurate enough
        scaled = prescale(*system)
        A, B, C = kalman_minimal(scaled.A, scaled.B, scaled.C, STAIRCASE * scaled.size)
        if len(A) == len(system.A):
            return system
        smaller = StateSpace(A, B / scaled.u, scaled.y[:, None] * C, system.D)
        if same_response(system, smaller):
            return smaller
    return minimal_realisation({at: entry.factored() for at, entry in nonzero.items()}, system.D) or system

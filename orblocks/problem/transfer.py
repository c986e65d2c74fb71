"""State-space realisations of transfer functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from orblocks.arrays import as_array, as_number, as_vector
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.linalg.scaling import balance
from orblocks.linalg.spectrum import balance_square
from orblocks.linalg.subspaces import complement, reachable
from orblocks.linalg.tolerances import RANK, STAIRCASE
from orblocks.problem.hidden import same_response, unmoved

MOST_POLES = 2000
"""Of all entries of a transfer matrix together."""

_LOW_ORDER = 10  # up to here the companion form is always sound; its conditioning grows exponentially with the order
_MOST_COMPANION = 32
_MOST_RESOLVENT = 1e6  # how much a companion form may magnify rounding; a cascade's is about 20
_MOST_COEFFICIENT = 1e60  # products of a few such entries stay within a float's range

StateSpace = tuple[Array, Array, Array, Array]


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

    def realize(self, most_companion: int) -> StateSpace:
        """The companion form, which users expect, wherever it is sound up to that order; otherwise a cascade."""
        if len(self.num) > len(self.den):
            raise ModelError("the transfer function is improper: it has more zeros than poles")
        if self.order <= most_companion and (companion := self._companion()):
            return companion
        if self.gain is not None:
            return _cascade(self.num, self.den, np.sign(self.gain), np.log(abs(self.gain)))
        top, bottom = self.num[0], self.den[0]
        logarithm = np.log(abs(top)) - np.log(abs(bottom))
        return _cascade(_roots(self.num), _roots(self.den), np.sign(top) * np.sign(bottom), logarithm)

    def _companion(self) -> StateSpace | None:
        with np.errstate(all="ignore"):
            num, den = self.num, self.den
            if self.gain is not None:
                num, den = self.gain * np.atleast_1d(np.poly(num)).real, np.atleast_1d(np.poly(den)).real
            num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
        sizes = np.abs(np.concatenate([num, den]))
        if not ((sizes == 0) | ((sizes < _MOST_COEFFICIENT) & (sizes > 1 / _MOST_COEFFICIENT))).all():
            return None
        first = np.eye(self.order, 1)
        A = np.eye(self.order, k=-1) - first * den[1:]
        if self.order > _LOW_ORDER:
            Ab = balance_square(A)[0]
            for rate in np.abs(np.linalg.eigvals(Ab)):
                s = rate * (0.05 + 1j)  # beside the resonance, so that its own damping does not count
                if np.linalg.svd(s * np.eye(self.order) - Ab, compute_uv=False)[-1] * _MOST_RESOLVENT < rate:
                    return None
        return A, first, num[None, 1:] - num[0] * den[1:], num[None, :1]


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


def _cascade(zeros: Array, poles: Array, sign: float, log_gain: float) -> StateSpace:
    """Sections of one or two poles in series, each with the zeros nearest to it, and each of a gain near 1."""
    rates = np.abs(np.concatenate([poles, zeros]))
    slowest = rates[rates > 0].min() if rates.any() else np.exp(log_gain / max(len(poles) - len(zeros), 1))
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for own_zeros, own_poles in _sections(zeros, poles):
        order = len(own_poles)
        rate = np.abs(own_poles).max() or np.abs(own_zeros).max(initial=0) or slowest
        num, den = np.atleast_1d(np.poly(np.array(own_zeros) / rate)).real, np.poly(np.array(own_poles) / rate).real
        size = np.abs(num).max()
        log_gain += np.log(size) + (len(own_zeros) - order) * np.log(rate)
        num, first = np.pad(num, (order + 1 - len(num), 0)) / size, np.eye(order, 1)
        a, b, c = rate * (np.eye(order, k=-1) - first * den[1:]), rate * first, num[None, 1:] - num[0] * den[1:]
        A = np.block([[A, np.zeros((len(A), order))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([num[0] * C, c]), num[0] * D
    if abs(log_gain) > 2 * np.log(_MOST_COEFFICIENT):
        raise ModelError(f"the transfer function's gain is about 1e{log_gain / np.log(10):.0f}; choose other units")
    gain = sign * np.exp(log_gain)
    return A, B, gain * C, gain * D


def _sections(zeros: Array, poles: Array) -> list[tuple[list[complex], list[complex]]]:
    """(zeros, poles) of each section, the fastest first. The nearest zero and pole are matched first."""

    def apart(a: complex, b: complex) -> float:
        return abs(a - b) / (np.sqrt(abs(a) * abs(b)) or 1e-8 * abs(a - b) or 1.0)

    pairs = [z for z in zeros if z.imag > 0]
    sections: list[tuple[list[complex], list[complex]]] = [([], [p, p.conjugate()]) for p in poles if p.imag > 0]
    single = sorted((p for p in poles if not p.imag), key=abs)
    while len(sections) < len(pairs):  # a pair of zeros needs two poles
        k = min(range(len(single) - 1), key=lambda k: min(apart(z, p) for z in pairs for p in single[k : k + 2]))
        sections.append(([], [single.pop(k), single.pop(k)]))
    sections += [([], [p]) for p in single]
    for kind in ([[z, z.conjugate()] for z in pairs], [[z] for z in zeros if not z.imag]):
        matches = [(apart(z[0], own[0]), i, k) for i, z in enumerate(kind) for k, (_, own) in enumerate(sections)]
        placed = set()
        for _, i, k in sorted(matches):
            if i not in placed and len(sections[k][0]) + len(kind[i]) <= len(sections[k][1]):
                sections[k][0].extend(kind[i])
                placed.add(i)
    return sorted(sections, key=lambda section: -abs(section[1][0]))


def realize(entries: Sequence[Sequence[Transfer]]) -> StateSpace:
    """A realisation of each entry, less the modes that entries share."""
    p, m = len(entries), len(entries[0])
    if (poles := sum(entry.order for row in entries for entry in row)) > MOST_POLES:
        raise ModelError(
            f"the transfer function has {poles} poles in all, over the limit of {MOST_POLES}; give a state-space model"
        )
    As, Bs, Cs, D = [], [], [], np.zeros((p, m))
    plain = all(entry.order <= _LOW_ORDER for row in entries for entry in row)
    for i, j in np.ndindex(p, m):
        if not entries[i][j].is_zero:
            A, B, C, direct = entries[i][j].realize(_MOST_COMPANION if p == m == 1 else _LOW_ORDER)
            As.append(A)
            Bs.append(B * np.eye(m)[j])
            Cs.append(np.eye(p)[:, [i]] * C)
            D[i, j] = direct.item()
    if not sum(len(A) for A in As):
        raise ModelError("the transfer function is a constant gain; the plant needs at least one state")
    A, B, C = block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    if p == m == 1:  # a factor that the user wrote twice is a hidden mode, and must be reported as one
        return A, B, C, D
    b = balance(A, B, C, D)
    # One staircase does for a few low orders. Shared poles are known only as well as their coefficients, so the
    # tolerance starts wide, and narrows until the response is kept.
    for tol in ([None] if plain else []) + [1e2 * STAIRCASE, STAIRCASE, RANK]:
        V = _moved(b.A, b.B, b.size, tol)
        V = V @ _moved(V.T @ b.A.T @ V, V.T @ b.C.T, b.size, tol)
        if V.shape[1] == len(A):
            break
        part = V.T @ b.A @ V, V.T @ b.B / b.u, b.y[:, None] * b.C @ V
        if same_response((A, B, C), part):
            return *part, D
    return A, B, C, D


def _moved(A: Array, B: Array, size: float, tol: float | None) -> Array:
    if tol is None or not A.size:
        return reachable(A, B, STAIRCASE * size)
    return complement(unmoved(A, B, size, tol * size))

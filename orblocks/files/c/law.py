"""A sampled controller in the coordinates in which the C code runs it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from orblocks.analysis.sensitivity import SENSORS
from orblocks.errors import DesignError
from orblocks.files.c.diagonal import block_diagonal
from orblocks.hints import Array
from orblocks.laws.linear import Controller, Limited
from orblocks.linalg.tolerances import STEADY_STATE
from orblocks.lti.scaling import prescale

_ROUNDING = 8 * np.finfo(float).eps  # of an entry of A near 1: a mode that moves less in a tick is an integrator


@dataclass(frozen=True, eq=False)
class Law:
    """One tick::

        c = C z + D v,    u = clip(c, lower, upper),    z += F z + B (v + H z) + W (u - c)

    F = A - I is block-diagonal. It keeps the digits of a slow mode, which A spends on its leading 1. H is what the
    anti-windup's states take off the readings; kept apart from F, it costs a row for each sensor and not each state.
    """

    F: Array
    B: Array
    C: Array
    D: Array
    """One matrix for each piece of a schedule; just one where there is none."""
    H: Array
    W: Array
    lower: Array
    upper: Array
    sizes: tuple[int, ...]
    """Of the blocks of F."""
    order: int
    """The states past these are the anti-windup's, and rest at zero within the limits."""

    @classmethod
    def of(cls, controller: Controller, D: Array, condition: float) -> "Law":
        """The controller with the feedthroughs D, by a change of coordinates whose condition is about this at most."""
        law, order = controller.limited or _unlimited(controller), len(controller.A)
        H = _coupling(controller, law)
        F = law.A - np.eye(len(law.A))
        inputs, outputs = np.hstack([law.B, law.W]), np.vstack([law.C, H])
        parts = [_modal(F[z, z], inputs[z], outputs[:, z], condition) for z in (slice(order), slice(order, None))]
        own = [F[order:, order:]], inputs[order:], outputs[:, order:]
        if 2 * _entries(*own) < _entries(*parts[1]):  # a long latency: a shift as it stands, but a full triangle there
            parts[1] = own
        blocks = [block for found, _, _ in parts for block in found]
        B, W = np.split(np.vstack([rows for _, rows, _ in parts]), [law.B.shape[1]], axis=1)
        C, H = np.split(np.hstack([columns for _, _, columns in parts]), [len(law.C)])
        F = scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)
        F[np.diag(np.abs(F.diagonal()) < _ROUNDING)] = 0.0
        return cls(F, B, C, D, H, W, law.lower, law.upper, tuple(map(len, blocks)), order)

    def rounded(self, kind: type[np.floating]) -> "Law":
        """With the numbers that this type holds. The limits round inwards, so that u never passes the true ones."""

        def nearest(matrix: Array) -> Array:
            return np.where(np.abs(matrix) < np.finfo(kind).tiny, 0.0, matrix).astype(kind)

        lower, upper = nearest(self.lower), nearest(self.upper)
        lower = np.where(lower < self.lower, np.nextafter(lower, upper), lower)
        upper = np.where(upper > self.upper, np.nextafter(upper, lower), upper)
        F, B, C, D, H, W = (nearest(getattr(self, name)).astype(float) for name in "FBCDHW")
        return replace(self, F=F, B=B, C=C, D=D, H=H, W=W, lower=lower.astype(float), upper=upper.astype(float))

    def linear(self, like: Controller) -> Controller:
        """The law within its limits; of a schedule, the piece with the largest gain, which rounding hurts most."""
        z, D = slice(self.order), self.D[np.abs(self.D).sum(axis=(1, 2)).argmax()]
        return replace(like, A=np.eye(self.order) + self.F[z, z], B=self.B[z], C=self.C[:, z], D=D, limited=None)

    @property
    def blocks(self) -> list[slice]:
        """The states of each block."""
        return [slice(end - size, end) for size, end in zip(self.sizes, np.cumsum(self.sizes).tolist(), strict=True)]

    @property
    def products(self) -> int:
        """The most multiplications in a tick."""
        return sum(map(np.count_nonzero, (self.F, self.B, self.C, self.D.any(axis=0), self.H, self.W)))


def _unlimited(c: Controller) -> Limited:
    free = np.full(len(c.C), np.inf)
    return Limited(c.A, c.B, c.C, c.D, np.zeros(c.C.T.shape), -free, free)


def _coupling(controller: Controller, law: Limited) -> Array:
    """H, such that B H is how the anti-windup's states drive the others: they act through the sensors alone."""
    order, H = len(controller.A), np.zeros(law.B.T.shape)
    if len(law.A) > order:
        sensed = np.isin(np.repeat(controller.inputs, controller.widths), SENSORS)
        B, driven = law.B[:order, sensed], law.A[:order, order:]
        columns = _largest(B, axis=0)
        rows = _largest(B / columns, axis=1)
        H[sensed, order:] = np.linalg.lstsq(B / columns / rows, driven / rows)[0] / columns.T
        missed = (law.B[:order] @ H[:, order:] - driven) / rows
        if law.A[order:, :order].any() or (np.abs(missed) > STEADY_STATE * _largest(driven / rows, axis=0)).any():
            raise DesignError(
                "this anti-windup does not act through the sensors alone, as the C code needs; design for the problem "
                "without limits, and clip u yourself"
            )
    return H


def _modal(F: Array, B: Array, C: Array, condition: float) -> tuple[list[Array], Array, Array]:
    """(blocks of F, B, C), where each block's states are in the units of the output that they move most."""
    if not F.size:
        return [], B, C
    units = prescale(F, B, C).x
    blocks, V, W = block_diagonal(F * units / units[:, None], condition)
    B, C, done = W @ (B / units[:, None]), (C * units) @ V, 0
    for block in blocks:
        own = slice(done, done := done + len(block))
        size = C[:, own].flat[np.abs(C[:, own]).argmax()] or 1.0
        B[own], C[:, own] = B[own] * size, C[:, own] / size
    return blocks, B, C


def _entries(blocks: list[Array], B: Array, C: Array) -> int:
    return sum(map(np.count_nonzero, [*blocks, B, C]))


def _largest(matrix: Array, axis: int) -> Array:
    sizes = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
    return np.where(sizes > 0, sizes, 1.0)

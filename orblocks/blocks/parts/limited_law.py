"""The equations of a linear controller within limits, which the continuous and the sampled block share."""

from dataclasses import replace
from functools import partial

import numpy as np

from orblocks.arrays import as_array, as_optional, as_vector
from orblocks.blocks.parts.equations import Equations, Role
from orblocks.errors import ModelError
from orblocks.hints import Array, MatrixLike, VectorLike
from orblocks.laws.limiter import Limiter
from orblocks.laws.linear import Controller
from orblocks.problem.limits import Limits, LimitsLike, as_limits


class LimitedLaw(Equations):
    """c = C z + D v,  and the update A z + B v + W (clip(c) - c),  where v stacks the inputs.

    A design's rate limits and spare inputs make the clip a `Limiter`.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    W: Array
    limits: Limits | None
    _limiter: Limiter | None

    def take_law(
        self, controller: Controller, x0: VectorLike | None, limits: LimitsLike | None, W: MatrixLike | None
    ) -> dict[str, Array]:
        """The matrices to hold, and the initial z. `limits` and `W` take precedence over the controller's."""
        limited = controller.limited
        law = limited or controller
        order, m = len(law.A), len(law.C)
        if limited is not None:
            limits, W = (
                Limits(limited.lower, limited.upper) if limits is None else limits,
                limited.W if W is None else W,
            )
        if W is not None and limits is None:
            raise ModelError("W acts on what the limits cut off, but there are none; give limits= too")
        # Infinite limits are kept where there are rate limits, which the same limiter applies.
        self.limits = _checked_limits(m, limits) if limited and limited.rates else as_limits(limits, m)
        self._limited, self._limiter = limited, None if limited is None else limited.limiter
        self._widths, self._linear_order = controller.widths, len(controller.A)
        start = np.zeros(order)
        size = order if x0 is None or as_array("x0", x0).size == order else self._linear_order
        start[:size] = as_vector("x0", x0, size)
        return {"A": law.A, "B": law.B, "C": law.C, "D": law.D, "W": as_optional("W", W, order, m), "x0": start}

    def hold_law(self, parameters: dict[str, Array]) -> None:
        self.hold(**parameters)
        self.add_param("limits", when="setup", coerce=False, validate=partial(_checked_limits, len(self.C)))

    @property
    def controller(self) -> Controller:
        """The linear law, as the block holds it now."""
        z = slice(self._linear_order)
        A, B, C, D = (np.array(matrix) for matrix in (self.A[z, z], self.B[z], self.C[:, z], self.D))
        ports = tuple(self.inport_name(port) for port in range(len(self._widths)))
        return Controller(A, B, C, D, ports, self._widths, getattr(self, "period", None), getattr(self, "latency", 0))

    def widths(self) -> tuple[int, ...]:
        return self._widths

    def roles(self) -> Array:
        roles = super().roles()
        roles[self._linear_order : len(self.A)] = Role.WINDUP
        return roles

    def command(self, z: Array, inputs: list[Array]) -> Array:
        """c. With no inputs given, D is taken as zero."""
        return self.C @ z + self.D @ np.concatenate(inputs) if inputs else self.C @ z

    @property
    def limiter(self) -> Limiter | None:
        """That of the design, with the limits as they are now."""
        if self.limits is None:
            return None
        if self._limiter is None or self._limiter.limits != self.limits:
            self._limiter = (
                Limiter(self.limits) if self._limiter is None else replace(self._limiter, limits=self.limits)
            )
        return self._limiter

    @property
    def rate_limits(self) -> Limits | None:
        """Those of the design. With them, u depends on what it was before."""
        return None if self._limited is None else self._limited.rates

    def within_limits(self, c: Array, previous: Array) -> Array:
        """u, for the command c."""
        limiter = self.limiter
        return c if limiter is None else limiter(c, previous, self.algebra.clip, self.algebra.allocate)

    def update(self, z: Array, inputs: list[Array], missed: Array) -> Array:
        """The rate of z, or its next value. `missed` is u - c."""
        linear = self.A @ z + self.B @ np.concatenate(inputs)
        return linear if self.limits is None else linear + self.W @ missed


def _checked_limits(m: int, limits: LimitsLike | None) -> Limits | None:
    if limits is None:
        return None
    return as_limits(limits, m) or Limits(np.full(m, -np.inf), np.full(m, np.inf))

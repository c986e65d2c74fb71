"""The block of an adaptive regulator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bdsim.components import ContinuousBlock

from orblocks.blocks.sampled import SampledController
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Array
from orblocks.laws.adaptive import MEASURED, AdaptiveLaw


class AdaptiveRegulator(SampledController, ContinuousBlock):  # bdsim finds a block by the name of that base
    """A sampled regulator that cancels tones of unknown frequency, from design_adaptive_regulator.

    The output `frequency` holds its estimates, in rad/s. One that measures them reads the input `measured_frequency`.
    Under manual operation it keeps the frequencies, and forgets the tones.
    """

    nin = 1
    nout = 2
    inlabels = ("e",)
    outlabels = ("u", "frequency")
    linear = True

    def __init__(
        self,
        design: Design | None = None,
        *,
        latency: int | None = None,
        tracking: bool = False,
        variable_limits: bool = False,
        **blockargs: object,
    ) -> None:
        """Made from an adaptive design.

        :param latency: samples that pass before a command acts; by default the design's
        :type latency: int
        :param tracking: whether it has the ports manual and applied
        :type tracking: bool
        :param variable_limits: whether it has the ports lower and upper
        :type variable_limits: bool
        """
        law = design.control_law if isinstance(design, Design) else None
        if not isinstance(law, AdaptiveLaw):
            raise ModelError(f"AdaptiveRegulator needs a design from design_adaptive_regulator, not {design!r:.60}")
        self._law = law
        options: dict[str, Any] = {"latency": latency, "tracking": tracking, "variable_limits": variable_limits}
        options.update(blockargs)
        super().__init__(law.base, **options)

    def own_ports(self) -> dict[str, int]:
        return {MEASURED: len(self._law.resonators.start)} if self._law.resonators.measured else {}

    def own_start(self) -> Array:
        return np.concatenate([np.zeros(len(self._law.A)), self._law.resonators.first_state])

    def addition(self, own: Array, inputs: list[Array]) -> tuple[Array, Callable[[Array], Array]]:
        law, m = self._law, len(self.C)
        x, bank = own[: len(law.A)], own[len(law.A) :]
        d = np.diag(1 / law.scales) @ (inputs[0] - law.C @ x)
        stack = np.concatenate([bank, d, *inputs[len(law.base.inputs) :]])
        result = self.algebra.call(law.resonators.step, stack, len(bank) + m)
        a = result[-m:] - law.K @ x
        return a, lambda missed: np.concatenate([law.A @ x + law.B @ a + law.W @ missed, result[:-m]])

    def own_in_manual(self, own: Array) -> Array:
        state, frequencies = self.own_start(), len(self._law.A) + np.arange(len(self._law.resonators.start))
        state[frequencies] = own[frequencies]
        return state

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        first = self._end + len(self._law.A)
        return [*super().outputs(x, inputs), x[first : first + len(self._law.resonators.start)]]

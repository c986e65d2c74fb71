"""Feedback, as the lower linear fractional transformation of a plant whose inputs and outputs have names.

                 +-------+
    other inputs |       | other outputs
          ------>| plant |------>
             +-->|       |---+
           u |   +-------+   | v
    "u" --->(+)             (+)<--- "v"
             |   +-------+   |
             +---| K     |<--+
                 +-------+

The two added signals are where a loop is cut to find its sensitivity. There is no minus sign: u = K v. See Zhou, Doyle
and Glover, "Robust and Optimal Control", 1996, chapter 10.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orblocks.errors import DesignError
from orblocks.hints import Array
from orblocks.linalg.tolerances import RANK
from orblocks.lti.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class PartitionedSystem(StateSpace):
    """A system whose inputs and outputs are grouped into named signals. Each name maps to its columns or rows."""

    inputs: Mapping[str, Array]
    outputs: Mapping[str, Array]

    @staticmethod
    def of(
        rates: Array, inputs: Mapping[str, int], outputs: Mapping[str, Array], dt: float | None
    ) -> "PartitionedSystem":
        """The system whose equations are given as matrices that act on the stack of its state and its inputs.

        Args:
            rates: The matrix [A B].
            inputs: The width of each input signal, in the order of the stack.
            outputs: The matrix [C D] of each output signal.
            dt: The sample time, or None.
        """
        n, rows = len(rates), np.vstack(list(outputs.values()))
        heights = {name: len(matrix) for name, matrix in outputs.items()}
        matrices = rates[:, :n], rates[:, n:], rows[:, :n], rows[:, n:]
        return PartitionedSystem(*matrices, _consecutive(inputs), _consecutive(heights), dt=dt)

    def between(self, inputs: str | tuple[str, ...], outputs: str | tuple[str, ...]) -> StateSpace:
        """The part of the system from the named inputs to the named outputs, each stacked in the order given."""
        columns, rows = _select(self.inputs, inputs), _select(self.outputs, outputs)
        return StateSpace(self.A, self.B[:, columns], self.C[rows], self.D[rows][:, columns], dt=self.dt)


def _consecutive(widths: Mapping[str, int]) -> dict[str, Array]:
    indices, start = {}, 0
    for name, width in widths.items():
        indices[name] = np.arange(start, start + width)
        start += width
    return indices


def _select(signals: Mapping[str, Array], names: str | tuple[str, ...]) -> Array:
    return signals[names] if isinstance(names, str) else np.concatenate([signals[name] for name in names])


def lft(plant: PartitionedSystem, controller: StateSpace) -> PartitionedSystem:
    """Close the loop u = K v around a plant that has an input named "u" and an output named "v".

    The state of the result is the plant's, and then the controller's. It keeps all the plant's inputs, with "u" now
    added to the controller's output, and has one more, "v", that is added to what the controller reads. It keeps all
    the plant's outputs, and has one more, "u". The outputs "u" and "v" include what is added to them.
    """
    n, order = len(plant.A), len(controller.A)
    widths = {name: len(columns) for name, columns in plant.inputs.items()}
    at_u, at_v = plant.inputs["u"], plant.outputs["v"]
    # Each signal below is a matrix that acts on the stack of the closed loop's state and inputs.
    stack = np.eye(n + order + plant.B.shape[1] + len(at_v))
    x, z, plant_inputs, added_to_v = np.split(stack, np.cumsum([n, order, plant.B.shape[1]]))
    added_to_u = plant_inputs[at_u]
    plant_inputs[at_u] = 0.0

    v_without_u = plant.C[at_v] @ x + plant.D[at_v] @ plant_inputs + added_to_v
    u = controller.C @ z + controller.D @ v_without_u + added_to_u
    feedthrough = controller.D @ plant.D[at_v][:, at_u]
    if feedthrough.any():
        if np.abs(1 - np.linalg.eigvals(feedthrough)).min() <= RANK:
            raise DesignError(
                "the loop is not well posed: the feedthroughs of plant and controller have a loop gain of 1, so u "
                "is not determined; change the controller's D"
            )
        u = np.linalg.solve(np.eye(len(u)) - feedthrough, u)
    plant_inputs[at_u] = u

    every_output = plant.C @ x + plant.D @ plant_inputs
    outputs = {name: every_output[rows] for name, rows in plant.outputs.items()}
    outputs |= {"v": outputs["v"] + added_to_v, "u": u}
    rates = np.vstack([plant.A @ x + plant.B @ plant_inputs, controller.A @ z + controller.B @ outputs["v"]])
    return PartitionedSystem.of(rates, widths | {"v": len(at_v)}, outputs, plant.shared_dt(controller))

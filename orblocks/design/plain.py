"""What a file gives back of a design whose class was written outside the package."""

from dataclasses import dataclass

from orblocks.design.result import Design
from orblocks.hints import Array
from orblocks.laws.state_feedback import StateLaw


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlainDesign(Design):
    """A problem, a control law and the poles of their loop, under the title of the design that they come from."""

    name: str
    feedback: StateLaw | None
    weights: tuple[Array, Array] | None

    @classmethod
    def of(cls, design: Design) -> "PlainDesign":
        """Keep what every design has, and leave what its own class adds."""
        return cls(
            problem=design.problem,
            poles=design.poles,
            controller=design.controller,
            name=getattr(design, "title", type(design).__name__),
            feedback=design.state_law(),
            weights=design.cost_weights(),
        )

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.name

    @property
    def _block_type(self) -> str:  # type: ignore[override]
        reads = "x" if self.controller is None else self.controller.inputs[0]
        return {"x": "REGULATORFF", "y": "LINEARCONTROLLER", "e": "INTERNALMODELCONTROLLER"}[reads]

    def state_law(self) -> StateLaw | None:
        return self.feedback

    def cost_weights(self) -> tuple[Array, Array] | None:
        return self.weights

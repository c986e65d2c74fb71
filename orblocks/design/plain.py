"""What a file gives back of a design whose class was written outside the package."""

from dataclasses import dataclass

from orblocks.design.result import Design
from orblocks.hints import Array, Block, Diagram
from orblocks.laws.diagram import factory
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

    def block(self, bd: Diagram, name: str = "controller") -> Block:
        """Add the block that suits the signals which the law reads."""
        c = self.controller
        if c is None:
            return factory(bd, "REGULATORFF")(self, name=name)
        if c.dt is not None:
            return factory(bd, "SAMPLEDCONTROLLER")(self, name=name)
        if not len(c.A) and c.inputs == ("x", "w"):
            return factory(bd, "REGULATORFF")(K=-c.D[:, : c.widths[0]], L=c.D[:, c.widths[0] :], name=name)
        return factory(bd, "LINEARCONTROLLER")(c, name=name)

    def state_law(self) -> StateLaw | None:
        return self.feedback

    def cost_weights(self) -> tuple[Array, Array] | None:
        return self.weights

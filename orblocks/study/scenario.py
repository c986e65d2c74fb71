"""One design on one plant, before it is run: its signals, its linear model and its diagram."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

from bdsim.blockdiagram import BlockDiagram
from bdsim.components import Block

from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.hints import Diagram
from orblocks.problem import Problem
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.problem.nonlinear_problem import NonlinearProblem
from orblocks.simulation import bdsim_internals
from orblocks.study.settings import Setup, StudyDesign, StudyPlant


@dataclass(frozen=True, eq=False)
class Scenario:
    """What is to be run."""

    design: StudyDesign
    plant: StudyPlant
    setup: Setup

    @property
    def signals(self) -> Problem | None:
        """The problem whose signals drive a plant that has none of its own."""
        return self.design.problem if isinstance(self.design, Design) else self.setup.signals

    @cached_property
    def problem(self) -> Problem | None:
        """The plant's linear model, where there is one."""
        return linear_problem(self.plant, self.signals)

    def diagram(self) -> Diagram:
        """Wire a new diagram."""
        plant, design = self.plant, self.design
        if isinstance(plant, NonlinearPlant) and self.setup.standard_wiring and self.signals:
            plant = NonlinearProblem(plant, self.signals)
        bd = self.setup.wire(plant, bdsim_internals.loose_copy(design) if isinstance(design, Block) else design)
        if not isinstance(bd, BlockDiagram):
            raise ModelError(f"wire must return the diagram, but returned {bd!r:.60}")
        return bd

    def without_noise(self) -> "Scenario | None":
        """The same without the problem's noise; or None if it has none. A user's diagram may still add its own."""
        if isinstance(self.plant, Problem) and self.plant.noise:
            return replace(self, plant=self.plant.replace(noise=None))
        if isinstance(self.plant, NonlinearPlant) and self.signals and self.signals.noise:
            signals = self.signals.replace(noise=None)
            design = replace(self.design, problem=signals) if isinstance(self.design, Design) else self.design
            return Scenario(design, self.plant, replace(self.setup, signals=signals))
        return None


def linear_problem(plant: StudyPlant, signals: Problem | None) -> Problem | None:
    """A Problem itself; or a nonlinear plant's linearisation, under the signals of another problem."""
    if isinstance(plant, NonlinearPlant) and signals is not None:
        with contextlib.suppress(ModelError):  # the case's own row will say what does not fit
            return NonlinearProblem(plant, signals).linear
    return plant if isinstance(plant, Problem) else None

"""The generator of references and disturbances."""

import numpy as np
from bdsim.components import ContinuousBlock

from orblocks.arrays import as_matrix, as_square, as_vector
from orblocks.blocks.parts.arguments import problem_of
from orblocks.blocks.parts.equations import Impulses, Kicked, Role
from orblocks.design.result import Design
from orblocks.hints import Array, MatrixLike, VectorLike
from orblocks.problem import Problem


class Exosystem(Kicked, ContinuousBlock):
    """w' = S w + Bn n. The noise input n exists only when Bn is given."""

    nin = 0
    nout = 1
    outlabels = ("w",)
    linear = True
    role = Role.SIGNAL
    S: Array
    Bn: Array

    def __init__(
        self,
        problem: Problem | Design | None = None,
        *,
        S: MatrixLike | None = None,
        w0: VectorLike | None = None,
        Bn: MatrixLike | None = None,
        impulses: Impulses | None = None,
        **blockargs: object,
    ) -> None:
        """Made from a Problem or a design, or from matrices, which take precedence.

        :param S: system matrix
        :type S: array_like
        :param w0: initial state
        :type w0: array_like
        :param impulses: pairs of a time and a change of w; by default the problem's changes
        :type impulses: list
        """
        if problem is not None:
            problem = problem_of(problem, "Exosystem")
            S, w0 = problem.S if S is None else S, problem.w0 if w0 is None else w0
            impulses = problem.changes if impulses is None else impulses
        S = as_square("S", S, allow_empty=True)
        noise = np.zeros((len(S), 0)) if Bn is None else as_matrix("Bn", Bn, rows=len(S))
        ports = () if Bn is None else ("n",)
        super().__init__(x0=as_vector("w0", w0, len(S)), nin=len(ports), inames=ports, **blockargs)
        self.hold(S=S, Bn=noise, w0=self.x0)
        self.take_impulses(impulses)

    @property
    def w0(self) -> Array:
        return self.x0

    @w0.setter
    def w0(self, value: VectorLike) -> None:
        self.x0: Array = as_vector("w0", value, self.nstates)

    def widths(self) -> tuple[int, ...]:
        return (self.Bn.shape[1],) * self.nin

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [x]

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        return self.S @ x + self.Bn @ inputs[0] if inputs else self.S @ x

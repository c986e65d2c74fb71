"""The blocks inside a Plant. They hold no matrices of their own, so a change to the Plant's takes effect."""

import numpy as np
from bdsim.components import ContinuousBlock, FunctionBlock

from orblocks.blocks.parts.equations import Equations, Impulses, Jumping, Kicked, Stage, Wires
from orblocks.errors import ModelError
from orblocks.hints import Array, Block
from orblocks.laws.algebra import algebra
from orblocks.problem import Problem
from orblocks.problem.delays import DelayedStates


class _Part(Equations):
    """A sum of the Plant's matrices, each times one input; `terms` maps the ports to the matrices' names."""

    hidden = True
    plant: Block
    terms: dict[str, str]

    def title(self) -> str:
        return str(self.plant.name)

    def widths(self) -> tuple[int, ...]:
        return tuple(getattr(self.plant, matrix).shape[1] for matrix in self.terms.values())

    def total(self, inputs: list[Array]) -> Array:
        first, *rest = (getattr(self.plant, name) @ v for name, v in zip(self.terms.values(), inputs, strict=True))
        return sum(rest, first)


class WithDelays(Equations):
    """The state of a plant. Its outputs are x, and x with the exact outputs of its delays, which e and y read."""

    def take_delays(self, problem: Problem) -> None:
        self._lags, self._delayed = problem.lags, DelayedStates(problem.lags, problem.n)

    def delays(self) -> list[tuple[float, float]]:
        return [(lag.time, float(self.getstate0()[lag.state])) for lag in self._lags]

    def exact(self, x: Array) -> Array:
        return self._delayed.exact(x, algebra().delayed(self, x[self._delayed.first])) if self._lags else x

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [x, self.exact(x)]

    def plain_rate(self, x: Array, inputs: list[Array]) -> Array:
        """The rate of x by the plant's own equations."""
        raise NotImplementedError

    def delay_inputs(self, found: Array, inputs: list[Array]) -> Array:
        """The inputs of the delays, which have been `found` from the rate."""
        return found

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        if not self._lags:
            return self.plain_rate(x, inputs)
        exact = self.exact(x)
        rate, found = self._delayed.rate_and_inputs(x, exact, self.plain_rate(exact, inputs))
        algebra().record(self, self.delay_inputs(found, inputs))
        return rate


class PlantState(_Part, WithDelays, Kicked, ContinuousBlock):
    """x' = A x + B u + P w + Bn n."""

    linear = True

    def __init__(
        self, plant: Block, terms: dict[str, str], model: Problem, impulses: Impulses | None, **blockargs: object
    ) -> None:
        super().__init__(x0=model.x0.copy(), inames=tuple(terms), onames=("x", "exact"), **blockargs)
        self.plant, self.terms = plant, terms
        self.take_impulses(impulses)
        self.take_delays(model)

    def plain_rate(self, x: Array, inputs: list[Array]) -> Array:
        return self.plant.A @ x + self.total(inputs)


class PlantOutput(_Part, FunctionBlock):
    """e or y. It is wired to u only if its matrix `direct` is not zero when the Plant is made."""

    linear = True

    def __init__(self, plant: Block, terms: dict[str, str], direct: str, **blockargs: object) -> None:
        super().__init__(inames=tuple(terms), nout=1, **blockargs)
        self.plant, self.terms, self.direct = plant, terms, direct

    def configure(self) -> None:
        if "u" not in self.terms and getattr(self.plant, self.direct).any():
            raise ModelError(
                f"block '{self.title()}': {self.direct} was zero when the Plant was made, so no wire carries u "
                f"to that output; make a new Plant with this {self.direct}"
            )

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [self.total(inputs)]

    def output(self, t: float, inputs: Wires, x: Array) -> list[Array]:
        return self.outputs(x, self.read(inputs))


class NextState(_Part, Jumping, ContinuousBlock):
    """A x + B u + P w + Bn n, of a discrete plant. It is taken once all other blocks have acted at a sample."""

    linear = True
    stage = Stage.LATCH

    def __init__(self, plant: Block, terms: dict[str, str], x0: Array, dt: float, **blockargs: object) -> None:
        super().__init__(x0=x0, inames=tuple(terms), onames=("x",), **blockargs)
        self.plant, self.terms = plant, terms
        self.schedule(np.zeros(1), dt)

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [x]

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        return np.zeros_like(x)

    def jump_map(self, x: Array, inputs: list[Array]) -> Array:
        return self.total(inputs)


class PresentState(Jumping, ContinuousBlock):
    """x[k] and w[k] of a discrete plant, which are held from the sample k on."""

    linear = True
    hidden = True
    stage = Stage.STEP

    def __init__(self, plant: Block, x0: Array, q: int, dt: float, **blockargs: object) -> None:
        super().__init__(x0=np.append(x0, np.zeros(q)), inames=("x", "w"), onames=("x", "w"), **blockargs)
        self.plant, self._widths = plant, (len(x0), q)
        self.schedule(np.zeros(1), dt)

    def title(self) -> str:
        return str(self.plant.name)

    def widths(self) -> tuple[int, ...]:
        return self._widths

    def rates(self, x: Array, inputs: list[Array]) -> Array:
        return np.zeros_like(x)

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        n, q = self._widths
        return [x[:n], x[n:] if q else x[:1]]  # bdsim has no wire of width 0, and a port of that width takes any

    def jump_map(self, x: Array, inputs: list[Array]) -> Array:
        return np.concatenate(inputs)

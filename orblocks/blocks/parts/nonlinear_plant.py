"""The block that `closed_loop` makes of a NonlinearPlant. It has the ports of a Plant."""

from collections.abc import Callable

import numpy as np
from bdsim.blockdiagram import BlockDiagram
from bdsim.blocks.connections import InPort
from bdsim.components import ContinuousBlock, FunctionBlock, SubsystemBlock

from orblocks.blocks.parts.equations import Equations, Parameters, Wires
from orblocks.blocks.parts.plant import PlantOutput, WithDelays
from orblocks.blocks.parts.subsystem import Outputs
from orblocks.hints import Array, Block
from orblocks.laws.algebra import algebra
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.problem.nonlinear_problem import NonlinearProblem

Function = Callable[[Array, Array, Array], Array]


class _Part(Equations):
    """One of the plant's functions of (x, u, w). Where it has no port u, it is given u = 0."""

    hidden = True

    def take(self, plant: Block, driven: NonlinearProblem, function: Function, width: int, direct: bool) -> None:
        n, m, q = driven.linear.n, driven.linear.m, driven.linear.q
        self.plant, self._function, self._width, self._widths = plant, function, width, (n, q, m)[: 2 + direct]
        self._x, self._w, self._u = slice(n), slice(n, n + q), slice(n + q, None)
        self._rest = None if direct else np.zeros(m)

    def title(self) -> str:
        return str(self.plant.name)

    def value(self, arguments: list[Array]) -> Array:
        return algebra().call(self._of_stacked, np.concatenate(arguments), self._width)

    def _of_stacked(self, v: Array) -> Array:
        return self._function(v[self._x], v[self._u] if self._rest is None else self._rest, v[self._w])


class NonlinearState(_Part, WithDelays, ContinuousBlock):
    """x' = f(x, u, w)."""

    linear = True  # but for the call, which the algebra notes

    def __init__(self, plant: Block, driven: NonlinearProblem, **blockargs: object) -> None:
        super().__init__(x0=driven.linear.x0.copy(), inames=("w", "u"), onames=("x", "exact"), **blockargs)
        self.take(plant, driven, driven.rate, driven.linear.n, direct=True)
        self.take_delays(driven.linear)
        self._of_u = self._delayed.to_inputs @ driven.linear.B

    def widths(self) -> tuple[int, ...]:
        return self._widths[1:]

    def plain_rate(self, x: Array, inputs: list[Array]) -> Array:
        return self.value([x, *inputs])

    def delay_inputs(self, found: Array, inputs: list[Array]) -> Array:
        """A delayed u is taken from its port, so that a solver can tell whether it is held."""
        return np.diag(~self._of_u.any(axis=1)) @ found + self._of_u @ inputs[1]

    def output(self, t: float, inputs: Wires, x: Array) -> list[Array]:
        return self.outputs(x, [])

    def deriv(self, t: float, inputs: Wires, x: Array) -> Array:
        return self.rates(x, self.read(inputs))


class NonlinearOutput(_Part, FunctionBlock):
    """e or y."""

    linear = True  # likewise

    def __init__(
        self, plant: Block, driven: NonlinearProblem, function: Function, direct: bool, **blockargs: object
    ) -> None:
        super().__init__(inames=("x", "w", "u")[: 2 + direct], nout=1, **blockargs)
        self.take(plant, driven, function, driven.linear.p, direct)

    def widths(self) -> tuple[int, ...]:
        return self._widths

    def outputs(self, x: Array, inputs: list[Array]) -> list[Array]:
        return [self.value(inputs)]

    def output(self, t: float, inputs: Wires, x: Array) -> list[Array]:
        return self.outputs(x, self.read(inputs))


class DrivenPlant(Parameters, SubsystemBlock):
    """A nonlinear plant under a problem's signals, in deviations from its equilibrium."""

    inlabels = ("u", "w")
    outlabels = ("e", "x", "y")

    def __init__(self, driven: NonlinearProblem, **blockargs: object) -> None:
        inner, problem = BlockDiagram(), driven.linear
        entry = InPort(2, bd=inner)
        state, direct = NonlinearState(self, driven, name="state", bd=inner), _has_feedthrough(driven.plant)
        error = NonlinearOutput(self, driven, driven.error, direct, name="error", bd=inner)
        measurement: Block = error
        if "Cm" in problem.stated():
            terms = {"x": "Cm", "w": "Qm"} | ({"u": "Dm"} if problem.Dm.any() else {})
            measurement = PlantOutput(self, terms, "Dm", name="measurement", bd=inner)
        elif {"Dm", "Qm"} & set(problem.stated()):
            direct = direct or bool(problem.Dm.any())
            measurement = NonlinearOutput(self, driven, driven.measurement, direct, name="measurement", bd=inner)
        sources = {"x": state[1], "u": entry[0], "w": entry[1]}
        parts: list[Block] = [error, state, measurement]
        for part in dict.fromkeys(parts):
            for port in range(part.nin):
                inner.connect(sources[part.inport_name(port)], part[port])
        Outputs(parts, inner)
        super().__init__(subsystem=inner, nin=2, nout=3, **blockargs)
        if "Cm" in problem.stated():
            self.hold(Cm=problem.Cm, Dm=problem.Dm, Qm=problem.Qm)


def _has_feedthrough(plant: NonlinearPlant) -> bool:
    """Whether h depends on u. An nlsys always takes it, so h is tried at states and inputs of many sizes."""
    if not plant.h.takes_u:
        return False
    rng = np.random.default_rng(0)
    for size in 10.0 ** np.arange(-6, 10):
        for away in (0.0, 1e-3, 1.0):
            x = plant.x + away * rng.standard_normal(plant.n) * np.where(plant.x, plant.x, 1.0)
            change = size * rng.standard_normal(plant.m)
            try:
                level = plant.h(x.copy(), plant.u.copy())
            except Exception:  # the user's function need not be defined at this state
                continue
            try:
                if not all(np.array_equal(plant.h(x.copy(), plant.u + d), level, True) for d in (change, -change)):
                    return True
            except Exception:  # but if u makes it fail, it depends on u
                return True
    return False

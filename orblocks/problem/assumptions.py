"""The assumptions of output regulation: whether each holds, by what margin, and the mode at fault."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from orblocks.errors import DesignError, DesignWarning, counted, spell_mode, spell_modes
from orblocks.hints import Array
from orblocks.linalg.pencil import reach_margin, reach_margins, zero_margin
from orblocks.linalg.scaling import Balanced, balance
from orblocks.linalg.spectrum import modes
from orblocks.linalg.sylvester import Solutions, solve_regulator_equations
from orblocks.linalg.tolerances import DELICATE, RANK, RESIDUAL


class Stated(Protocol):
    """What the assumptions read of a problem."""

    @property
    def balanced(self) -> Balanced: ...
    @property
    def P(self) -> Array: ...
    @property
    def Q(self) -> Array: ...
    @property
    def S(self) -> Array: ...
    def with_exosystem(self) -> tuple[Array, Array, Array]: ...


@dataclass(frozen=True)
class Assumption:
    """One verdict. `margin` is the relative distance from failing: 0 fails, 1 is as good as can be."""

    name: str
    holds: bool
    margin: float
    modes: tuple[complex, ...]
    """The modes at fault, or the one with the least margin."""
    fault: str
    """Why it fails, and what to do; empty where it holds."""

    @property
    def delicate(self) -> bool:
        return self.holds and self.margin < DELICATE

    def require(self) -> None:
        """Raise where the assumption fails, and warn where it barely holds."""
        if not self.holds:
            raise DesignError(self.fault)
        if self.delicate:
            warnings.warn(
                f"the problem is nearly unsolvable: '{self.name}' holds by a margin of only {self.margin:.1e}, "
                f"at {spell_modes(self.modes)}; expect large gains and inputs",
                DesignWarning,
                stacklevel=2,
            )

    def __str__(self) -> str:
        verdict = "FAILS" if not self.holds else "barely" if self.delicate else "holds"
        where = f" at {spell_modes(self.modes)}" if self.holds and self.modes else ""
        line = f"{self.name:<28}{verdict:<8}margin {self.margin:.1e}{where}"
        return line + (f"\n    {self.fault}" if self.fault else "")


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `Problem.check()`. Iterate over it, or index it by an assumption's name."""

    assumptions: tuple[Assumption, ...]

    @property
    def ok(self) -> bool:
        """Whether every assumption holds. A design needs only some of them."""
        return all(assumption.holds for assumption in self)

    def __bool__(self) -> bool:
        return self.ok

    def __iter__(self) -> Iterator[Assumption]:
        return iter(self.assumptions)

    def __getitem__(self, name: str) -> Assumption:
        return {assumption.name: assumption for assumption in self}[name]

    def __repr__(self) -> str:
        return "\n".join(str(assumption) for assumption in self)


def check(problem: Stated) -> Report:
    """Test every assumption."""
    system = problem.balanced
    solutions = solve_regulator_equations(system, problem.P, problem.Q, problem.S)
    return Report(
        (
            stabilisable(system),
            detectable_from_error(system),
            detectable_with_exosystem(problem),
            solvable(system, solutions),
            well_posed(system, solutions.margins),
        )
    )


def _verdict(name: str, margins: dict[complex, float], fault: str) -> Assumption:
    """`fault` has a {} for the modes at fault."""
    failing = tuple(s for s, margin in margins.items() if margin <= RANK)
    if failing:
        return Assumption(name, False, min(margins.values()), failing, fault.format(spell_modes(failing)))
    weakest = tuple(sorted(margins, key=lambda s: margins[s])[:1])
    return Assumption(name, True, min(margins.values(), default=1.0), weakest, "")


def stabilisable(system: Balanced) -> Assumption:
    return _verdict(
        "stabilisable",
        reach_margins(system.A, system.B, system.size),
        "(A, B) is not stabilisable: the mode at {} does not decay and no input reaches it; "
        "add an actuator that does, or move the mode to the exosystem S if it is a signal",
    )


def detectable_from_error(system: Balanced) -> Assumption:
    return _verdict(
        "detectable from e",
        reach_margins(system.A.T, system.C.T, system.size),
        "(A, C) is not detectable: the mode at {} does not decay and does not show in e; "
        "regulate an output that shows it, or measure it (Cm) and use design_observer_regulator",
    )


def detectable_with_exosystem(problem: Stated) -> Assumption:
    A, _, C = problem.with_exosystem()
    system = balance(A.T, C.T)
    return _verdict(
        "detectable from y, with w",
        reach_margins(system.A, system.B, system.size),
        "plant and exosystem together are not detectable from y: the mode at {} does not decay, and y "
        "does not show it or cannot tell two sources of it apart (a reference from a disturbance, a step "
        "from an integrator); measure more (Cm, Qm), or use design_robust_regulator, which does not estimate w",
    )


def well_posed(system: Balanced, margins: dict[complex, float]) -> Assumption:
    """Whether the regulator equations are solvable for every P and Q, from the margin at each mode of S."""
    failing = [s for s, margin in margins.items() if margin <= RANK]
    return _verdict("well posed", margins, _obstacle(system, failing) if failing else "")


def zero_margins(system: Balanced, S: Array) -> dict[complex, float]:
    """The margin of the system matrix at each mode of S that does not decay."""
    persistent = [mode.value for mode in modes(S) if mode.value.real >= 0 and mode.value.imag >= 0]
    return {s: zero_margin(system, s) for s in persistent}


def solvable(system: Balanced, solutions: Solutions) -> Assumption:
    """Whether the regulator equations are solvable for this P and Q."""
    if solutions.unsolvable:
        fault = "the regulator equations have no solution: " + _obstacle(system, solutions.unsolvable)
        return Assumption("solvable", False, 0.0, tuple(solutions.unsolvable), fault)
    weakest = min(solutions.margins, key=lambda s: solutions.margins[s], default=0j)
    margin = solutions.margins.get(weakest, 1.0)
    if not solutions.residual <= RESIDUAL:
        fault = (
            f"the regulator equations cannot be solved accurately (backward error {solutions.residual:.1e}); "
            f"they are nearest to singular at {spell_mode(weakest)}, with the margin {margin:.1e}"
        )
        return Assumption("solvable", False, margin, (weakest,), fault)
    return Assumption("solvable", True, margin, (weakest,) if solutions.margins else (), "")


def _obstacle(system: Balanced, failing: list[complex]) -> str:
    """Why the system matrix lacks row rank at these modes of S."""
    p, m = system.D.shape
    where = spell_modes(failing)
    if m < p:
        return (
            f"the plant has {counted(m, 'input')} for {counted(p, 'regulated output')}, too few to hold the "
            f"signal at {where}; add an actuator or regulate fewer outputs"
        )
    if all(reach_margin(system.A, system.B, s, system.size) <= RANK for s in failing):
        return (
            f"the plant has a mode at {where}, a frequency of the exosystem, that no input reaches "
            "(an uncontrollable mode is a zero too); add an actuator that reaches it"
        )
    elsewhere = np.exp(1.1j) * system.size * np.array([1e-6, 1e-4, 1e-2, 1.0])
    if all(zero_margin(system, s) <= RANK for s in elsewhere):
        return (
            f"the inputs cannot move the {counted(p, 'regulated output')} independently at any frequency, "
            f"so not at {where} either; an independent input is missing: add an actuator or regulate fewer outputs"
        )
    return (
        f"the plant has a zero at {where}, a frequency of the exosystem, so no input can hold that signal; "
        "change the frequency or add an actuator"
    )

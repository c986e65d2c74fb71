"""The regulator equations, and the stationary response of a driven system."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from orblocks.arrays import as_matrix, as_square, frozen
from orblocks.design.result import require_signals, show, summary
from orblocks.errors import DesignError, DesignWarning, spell_modes
from orblocks.hints import Array
from orblocks.linalg.scaling import balance
from orblocks.linalg.spectrum import persistent_modes
from orblocks.linalg.sylvester import Solutions, solve_regulator_equations, solve_sylvester
from orblocks.linalg.tolerances import RESIDUAL
from orblocks.problem import Problem, assumptions


@dataclass(frozen=True, eq=False, repr=False)
class RegulatorSolution:
    """x = Pi w and u = Gamma w keep e at zero. [Pi; Gamma] has the least Frobenius norm."""

    Pi: Array
    Gamma: Array
    dof: int
    """The number of free parameters among all solutions."""
    residual: float
    """The largest backward error of a row of the equations."""
    well_posed: bool
    """Whether a solution exists for every P and Q, and so survives small changes of the plant."""
    _solutions: Solutions

    @cached_property
    def basis(self) -> tuple[Array, Array]:
        """(Pis, Gammas), `dof` of each: every solution is Pi + sum theta_i Pis[i], and so for Gamma.

        The stacked matrices [Pis[i]; Gammas[i]] are orthonormal, and orthogonal to [Pi; Gamma].
        """
        stacked = frozen(self._solutions.basis())
        return stacked[:, : len(self.Pi)], stacked[:, len(self.Pi) :]

    def __repr__(self) -> str:
        facts = {
            "free parameters": str(self.dof),
            "residual": f"{self.residual:.1e}",
            "well posed": "yes" if self.well_posed else "no: fragile, solvable only for this P and Q",
            "Pi": show(self.Pi),
            "Gamma": show(self.Gamma),
        }
        return summary("Solution of the regulator equations", facts)


def solve_regulator(problem: Problem) -> RegulatorSolution:
    """Solve  Pi S = A Pi + B Gamma + P,  0 = C Pi + D Gamma + Q.

    Warns where the equations are nearly unsolvable, or solvable only for this particular P and Q.
    """
    require_signals(problem)
    found = solve_regulator_equations(problem.balanced, problem.P, problem.Q, problem.S)
    solvable = assumptions.solvable(problem.balanced, found)
    well_posed = assumptions.well_posed(problem.balanced, found.margins)
    if solvable.holds and not well_posed.holds:
        warnings.warn(
            "the solution is fragile: the regulator equations are solvable for this P and Q, but not well "
            f"posed. For almost any other, {well_posed.fault}",
            DesignWarning,
            stacklevel=2,
        )
    else:
        solvable.require()
    return RegulatorSolution(frozen(found.Pi), frozen(found.Gamma), found.dof, found.residual, well_posed.holds, found)


def stationary_response(A: Any, P: Any, S: Any) -> Array:
    """Pi such that x' = A x + P w, driven by w' = S w, settles to x = Pi w (Lunze, section 3)."""
    A, S = as_square("A", A), as_square("S", S)
    P = as_matrix("P", P, len(A), len(S))
    found = solve_sylvester(A, P, S)
    if found.unsolvable or not found.residual <= RESIDUAL:
        shared = found.unsolvable or [min(found.margins, key=lambda s: found.margins[s])]
        raise DesignError(
            f"there is no stationary response: A and S share the mode at {spell_modes(shared)}, so x "
            "resonates and no Pi w follows it; change the frequency, or move the mode by feedback"
        )
    b = balance(A, P)
    if unstable := [mode.value for mode in persistent_modes(b.A, b.size)]:
        raise DesignError(
            f"there is no stationary response: A is not stable, and its mode at {spell_modes(unstable)} "
            "never dies out; stabilise the system first"
        )
    return found.Pi

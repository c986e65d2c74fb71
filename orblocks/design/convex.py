"""Solve a cvxpy program, or fail by name."""

import warnings
from typing import Any

from orblocks.errors import DesignError


def solve_program(program: Any, what: str, **settings: float) -> None:
    """Run Clarabel. A nearly optimal answer passes: every caller verifies what it gets."""
    import cvxpy

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program.solve(solver=cvxpy.CLARABEL, **settings)
        except cvxpy.SolverError as error:
            raise DesignError(f"the solver failed on {what}") from error
    if program.status not in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE):
        raise DesignError(f"the solver failed on {what}, with the status '{program.status}'")

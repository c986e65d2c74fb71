"""Write a problem, or a design's controller."""

from orblocks.atomic import AnyPath
from orblocks.design.result import Design
from orblocks.errors import ModelError
from orblocks.files.model import problem_variables
from orblocks.files.variables import write_variables
from orblocks.problem import Problem


def save(problem: Problem | Design, path: AnyPath) -> None:
    """Write a problem, or a design's controller. An existing file is replaced only once the new one is complete.

    Args:
        problem: A Problem, with its limits, noise, delay and changes; or a design.
        path: A .mat, .npz, .json or .toml file.
    """
    if isinstance(problem, Problem):
        write_variables(path, "problem", problem_variables(problem))
    elif isinstance(problem, Design):
        write_variables(path, "controller", problem.stored())
    else:
        raise ModelError(f"save takes a Problem or a design first, and the path second, but got {problem!r:.60}")

"""What the user states: the plant and its signals, and whether they meet the assumptions."""

from orblocks.problem.problem import Problem

__all__ = ["Problem"]

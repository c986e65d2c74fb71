"""TEMPORARY: rewrites the messages that do not yet take their names from orblocks.remedies."""

import re

from orblocks.design.registry import METHODS
from orblocks.remedies import call, method

_CALL = re.compile(
    rf"(?<!in Python, )\b({'|'.join(f.__name__ for f in METHODS.values())})\b(?:\(problem((?:, \w+=[^,()]*)*)\))?"
)


def in_flags(message: str) -> str:
    """`design_regulator(problem, dt=0.01)` becomes `--method auto --clock 0.01`."""
    message = _CALL.sub(
        lambda m: call(m[1], **dict(re.findall(r"(\w+)=([^,]*)", m[2]))) if m[2] else method(m[1]), message
    )
    return re.sub(r"regulate (fewer|other) outputs(?! \()", r"\g<0> (--outputs)", message)

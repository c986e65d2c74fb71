"""The library's remedies, in the words of the command line."""

import re

from orblocks.design.registry import METHODS

_METHODS = {function.__name__: name for name, function in METHODS.items()}
_FLAGS = {"dt": "--clock", "latency": "--latency", "overshoot": "--overshoot", "settling_time": "--settling-time"}
_CALL = re.compile(rf"\b({'|'.join(_METHODS)})\b(?:\(problem((?:, \w+=[^,()]*)*)\))?")


def in_flags(message: str) -> str:
    """`design_regulator(problem, dt=0.01)` becomes `--method auto --clock 0.01`."""
    return re.sub(r"regulate (fewer|other) outputs", r"\g<0> (--outputs)", _CALL.sub(_flags, message))


def _flags(call: re.Match[str]) -> str:
    arguments = re.findall(r"(\w+)=([^,]*)", call[2] or "")
    if any(name not in _FLAGS for name, _ in arguments):
        return f"in Python, {call[0]}"
    return " ".join(
        [f"--method {_METHODS[call[1]]}", *(f"{_FLAGS[name]} {value}".strip() for name, value in arguments)]
    )

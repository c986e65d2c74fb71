"""The values of flags. A number may be an expression, such as 2*pi*50."""

import argparse
import re
from collections.abc import Sequence

import numpy as np

from orblocks.errors import ModelError
from orblocks.files.mscript.parameters import as_overrides
from orblocks.hints import Array
from orblocks.problem.limits import LimitsLike, between
from orblocks.signals.signal import Signal, constant, ramp, sinusoid

_MOST_VALUES = 100_000  # of one parameter: far more than a sweep can run


def with_negatives_attached(argv: Sequence[str]) -> list[str]:
    """argparse takes -2e-3 or -1,1 for a flag, unless an equals sign ties it to its own."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--?[A-Za-z][\w-]*", words[-1]) and re.match(r"-(\.?\d|pi|inf|sqrt|\()", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def matrix(text: str) -> Array:
    """A number, a list such as 1,0, or rows such as "1 3; 7 3"."""
    try:
        value = as_overrides({"value": text if text.lstrip().startswith("[") else f"[{text}]"})["value"]
    except ModelError as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a list of numbers ({error})") from None
    if not isinstance(value, np.ndarray):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a list of numbers")
    return np.squeeze(value)


def number(text: str) -> float:
    if (value := matrix(text)).size != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not one number")
    return float(value)


def share(text: str) -> float:
    """0.05, or 5%."""
    return number(text[:-1]) / 100 if text.endswith("%") else number(text)


def limits(text: str) -> LimitsLike:
    """24, or 24,5 for two inputs; LOW:HIGH in the place of any of them, with inf or nothing for no limit."""
    pairs = []
    for entry in text.split(","):
        low, two_sided, high = entry.partition(":")
        high = high if two_sided else low
        upper = np.inf if high.strip() in ("", "inf") else number(high)
        pairs.append((-upper if not two_sided else -np.inf if low.strip() in ("", "-inf") else number(low), upper))
    try:
        return between(*np.array(pairs).T.squeeze().tolist())
    except ModelError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def disturbance(text: str) -> Signal:
    kind, _, size = text.partition(":")
    try:
        return sinusoid(number(size)) if kind == "sine" else {"step": constant, "ramp": ramp}[kind](number(size or "1"))
    except (KeyError, ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(f"{text!r} is not step[:SIZE], ramp[:SLOPE] or sine:FREQUENCY") from None


def outputs(text: str) -> list[int]:
    words = text.split(",")
    if not all(word.strip().isdecimal() and int(word) > 0 for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers from 1 up, such as 1,3")
    return [int(word) - 1 for word in words]


def assignment(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def grid(text: str) -> tuple[str, list[float]]:
    """NAME=1,2,5, or NAME=LOW:HIGH:COUNT."""
    name, values = assignment(text)
    if ":" not in values:
        return name, matrix(values).ravel().tolist()
    *ends, count = values.split(":")
    if len(ends) != 2 or not count.strip().isdecimal() or not 1 < int(count[:12]) <= _MOST_VALUES:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH:COUNT, with a COUNT from 2 to {_MOST_VALUES}")
    return name, np.linspace(number(ends[0]), number(ends[1]), int(count)).tolist()


def span(text: str) -> tuple[str, tuple[float, float]]:
    """NAME=LOW:HIGH."""
    name, values = assignment(text)
    if len(ends := values.split(":")) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH")
    return name, (number(ends[0]), number(ends[1]))

"""The commands' arguments, and their help. Nothing here loads numpy, so that the help comes at once."""

import argparse
import importlib
import re
from collections.abc import Callable, Sequence
from functools import partial

from orblocks import __version__

METHODS = ("auto", "feedforward", "observer", "robust", "low-gain", "allocation", "decoupling", "h2", "pid", "adaptive")
EXAMPLES = ("point-mass", "overactuated", "lynx-slalom", "lynx-acceleration", "mass-spring")

_COMMANDS = {
    "check": "Test the assumptions, and say which methods apply.",
    "design": "Design one regulator, and export it as matrices or as C code.",
    "compare": "Simulate every method that applies, and print a table.",
    "sweep": "Design for the model, and run that on the plants that other values of its parameters give.",
    "identify": "Fit a model to a log, and write it for the other commands.",
}

_EPILOG = """examples:
  orblocks compare point-mass --out out
  orblocks identify log.csv --inputs heater --outputs temperature --out oven.toml
  orblocks check plant.mat --step
  orblocks compare plant.mat --step 1,0 --limits 24 --settling-time 0.5 --out out
  orblocks compare motor.m --step --range J=0.01:0.05 --noise-gain 200 --out out
  orblocks sweep motor.m --step --grid J=0.01:0.05:9 --out out
  orblocks design motor.m --step --limits 24 --dt 1e-3 --latency 1 --out regulator.c

A number may be an expression, such as 2*pi*50.
exit codes: 0 done, 1 no design is possible, 2 bad input"""


def flag(name: str) -> str:
    """The flag for an argument of this name: settling_time gives --settling-time."""
    return "--" + name.replace("_", "-")


def with_negatives_attached(argv: Sequence[str]) -> list[str]:
    """Write `--step -2e-3` as `--step=-2e-3`. Otherwise argparse takes a value such as -2e-3 or -1,1 for a flag."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--?[A-Za-z][\w-]*", words[-1]) and re.match(r"-(\.?\d|pi|inf|sqrt|\()", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _read_as(kind: str) -> Callable[[str], object]:
    """The function of this name in `values`, which is loaded only when a flag needs it."""
    return lambda text: getattr(importlib.import_module("orblocks.cli.values"), kind)(text)


_NUMBER, _MATRIX, _LIMITS = _read_as("number"), _read_as("matrix"), _read_as("limits")


def _add_model(command: argparse.ArgumentParser) -> None:
    """Add the model, and the flags that change its plant and its signals."""
    examples = ", ".join(EXAMPLES)
    command.add_argument("model", metavar="MODEL", help=f"a .mat, .m, .npz, .json or .toml file, or one of: {examples}")
    add = command.add_argument_group("the plant").add_argument
    add(
        "--outputs",
        type=_read_as("outputs"),
        metavar="I,J",
        help="the rows of C to regulate, from 1 (without C: states)",
    )
    add("--octave", action="store_true", help="execute the .m script in GNU Octave, and read its variables")
    add("--variable", action="append", metavar="NAME", help="which model of a workspace: sys, or A=Abare; repeatable")
    add(
        "--set",
        type=_read_as("assignment"),
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter",
    )
    add("--limits", type=_LIMITS, metavar="LIMIT", help="of every input, or of each: 24, or 0:1, or 24,0:1")
    add("--rate-limits", type=_LIMITS, metavar="LIMIT", help="of the inputs' slopes, likewise")
    add("--noise", type=_NUMBER, metavar="SIZE", help="the standard deviation of each sensor's noise")
    add("--delay", type=_MATRIX, metavar="TIME", help='of every input, of each (1,3), or a matrix ("1 3; 7 3")')
    add = command.add_argument_group("signals", "They add up, and replace the model's own.").add_argument
    sized = partial(add, type=_MATRIX, nargs="?", const="1")
    sized("--step", metavar="SIZE", help="track a step: one size, or one for each output (default 1)")
    sized("--ramp", metavar="SLOPE", help="track a ramp, likewise")
    several = partial(add, action="append", default=[])
    several("--sine", type=_NUMBER, metavar="FREQUENCY", help="track a unit sine, in rad/s; repeatable")
    several("--table", metavar="FILE[:COLUMN]", help="track the samples in a CSV file; one, or one for each output")
    add("--periodic", action="store_true", help="repeat the table")
    several(
        "--disturbance",
        type=_read_as("disturbance"),
        metavar="KIND",
        help="reject step[:SIZE], ramp[:SLOPE] or sine:FREQUENCY, through the file's Bd or at the input; repeatable",
    )


def _add_tuning(command: argparse.ArgumentParser, *sample_time_flags: str) -> None:
    """Add the flags that go to the design functions."""
    add = command.add_argument_group("the regulator").add_argument
    add("--settling-time", type=_NUMBER, metavar="TIME", help="until the error stays within 2 %% of its peak")
    add(
        "--overshoot",
        type=_read_as("fraction"),
        metavar="FRACTION",
        help="the most, as 0.05 or 5%% (methods auto and pid)",
    )
    add("--margin", type=_NUMBER, help="the least disk margin, such as 0.5 (auto and pid)")
    add("--peak-sensitivity", type=_NUMBER, metavar="GAIN", help="the most, such as 1.4 (auto and pid)")
    add("--noise-gain", type=_NUMBER, metavar="GAIN", help="the most from the sensors to u (auto and pid)")
    add("--no-derivative", dest="derivative", action="store_false", default=None, help="a PI (method pid)")
    add("--decentralised", action="store_true", default=None, help="input i follows output i alone (method pid)")
    add("--order", type=int, help="the most states (method auto)")
    add("--band", type=_read_as("band"), metavar="LOW:HIGH", help="of the unknown frequency, in rad/s (adaptive)")
    add("--tones", type=int, metavar="N", help="independent sinusoids in the band (default: the model's harmonics)")
    add("--measured", action="store_true", default=None, help="read the frequencies, and do not estimate them")
    add("--Qx", type=_MATRIX, metavar="WEIGHT", help="on the states: one number, or one for each")
    add("--Ru", type=_MATRIX, metavar="WEIGHT", help="on the inputs, likewise")
    add(*sample_time_flags, dest="clock", type=_NUMBER, metavar="TIME", help="the regulator's sample time")
    add("--latency", type=int, default=0, metavar="SAMPLES", help="from a reading until its command acts")


def _add_study(command: argparse.ArgumentParser, methods: str, out: str) -> None:
    """Add the flags of a simulated study. `methods` and `out` say in the help what it runs and writes."""
    add = command.add_argument
    add("--method", choices=METHODS, action="append", help=f"only this method (default: {methods}); repeatable")
    add("--out", metavar="DIR", help=f"write {out} to this folder")
    add("--format", choices=("png", "svg", "pdf"), action="append", help="of the figures (default: png); repeatable")
    add("-T", "--T", type=_NUMBER, metavar="TIME", help="the length of each run (default: until errors settle)")
    add("--dt", type=_NUMBER, metavar="TIME", help="the time between the samples of a figure")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line. Its result has the name of the function to run as `command`."""
    top = argparse.ArgumentParser(
        prog="orblocks",
        description="Design output regulators for a linear plant, and compare them in bdsim.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"orblocks {__version__}")
    choices = top.add_subparsers(required=True, dest="command", metavar="COMMAND")
    *parsers, identify = (choices.add_parser(name, help=text, description=text) for name, text in _COMMANDS.items())
    for each in parsers:
        _add_model(each)
    check, design, compare, sweep = parsers
    _add_tuning(design, "--dt", "--clock")
    for each in (check, compare, sweep):
        _add_tuning(each, "--clock")
    for each in parsers:
        each.add_argument(
            "--range",
            type=_read_as("span"),
            action="append",
            default=[],
            metavar="NAME=LOW:HIGH",
            help="design for every value of this parameter of the model's file (auto, pid and adaptive); repeatable",
        )

    add = design.add_argument
    add(
        "--method",
        choices=METHODS,
        help="default: auto with a specification, a range, a delay or --dt; otherwise robust",
    )
    add("--out", metavar="FILE", help="write the design to a .mat, .npz, .json or .toml file, or C code to a .c file")
    add("--float", action="store_true", help="write the C code in single precision")
    add("--absolute", action="store_true", help="let the C code take and give values that include the operating point")
    add("--self-test", action="store_true", help="also write NAME_test.c, which checks the C code on your target")
    add("--streamed", action="store_true", help="let the caller of the C code supply the table sample by sample")

    _add_study(compare, "all that apply", "the report, the table and the figures")
    compare.add_argument(
        "--gain",
        type=_NUMBER,
        action="append",
        metavar="FACTOR",
        help="also run on the plant with its inputs scaled by this (default for a file: 0.8); repeatable",
    )

    _add_study(sweep, "auto", "the table and the figure")
    add = sweep.add_argument_group("the cases", "Each changes parameters of the model's file.").add_argument
    add(
        "--grid",
        type=_read_as("grid"),
        action="append",
        metavar="NAME=VALUES",
        help="1,2,5 or LOW:HIGH:COUNT; repeatable",
    )
    add("--random", type=_read_as("span"), action="append", metavar="NAME=LOW:HIGH", help="draw uniformly; repeatable")
    add("--samples", type=int, metavar="N", help="the number of draws (default: 100)")
    add("--seed", type=int, default=0, help="of the draws")
    add("--jobs", type=int, metavar="N", help="the number of processes; -1 is one for each core")
    _add_identify(identify)
    return top


def _add_identify(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("log", metavar="LOG", help="a text file with a column for each signal, such as a CSV")
    add("--inputs", nargs="+", required=True, metavar="NAME", help="their columns")
    add("--outputs", nargs="+", required=True, metavar="NAME", help='their columns; one may add a unit: "T1 [°C]"')
    add("--time", metavar="NAME", help="the column of times, where its name does not say so")
    add("--dt", type=_NUMBER, metavar="TIME", help="the seconds between two rows, where no column has them")
    add("--order", type=int, help="the number of poles for each output (default: chosen from the data)")
    add("--out", metavar="FILE", help="write the model to a .toml, .json, .mat or .npz file, and a .png beside it")

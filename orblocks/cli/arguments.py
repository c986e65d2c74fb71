"""The commands' arguments, and their help."""

import argparse

from orblocks import __version__
from orblocks.cli import commands
from orblocks.methods import METHODS
from orblocks.models import EXAMPLES
from orblocks.problem.signals import Signal, constant, ramp, sinusoid

_EXAMPLES = """examples:
  orblocks compare point-mass --out out
  orblocks check plant.mat --step
  orblocks compare plant.mat --sine 2 --disturbance step --outputs 1,2 --out out
  orblocks design plant.mat --step --method robust --out controller.mat

exit codes: 0 done, 1 no design is possible, 2 bad input"""


def _disturbance(text: str) -> Signal:
    kind, _, number = text.partition(":")
    try:
        return sinusoid(float(number)) if kind == "sine" else {"step": constant, "ramp": ramp}[kind](float(number or 1))
    except (KeyError, ValueError):
        raise argparse.ArgumentTypeError(f"{text!r} is not step[:SIZE], ramp[:SLOPE] or sine:FREQUENCY") from None


def _outputs(text: str) -> list[int]:
    words = text.split(",")
    if not all(word.strip().isdecimal() and int(word) > 0 for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers from 1 up, such as 1,3")
    return [int(word) - 1 for word in words]


def _model_arguments() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument(
        "model", metavar="MODEL", help=f"a .mat, .npz, .json or .toml file, or one of: {', '.join(EXAMPLES)}"
    )
    shared.add_argument(
        "--outputs",
        type=_outputs,
        metavar="I,J",
        help="the rows of C to regulate, counted from 1 (without C: the states)",
    )
    signals = shared.add_argument_group("signals", "They add up, apply to every output, and replace the model's own.")
    signals.add_argument(
        "--step", type=float, nargs="?", const=1.0, metavar="SIZE", help="track a step (default size 1)"
    )
    signals.add_argument(
        "--ramp", type=float, nargs="?", const=1.0, metavar="SLOPE", help="track a ramp (default slope 1)"
    )
    signals.add_argument(
        "--sine",
        type=float,
        action="append",
        default=[],
        metavar="FREQUENCY",
        help="track a unit sine, in rad/s; repeatable",
    )
    signals.add_argument(
        "--disturbance",
        type=_disturbance,
        action="append",
        default=[],
        metavar="KIND",
        help="reject step[:SIZE], ramp[:SLOPE] or sine:FREQUENCY, through the file's Bd or at the input; repeatable",
    )
    return shared


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="orblocks",
        description="Design output regulators for a linear plant, and compare them in bdsim.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"orblocks {__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")
    parsers = {}
    for command in (commands.check, commands.design, commands.compare):
        summary = command.__doc__
        parsers[command] = choices.add_parser(
            command.__name__, parents=[_model_arguments()], help=summary, description=summary
        )
        parsers[command].set_defaults(command=command)
    design, compare = parsers[commands.design], parsers[commands.compare]
    design.add_argument("--method", choices=METHODS, default="robust", help="the method (default: robust)")
    design.add_argument(
        "--out", metavar="FILE", help="write the controller's matrices to a .mat, .npz, .json or .toml file"
    )
    compare.add_argument("--out", metavar="DIR", help="write table.csv and the figures to this folder")
    compare.add_argument(
        "--format",
        choices=("png", "svg", "pdf"),
        action="append",
        help="of the figures (default: png); repeatable",
    )
    compare.add_argument(
        "-T",
        "--T",
        type=float,
        metavar="SECONDS",
        help="the length of each run (default: until the errors settle)",
    )
    compare.add_argument("--dt", type=float, metavar="SECONDS", help="the time between samples")
    compare.add_argument(
        "--gain",
        type=float,
        action="append",
        metavar="FACTOR",
        help="also run on the plant with its inputs scaled by this (default for a file: 0.8); repeatable",
    )
    return top

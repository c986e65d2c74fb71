"""What the commands do."""

import sys
from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from orblocks.design.result import Design
from orblocks.errors import DesignError, ModelError
from orblocks.files import save
from orblocks.files.reading import Model, read_model, with_outputs
from orblocks.files.schema import ending_of
from orblocks.methods import METHODS
from orblocks.models import EXAMPLES, Example
from orblocks.problem import Problem
from orblocks.problem.signals import constant, ramp, sinusoid


def check(arguments: Namespace) -> None:
    """Test the assumptions, and say which methods apply."""
    problem = _example(arguments).problem
    print(problem, problem.check(), sep="\n\n", end="\n\n")
    designs, refusals = _design_all(_every_method(problem).designs)
    for name in METHODS:
        print(f"{name:<13}" + ("applies" if name in designs else f"does not apply: {refusals[name]}"))
    _require_any(designs, {})


def design(arguments: Namespace) -> None:
    """Design one regulator, and export its matrices."""
    if arguments.out:
        out, model = Path(arguments.out), Path(arguments.model)
        ending_of(out)
        if out.exists() and model.exists() and out.samefile(model):
            raise ModelError("--out names the model itself, which would be lost; choose another file")
    example = _example(arguments)
    result = example.designs.get(arguments.method, partial(METHODS[arguments.method], example.problem))()
    print(result)
    if arguments.out:
        save(result, arguments.out)
        print(f"wrote {arguments.out}")


def compare(arguments: Namespace) -> None:
    """Simulate every method that applies, and print a table."""
    from orblocks.study.comparison import compare as run_study  # bdsim takes a second to import

    if arguments.out and Path(arguments.out).is_file():
        raise ModelError(f"--out must be a folder, but {arguments.out} is a file")
    example = _example(arguments)
    problem = example.problem
    if not problem.w0.any():
        print(
            "orblocks: note: the model has no w0, so the runs start from w0 = 1 in every entry",
            file=sys.stderr,
        )
        example = _every_method(problem.replace(w0=np.ones(problem.q)))
        problem = example.problem
    designs, refusals = _design_all(example.designs)
    _require_any(designs, refusals)
    plants = {"nominal": problem, **example.changed}
    for gain in arguments.gain or ([0.8] if example.T is None else []):
        feedthrough = {name: gain * matrix for name, matrix in problem.stated().items() if name in ("D", "Dm")}
        plants[f"input gain {gain:g}"] = problem.replace(B=gain * problem.B, **feedthrough)
    T, dt = (example.T, example.dt) if arguments.T is None else (arguments.T, None)
    study = run_study(designs, plants, T=T, dt=dt if arguments.dt is None else arguments.dt)
    print(study)
    for name, reason in refusals.items():
        print(f"{name} does not apply: {reason}")
    if all(row["status"] == "failed" for row in study):
        raise ModelError(f"no case could be run: {study.rows[0]['note']}")
    if arguments.out:
        print("wrote", *study.save(arguments.out, arguments.format or "png"))


def _example(arguments: Namespace) -> Example:
    """The built-in example as its paper has it; or, for a file or other signals, the problem with every method."""
    waves = [make(size) for make, size in ((constant, arguments.step), (ramp, arguments.ramp)) if size is not None]
    waves += map(sinusoid, arguments.sine)
    if arguments.model in EXAMPLES:
        example = EXAMPLES[arguments.model]()
        if not (waves or arguments.disturbance or arguments.outputs):
            return example
        model = Model(arguments.model, with_outputs(example.problem.stated(), arguments.outputs))
    elif Path(arguments.model).suffix or Path(arguments.model).exists():
        model = read_model(arguments.model, arguments.outputs)
    else:
        raise ModelError(f"{arguments.model!r} is neither a file nor one of the examples: {', '.join(EXAMPLES)}")
    if not (waves or arguments.disturbance):
        return _every_method(model.problem())
    reference = [sum(waves)] * model.plant().p if waves else None
    disturbance = [sum(arguments.disturbance)] * model.disturbances() if arguments.disturbance else None
    return _every_method(model.tracking(reference, disturbance))


def _every_method(problem: Problem) -> Example:
    return Example(problem, {name: partial(method, problem) for name, method in METHODS.items()})


def _design_all(makers: Mapping[str, Callable[[], Design]]) -> tuple[dict[str, Design], dict[str, str]]:
    designs, refusals = {}, {}
    for name, make in makers.items():
        try:
            designs[name] = make()
        except DesignError as error:
            refusals[name] = str(error)
    return designs, refusals


def _require_any(designs: dict[str, Design], refusals: dict[str, str]) -> None:
    if not designs:
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in refusals.items())
        raise DesignError(f"no method applies to this problem{reasons}")

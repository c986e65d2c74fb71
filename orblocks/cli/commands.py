"""What the commands do."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from orblocks.cli import designs, problems
from orblocks.cli.arguments import flag
from orblocks.cli.console import say
from orblocks.errors import DesignError, ModelError
from orblocks.files.saving import DESIGN_ENDINGS, save
from orblocks.files.variables import ENDINGS, ending_of
from orblocks.models import EXAMPLES, Example
from orblocks.problem import Problem
from orblocks.problem.plant_set import PlantSet

if TYPE_CHECKING:  # bdsim takes a second to import
    from orblocks.study.comparison import Study
    from orblocks.study.sweeps import Sweep

_CHANGED_GAIN = 0.8  # of the inputs, in the second plant that `compare` runs by default
_OF_C_CODE = ("absolute", "self_test", "streamed")
_SWEEP_DRAWS = 100  # of a random sweep, by default


def check(arguments: Namespace) -> None:
    """Test the assumptions, and say which methods apply."""
    whole = _problem(arguments)
    problem = problems.without_hidden_states(whole)
    print(problem, problem.check(), sep="\n\n", end="\n\n")
    arguments.method = None
    methods = designs.applicable(arguments)
    plants = _plants(arguments, problem, minimal=problem is not whole)
    made, refusals = designs.design_all(designs.makers(plants, methods, arguments))
    for name in methods:
        print(f"{name:<13}" + ("applies" if name in made else f"does not apply: {refusals[name]}"))
    designs.require_any(made, {})


def design(arguments: Namespace) -> None:
    """Design one regulator, and export it as matrices or as C code."""
    _require_writable(arguments)
    problem, paper = _problem(arguments), _as_in_its_paper(arguments)
    method = designs.preferred(arguments, problem)
    designs.require_taken([method], arguments)
    make = designs.makers(_plants(arguments, problem, minimal=False), [method], arguments)[method]
    if paper is not None:
        make = paper.designs.get(method, make)
    try:
        result = make()
    except DesignError:
        smaller = problems.without_hidden_states(problem)
        if smaller is problem:
            raise
        result = designs.makers(_plants(arguments, smaller, minimal=True), [method], arguments)[method]()
    print(result)
    if arguments.out:
        precision = "float" if arguments.float else "double"
        save(result, arguments.out, precision=precision, **{name: getattr(arguments, name) for name in _OF_C_CODE})
        written = [arguments.out]
        if Path(arguments.out).suffix.lower() == ".c":
            written.append(Path(arguments.out).with_suffix(".h"))
        if arguments.self_test:
            written.append(Path(arguments.out).with_stem(f"{Path(arguments.out).stem}_test"))
        print("wrote", *written)


def compare(arguments: Namespace) -> None:
    """Simulate every method that applies, and print a table."""
    from orblocks.study.comparison import compare as run_study

    _require_folder(arguments)
    designs.require_taken(arguments.method or designs.applicable(arguments), arguments, table=True)
    if arguments.range and arguments.gain:
        raise ModelError("--gain does not go with --range; make the gain a parameter of the model, and give it a range")
    paper = _as_in_its_paper(arguments)
    nominal = paper.problem if paper else _plants_of_a_study(arguments)[0]
    wanted = paper.designs if paper else {}
    if arguments.method or not paper:
        methods = arguments.method or designs.applicable(arguments, to_a_set=bool(arguments.range))
        wanted = {name: wanted.get(name, make) for name, make in designs.makers(nominal, methods, arguments).items()}
    made, refusals = designs.design_all(wanted)
    designs.require_any(made, refusals)
    plants = nominal if isinstance(nominal, PlantSet) else _with_changed_plants(nominal, paper, arguments)
    T, dt = (paper.T, paper.dt) if paper and arguments.T is None else (arguments.T, None)
    dt = dt if arguments.dt is None else arguments.dt
    _present(run_study(made, plants, T=T, dt=dt, Qx=arguments.Qx, Ru=arguments.Ru), refusals, arguments)


def _with_changed_plants(problem: Problem, paper: Example | None, arguments: Namespace) -> dict[str, Problem]:
    """The nominal plant, those of its paper, and those that --gain and --band ask for."""
    plants = {"nominal": problem, **(paper.changed if paper else {})}
    for gain in arguments.gain or ([] if paper and paper.T is not None else [_CHANGED_GAIN]):
        scaled = {name: gain * matrix for name, matrix in problem.stated().items() if name in ("B", "D", "Dm")}
        plants[f"input gain {gain:g}"] = problem.replace(**scaled)
    if arguments.band:
        plants |= problems.at_the_ends_of(arguments.band, problem, independent=arguments.tones is not None)
    return plants


def sweep(arguments: Namespace) -> None:
    """Design for the model, and run that on the plants that other values of its parameters give."""
    from orblocks.study.sweeps import sweep as run_sweep

    _require_folder(arguments)
    if bool(arguments.grid) == bool(arguments.random) or (arguments.grid and arguments.samples is not None):
        raise ModelError("give either --grid NAME=VALUES, or --random NAME=LOW:HIGH with --samples")
    names = [name for name, _ in arguments.grid or arguments.random]
    twice = [name for name in names if names.count(name) > 1]
    if twice:
        raise ModelError(f"{twice[0]} is swept twice; give all its values in one flag")
    methods = arguments.method or ["adaptive" if arguments.band else "auto"]
    designs.require_taken(methods, arguments, table=True)
    varied = dict(arguments.grid or arguments.random)
    problems.parameters_of(arguments, varied)
    plants, minimal = _plants_of_a_study(arguments)
    made, refusals = designs.design_all(designs.makers(plants, methods, arguments))
    designs.require_any(made, refusals)
    draws = _SWEEP_DRAWS if arguments.samples is None else arguments.samples
    result = run_sweep(
        made,
        partial(_changed, arguments, minimal, True),
        grid=varied if arguments.grid else None,
        random=None if arguments.grid else varied,
        samples=None if arguments.grid else draws,
        seed=arguments.seed,
        T=arguments.T,
        dt=arguments.dt,
        Qx=arguments.Qx,
        Ru=arguments.Ru,
        n_jobs=arguments.jobs,
    )
    _present(result, refusals, arguments)
    if result.interrupted:
        raise KeyboardInterrupt


def identify(arguments: Namespace) -> None:
    """Fit a model to a log, and write it for the other commands."""
    from orblocks.identification.identify import identify as fit
    from orblocks.style import save_figure

    out = Path(arguments.out or "")
    if arguments.out:
        ending_of(out, ENDINGS)
    inputs, outputs = (
        [name.strip() for each in names for name in each.split(",")] for names in (arguments.inputs, arguments.outputs)
    )
    plant = fit(arguments.log, inputs, outputs, time=arguments.time, dt=arguments.dt, order=arguments.order)
    print(plant)
    if arguments.out:
        save(Problem.tracking(plant), out)
        print(f"wrote {out} {save_figure(plant.figure(), out.with_suffix('.png'))}")


def _plants(arguments: Namespace, problem: Problem, minimal: bool, excited: bool = False) -> Problem | PlantSet:
    """The problem, or with --range the set of plants around it, each of which is made by `_changed`."""
    if not arguments.range:
        return problem
    ranges = dict(arguments.range)
    if len(ranges) < len(arguments.range):
        names = [name for name, _ in arguments.range]
        raise ModelError(f"{max(names, key=names.count)} has two ranges; give one that covers both")
    nominal = problems.parameters_of(arguments, ranges)
    return PlantSet(partial(_changed, arguments, minimal, excited, **nominal), **ranges)


def _plants_of_a_study(arguments: Namespace) -> tuple[Problem | PlantSet, bool]:
    """The problem or the set of plants to design for and to run, and whether it was made minimal."""
    whole = _problem(arguments)
    problem = problems.without_hidden_states(whole)
    minimal = problem is not whole
    return _plants(arguments, _excited(problem), minimal, excited=True), minimal


def _changed(arguments: Namespace, minimal: bool, excited: bool, /, **parameters: float) -> Problem:
    """The problem with other values of the file's parameters. It is made minimal and excited, if the nominal one is."""
    problem = problems.problem_of(problems.model_of(arguments, parameters), arguments)
    problem = problem.minimal() if minimal else problem
    return _excited(problem, quietly=True) if excited else problem


def _problem(arguments: Namespace) -> Problem:
    """The problem that the model and the flags state. What the reader noted about the file is printed."""
    model = problems.model_of(arguments)
    for note in model.notes:
        say("note", note)
    return problems.problem_of(model, arguments)


def _as_in_its_paper(arguments: Namespace) -> Example | None:
    """The built-in example, if the model is one and no flag changes it."""
    changed = (
        problems.restates(arguments) or designs.tuning(arguments) or arguments.clock is not None or arguments.range
    )
    return EXAMPLES[arguments.model]() if arguments.model in EXAMPLES and not changed else None


def _excited(problem: Problem, quietly: bool = False) -> Problem:
    """Start the exosystem from ones where it would otherwise rest, so that a run shows something."""
    if problem.w0.any() or problem.changes or problem.tables:
        return problem
    if not quietly:
        say("note", "the model has no w0, so the runs start from w0 = 1 in every entry")
    return problem.replace(w0=np.ones(problem.q))


def _present(result: "Study | Sweep", refusals: dict[str, str], arguments: Namespace) -> None:
    """Print the table and the methods that were refused, and write the files that --out asks for."""
    print(result)
    for name, reason in refusals.items():
        print(f"{name} does not apply: {reason}")
    if result.rows and all(row["status"] == "failed" for row in result):
        raise ModelError(f"no case could be run: {result.rows[0]['note']}")
    if arguments.out:
        print("wrote", *result.save(arguments.out, arguments.format or "png"))


def _require_folder(arguments: Namespace) -> None:
    if arguments.out and Path(arguments.out).is_file():
        raise ModelError(f"--out must be a folder, but {arguments.out} is a file")


def _require_writable(arguments: Namespace) -> None:
    """Check --out and --float before the design, which may take a while."""
    out, model = Path(arguments.out or ""), Path(arguments.model)
    if out.suffix.lower() == ".c":
        if arguments.clock is None and problems.model_of(arguments).variables.get("dt") is None:
            raise ModelError("C code needs a sample time; give it with --dt")
    elif flags := [name for name in ("float", *_OF_C_CODE) if getattr(arguments, name)]:
        raise ModelError(f"{flag(flags[0])} is for C code, as in --out regulator.c")
    elif arguments.out:
        ending_of(out, DESIGN_ENDINGS)
        if out.exists() and model.exists() and out.samefile(model):
            raise ModelError("--out names the model itself, which would be lost; choose another file")

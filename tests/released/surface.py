"""What a program can see of the package, found through its public names and its command line alone.

Each surface_COMMIT.json is this description of one release, and never changes.
"""

import contextlib
import inspect
import io
import os
import re
import runpy
import sys
import tempfile
import warnings
from operator import attrgetter
from pathlib import Path
from unittest import mock

import numpy as np

import orblocks as orb
from orblocks import models
from tests.released import designs

MODELS = (models.lynx, models.mass_spring, models.overactuated, models.point_mass)
METHODS = ("feedforward", "observer_regulator", "robust_regulator", "low_gain_regulator", "h2_regulator", "decoupling")

# The other signals of a run belong to the inner wiring of a block, which may change.
NAMED_SIGNAL = re.compile(r"(plant|exosystem|controller|controller/allocator|controller/observer)\.[a-z]+")


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


def methods(thing):
    """The public methods that are written in Python, by name. No property is evaluated."""
    functions = {name: getattr(type(thing), name, None) for name in public(thing)}
    ours = (name for name, each in functions.items() if inspect.isfunction(each) or inspect.ismethod(each))
    return {name: getattr(thing, name) for name in ours}


def arguments(function):
    """[name, kind, default] of each argument."""
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def results():
    problem = orb.Problem.tracking(([[0, 1], [-2, -3]], [0, 1], [1, 0]), 1)
    spare = orb.Problem.tracking(([[0, 1], [-2, -3]], np.eye(2), [1, 0]), orb.sinusoid(1))
    design = orb.design_feedforward(problem)
    return {
        "problem": problem,
        "report": problem.check(),
        "assumption": next(iter(problem.check())),
        "signal": orb.constant(1),
        "solution": orb.solve_regulator(problem),
        "decomposition": orb.decompose(spare.A, spare.B, spare.C),
        "controller": design.controller,
        "feedforward": design,
        "observer": orb.design_observer_regulator(problem),
        "robust": orb.design_robust_regulator(problem),
        "low-gain": orb.design_low_gain_regulator(problem),
        "allocation": orb.design_allocation(spare),
        "decoupling": orb.design_decoupling(spare),
        "h2": orb.design_h2_regulator(problem),
        "run": orb.simulate(orb.closed_loop(problem, design), 1),
        "study": orb.compare({"design": design}),
        "sweep": orb.sweep({"design": design}, lambda k: problem, grid={"k": [1]}, progress=False),
        "example": models.point_mass.example(),
    }


def further_results(found):
    """Every kind of design, and the parts that the results hand out in turn."""
    made = {f"{name} design": designs.design(name) for name in designs.MAKERS}
    robust, allocation = designs.design("robust"), designs.design("replanned")
    schedule, margins = allocation.state_law().schedule, orb.margins(robust)
    return made | {
        "baseline design": next(iter(designs.design("schedule").baselines().values())),
        "bare schedule": orb.load_design(Path(__file__).parents[1] / "data" / "format_1_schedule.npz"),
        "sampled controller": designs.design("sampled").controller,
        "controller.limited": robust.controller.limited,
        "delayed problem": robust.problem,
        "problem.lags[0]": robust.problem.lags[0],
        "problem.limits": robust.problem.limits,
        "problem.balanced": robust.problem.balanced,
        "between": orb.between(0, 1),
        "nonlinear plant": designs.pendulum(),
        "late signal": orb.sinusoid(1).starting(2) + 1,
        "state law": allocation.state_law(),
        "state law.schedule": schedule,
        "state law.schedule.later[0]": schedule.later[0],
        "state law.varying": designs.design("finite_horizon").state_law().varying,
        "sampled_schedule design.law": designs.design("sampled_schedule").law,
        "finite_horizon design.gains": designs.design("finite_horizon").gains,
        "replanned design.plans[0]": allocation.plans[0],
        "replanned design.solution": allocation.solution,
        "h2 design.plant": designs.design("h2").plant,
        "observed design.source": designs.design("observed").source,
        "reallocated design.commanding": designs.design("reallocated").commanding,
        "reallocated design.reallocation": designs.design("reallocated").reallocation,
        "margins": margins,
        "margins.sensitivity": margins.sensitivity,
        "study.setup": found["study"].setup,
        "study.runs[0]": found["study"].runs["design", "nominal"],
    }


def callables(found):
    named = {name: getattr(orb, name) for name in orb.__all__}
    named["models.Example"] = models.Example
    for module in MODELS:
        own = (name for name in public(module) if getattr(getattr(module, name), "__module__", "") == module.__name__)
        named |= {f"{module.__name__}.{name}": getattr(module, name) for name in own}
    for kind, result in found.items():
        named |= {f"{kind}.{name}": method for name, method in methods(result).items()}
    return {name: each for name, each in named.items() if not (inspect.isclass(each) and issubclass(each, Exception))}


def help_of(*command):
    """What ``python -m orblocks COMMAND --help`` prints, without wrapped lines."""
    with (
        mock.patch.object(sys, "argv", ["orblocks", *command, "--help"]),
        mock.patch.dict(os.environ, COLUMNS="1000", NO_COLOR="1"),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("orblocks", run_name="__main__")
    return printed.getvalue()


def flags_of(*command):
    """{flag: its choices}."""
    found = {}
    for spelling in re.findall(r"^  (-\S+(?: \S+)*)", help_of(*command), re.MULTILINE):
        choices = re.search(r"\{(.*?)\}", spelling)
        for flag in re.findall(r"(?<!\S)--?[\w-]+", spelling):
            found[flag] = choices[1].split(",") if choices else []
    return found


def flags():
    return {"": flags_of()} | {command: flags_of(command) for command in ("check", "design", "compare", "sweep")}


def c_declarations(design, folder, precision):
    """{name: its value or its signature}, of the macros, the enumerations and the functions in the header."""
    orb.save(design, folder / "regulator.c", precision=precision)
    code = re.sub(r"/\*.*?\*/", "", (folder / "regulator.h").read_text(encoding="utf-8"), flags=re.DOTALL)
    found = dict(re.findall(r"#define (REGULATOR_\w+) +(\S+)", code))
    found |= dict(re.findall(r"(REGULATOR_\w+) = (\d+)", code))
    for returned, name, parameters in re.findall(r"^(\w+) (regulator_\w+)\((.*?)\);", code, re.MULTILINE | re.DOTALL):
        found[name] = f"{returned} ({' '.join(parameters.split())})"
    return found


def c_interfaces():
    with tempfile.TemporaryDirectory() as folder:
        return {
            f"{name}, {precision}": c_declarations(designs.design(name), Path(folder), precision)
            for name in ("sampled", "sampled_feedforward", "sampled_schedule", "discrete_regulator")
            for precision in ("double", "float")
        }


def block_ports():
    """The names of the inputs and outputs of each design's block."""
    ports, simulator = {}, orb.simulator()
    for name in designs.MAKERS:
        design = designs.design(name)
        block = design.block(simulator.blockdiagram())
        inputs = [block.inport_name(i) for i in range(block.nin)]
        ports[f"{name} design"] = [inputs, [block.outport_name(i) for i in range(block.nout)]]
    return ports


def logged_signals():
    """The names by which a run of each design's closed loop is read."""
    names = {}
    for name in designs.MAKERS:
        design = designs.design(name)
        run = orb.simulate(orb.closed_loop(design.problem, design), 1e-3, 1e-3)
        names[f"signals of {name}"] = sorted(signal for signal in run if NAMED_SIGNAL.fullmatch(signal))
    return names


def model_constants(module):
    return [name for name in public(module) if name.isupper()]


def untuned():
    """Every method but design_regulator, which promises its specification and not its gains."""
    plants = {"motor": (designs.motor, 0.002, 24), "lags": (designs.lags, 0.2, 3), "spare": (designs.spare, 0.1, 4)}
    made = {}
    for plant, (problem, delay, limit) in plants.items():
        variants = {
            "plain": problem(limits=None),
            "delay": problem(limits=None, delay=delay),
            "limits": problem(limits=limit),
            "delay and limits": problem(limits=limit, delay=delay),
        }
        for variant, stated in variants.items():
            for method in (*METHODS, "allocation") if plant == "spare" else METHODS:
                with contextlib.suppress(orb.DesignError), warnings.catch_warnings():
                    warnings.simplefilter("ignore", orb.DesignWarning)
                    warnings.simplefilter("ignore", orb.MarginWarning)
                    made[f"{plant}, {variant}, untuned: {method}"] = getattr(orb, f"design_{method}")(stated)
    return made | {f"untuned: {name}": designs.design(name) for name in ("pattern", "zero_dynamics", "nonlinear")}


def gains_of(design):
    if getattr(design, "hinf_gain", None) is not None:
        # Many gains reach the least H-infinity norm, and rounding decides which of them the solver finds.
        return {"peak": design.hinf_gain}
    found = {}
    for name in ("K", "L", "G", "peak", "controller.limited.W"):
        with contextlib.suppress(AttributeError):
            if (gain := attrgetter(name)(design)) is not None:
                found[name] = np.asarray(gain).tolist()
    return found


def gains():
    """Of the five examples as their papers tune them, and of every untuned method on a few small problems."""
    made = {
        f"{example}: {name}": make()
        for example, build in models.EXAMPLES.items()
        for name, make in build().designs.items()
    }
    plain = {
        "point mass": models.point_mass.problem(),
        "lag": orb.Problem.tracking(([[0, 1], [-2, -3]], [0, 1], [1, 0]), 1 + orb.sinusoid(2)),
    }
    for name, problem in plain.items():
        for method in ("feedforward", "observer_regulator", "robust_regulator", "h2_regulator", "decoupling"):
            made[f"{name}, untuned: {method}"] = getattr(orb, f"design_{method}")(problem)
    made["lag, untuned: low_gain_regulator"] = orb.design_low_gain_regulator(plain["lag"])
    return {name: gains_of(design) for name, design in (made | untuned()).items()}


def describe():
    found = results()
    found |= further_results(found)
    blocks = {name: block for name in orb.__all__ if hasattr(block := getattr(orb, name), "outlabels")}
    names = {"orblocks": sorted(orb.__all__), "models": sorted(models.__all__), "examples": list(models.EXAMPLES)}
    names |= {module.__name__: model_constants(module) for module in MODELS}
    names["assumptions"] = [assumption.name for assumption in found["report"]]
    names["diagram"] = [name for name in public(orb.simulator().blockdiagram()) if name in map(str.upper, blocks)]
    for error in ("DesignError", "ModelError", "DesignWarning", "MarginWarning"):
        names[f"bases of {error}"] = [base.__name__ for base in getattr(orb, error).__mro__[1:]]
    ports = {name: [list(block.inlabels or ()), list(block.outlabels)] for name, block in blocks.items()}
    return {
        "names": names | logged_signals(),
        "arguments": {name: arguments(each) for name, each in callables(found).items()},
        "attributes": {kind: public(result) for kind, result in found.items()},
        "columns": {kind: list(found[kind].rows[0]) for kind in ("study", "sweep")},
        "ports": ports | block_ports(),
        "flags": flags(),
        "C": c_interfaces(),
    }

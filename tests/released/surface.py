"""What the manual lets a program see of the package, found through its public names and its command line alone.

surface_49ee222.json is this description of the latest release, and never changes.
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
from tests import problems, specimens
from tests.released import documented
from tests.specimens import specimen

MODELS = (models.lynx, models.mass_spring, models.overactuated, models.point_mass)
METHODS = ("feedforward", "observer_regulator", "robust_regulator", "low_gain_regulator", "h2_regulator", "decoupling")
COMMANDS = ("check", "design", "compare", "sweep", "identify")

# The other signals of a run belong to the inner wiring of a block, which may change.
NAMED_SIGNAL = re.compile(r"(plant|exosystem|controller|controller/allocator|controller/observer)\.[a-z]+")


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


def is_method(thing, name):
    """Whether the attribute is a method. It is looked up on the class, so that no property is evaluated."""
    function = getattr(type(thing), name, None)
    return inspect.isfunction(function) or inspect.ismethod(function)


def arguments(function):
    """[name, kind, default] of each argument."""
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def callables():
    """The public functions and the documented methods, and the classes whose constructors the manual shows."""
    named = {name: getattr(orb, name) for name in orb.__all__ if name not in ("Design", "Run", "Signal")}
    for module in MODELS:
        own = (name for name in public(module) if getattr(getattr(module, name), "__module__", "") == module.__name__)
        named |= {f"{module.__name__}.{name}": getattr(module, name) for name in own}
    for kind in documented.KINDS:
        result = documented.example_of(kind)
        methods = (name for name in documented.names_of(kind) if is_method(result, name))
        named |= {f"{kind}.{name}": getattr(result, name) for name in methods}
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
    return {"": flags_of()} | {command: flags_of(command) for command in COMMANDS}


def c_declarations(design, folder, **options):
    """{name: its value or its signature}, of the macros, the enumerations and the functions in the header."""
    orb.save(design, folder / "regulator.c", **options)
    code = re.sub(r"/\*.*?\*/", "", (folder / "regulator.h").read_text(encoding="utf-8"), flags=re.DOTALL)
    found = dict(re.findall(r"#define (REGULATOR_\w+) +(\S+)", code))
    found |= dict(re.findall(r"(REGULATOR_\w+) = (\d+)", code))
    for returned, name, parameters in re.findall(r"^(\w+) (regulator_\w+)\((.*?)\);", code, re.MULTILINE | re.DOTALL):
        found[name] = f"{returned} ({' '.join(parameters.split())})"
    found.pop("REGULATOR_ORDER", None)  # The caller does not look into the state.
    return found


def c_interfaces():
    """The declarations in the header under each option of `save`. saved.py pins those without any option."""
    cases = {
        "float": ("clocked regulator", {"precision": "float"}),
        "absolute": ("regulator of e, y and r", {"absolute": True}),
        "self-test": ("sampled schedule", {"self_test": True}),
        "streamed": ("table of a saw", {"streamed": True}),
    }
    with tempfile.TemporaryDirectory() as folder:
        return {
            case: c_declarations(specimen(name), Path(folder), **options) for case, (name, options) in cases.items()
        }


def block_ports():
    """The names of the inputs and outputs of each design's block."""
    ports, simulator = {}, orb.simulator()
    for name in specimens.MAKERS:
        block = specimen(name).block(simulator.blockdiagram())
        inputs = [block.inport_name(i) for i in range(block.nin)]
        ports[f"{name} design"] = [inputs, [block.outport_name(i) for i in range(block.nout)]]
    return ports


def logged_signals():
    """The names by which a run of each design's closed loop is read."""
    names = {}
    for name in specimens.MAKERS:
        design = specimen(name)
        run = orb.simulate(orb.closed_loop(design.problem, design), 1e-3, 1e-3)
        names[f"signals of {name}"] = sorted(signal for signal in run if NAMED_SIGNAL.fullmatch(signal))
    return names


def model_constants(module):
    return [name for name in public(module) if name.isupper()]


def untuned():
    """Every method but those of the tuner, which promises its specification and not its gains."""
    plants = {"motor": (problems.motor, 0.002, 24), "lags": (problems.lags, 0.2, 3), "spare": (problems.spare, 0.1, 4)}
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
    plant = {"A": [[-1, 0], [1, -1]], "B1": [[1, 0], [1, 0]], "B2": [[1], [0]], "C2": [[0, 1]], "D2": [[0, 1]]}
    cost = {"C1": [[1, -1], [-1, 0]], "D1": [[0], [1]]}
    made["untuned: zero_dynamics"] = orb.design_zero_dynamics(**plant, **cost, X=[[1], [1]], U=[[1]], Lam=[[0]])
    return made | {f"untuned: {name}": specimen(name) for name in ("pattern", "nonlinear")}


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
        if name != "auto"  # That one is tuned.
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
    blocks = {name: block for name in orb.__all__ if hasattr(block := getattr(orb, name), "outlabels")}
    names = {"orblocks": sorted(orb.__all__), "models": sorted(models.__all__), "examples": list(models.EXAMPLES)}
    names |= {module.__name__: model_constants(module) for module in MODELS}
    names["assumptions"] = [assumption.name for assumption in documented.example_of("report")]
    names["diagram"] = [name for name in public(orb.simulator().blockdiagram()) if name in map(str.upper, blocks)]
    for error in ("DesignError", "ModelError", "DesignWarning", "MarginWarning"):
        names[f"bases of {error}"] = [base.__name__ for base in getattr(orb, error).__mro__[1:]]
    ports = {name: [list(block.inlabels or ()), list(block.outlabels)] for name, block in blocks.items()}
    return {
        "names": names | logged_signals(),
        "arguments": {name: arguments(each) for name, each in callables().items()},
        "columns": {kind: list(documented.example_of(kind).rows[0]) for kind in ("study", "sweep")},
        "ports": ports | block_ports(),
        "flags": flags(),
        "C": c_interfaces(),
    }

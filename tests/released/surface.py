"""What a program can see of the package. surface.json is this description of the first release, and never changes."""

import argparse
import inspect

import numpy as np

import orblocks as orb
from orblocks import models
from orblocks.cli.arguments import parser


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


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


def callables(found):
    named = {name: getattr(orb, name) for name in orb.__all__}
    for module in (models.lynx, models.mass_spring, models.overactuated, models.point_mass):
        own = (name for name in public(module) if getattr(getattr(module, name), "__module__", "") == module.__name__)
        named |= {f"{module.__name__}.{name}": getattr(module, name) for name in own}
    for kind, result in found.items():
        methods = (name for name in public(result) if inspect.ismethod(getattr(result, name)))
        named |= {f"{kind}.{name}": getattr(result, name) for name in methods}
    return {name: each for name, each in named.items() if not (inspect.isclass(each) and issubclass(each, Exception))}


def flags():
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: {flag: list(action.choices or ()) for action in command._actions for flag in action.option_strings}
        for name, command in commands.choices.items()
    }


def gains():
    """Of the five examples as their papers tune them, and of every untuned method on two plain problems."""
    designs = {
        f"{example}: {name}": make()
        for example, made in models.EXAMPLES.items()
        for name, make in made().designs.items()
    }
    plain = {
        "point mass": models.point_mass.problem(),
        "lag": orb.Problem.tracking(([[0, 1], [-2, -3]], [0, 1], [1, 0]), 1 + orb.sinusoid(2)),
    }
    for name, problem in plain.items():
        for method in ("feedforward", "observer_regulator", "robust_regulator", "h2_regulator", "decoupling"):
            designs[f"{name}, untuned: {method}"] = getattr(orb, f"design_{method}")(problem)
    designs["lag, untuned: low_gain_regulator"] = orb.design_low_gain_regulator(plain["lag"])
    return {
        name: {
            key: np.asarray(getattr(design, key)).tolist()
            for key in ("K", "L", "G", "peak")
            if getattr(design, key, None) is not None
        }
        for name, design in designs.items()
    }


def describe():
    found = results()
    blocks = {name: block for name in orb.__all__ if hasattr(block := getattr(orb, name), "outlabels")}
    return {
        "names": {"orblocks": sorted(orb.__all__), "models": sorted(models.__all__), "examples": list(models.EXAMPLES)},
        "arguments": {name: arguments(each) for name, each in callables(found).items()},
        "attributes": {kind: public(result) for kind, result in found.items()},
        "columns": {kind: list(found[kind].rows[0]) for kind in ("study", "sweep")},
        "ports": {name: [list(block.inlabels or ()), list(block.outlabels)] for name, block in blocks.items()},
        "flags": flags(),
    }

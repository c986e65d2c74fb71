"""What a saved design holds and does. saved_b27270f.json is this description of the files in data/format_2."""

import inspect
import re
import warnings
from pathlib import Path

import numpy as np

import orblocks as orb
from tests.released import designs, surface

DATA = Path(__file__).parents[1] / "data"
ENDINGS = (".mat", ".npz", ".json", ".toml")

# A file of format 1 opens as a bare controller with no problem. Saved again, it is a file of format 2.
BARE = {"bare_controller": "format_1_robust.mat", "bare_schedule": "format_1_schedule.npz"}

# These must be there, but their values are prose or working data.
UNREAD = {"title", "method", "obstacle", "balanced", "waves"}

MARGINS = ("stable", "disk", "input", "sensors", "gain", "phase", "delay", "peak_sensitivity")
PLAIN = {"dt", "latency", "lower_limits", "upper_limits", "horizon", "period", "times", "w0", "K", "L", "Ls", *"ABCD"}


def path_of(name, ending):
    return DATA / "format_2" / f"{name}{ending}"


def values(thing, unread=UNREAD):
    """The thing as JSON. Objects and dicts keep their names, so that a later version may add to them."""
    if isinstance(thing, np.ndarray):
        entries = np.append(thing.real, thing.imag) if np.iscomplexobj(thing) else thing.ravel()
        return {"shape": list(thing.shape), "entries": [float(f"{entry:.11g}") for entry in entries]}
    if isinstance(thing, np.generic):
        return thing.item()
    if thing is None or isinstance(thing, str | int | float):
        return thing
    if isinstance(thing, dict):
        return {"items": [[key, values(item, unread)] for key, item in thing.items()]}
    if isinstance(thing, tuple | list) and not hasattr(thing, "_fields"):
        return [values(item, unread) for item in thing]
    parts = {name: getattr(thing, name) for name in surface.public(thing)}
    # A design within a design shares its problem, which is described once.
    inner = unread | {"problem"}
    return {
        "attributes": {
            name: {} if name in unread else values(part, inner)
            for name, part in parts.items()
            if not inspect.isroutine(part)
        }
    }


def figures(text):
    """The sizes of the numbers in a summary. Small counts are left out, as words may replace them, and so is noise."""
    sizes = {float(number) for number in re.findall(r"(?<![\w.])\d+\.?\d*(?:e[-+]?\d+)?", text)}
    return sorted(size for size in sizes if size > 1e-7 and not (size < 10 and size.is_integer()))


def problem_of(design):
    return design.problem if hasattr(design, "problem") else designs.spare()


def duration(design):
    return 0.2 if problem_of(design).input_names[0] == "voltage [V]" else 3.1


def simulated_input(design, folder):
    T = duration(design)
    run = orb.simulate(orb.closed_loop(problem_of(design), design), T, T / 31)
    # These times fall between the samples of every sampled design, where the input does not jump.
    return np.array([run["plant.u"][np.abs(run.t - k * T / 31).argmin()] for k in (3, 7, 13, 29)])


def margins(design, folder):
    found = orb.margins(design, problem_of(design))
    return {name: getattr(found, name) for name in MARGINS}


def outcome(design):
    """What tells one derived design from another, whatever the coordinates of its controller."""
    return {"slowest pole": design.poles.real.max(), "margin": orb.margins(design).disk}


def sampled(design, folder):
    return outcome(design.sampled(2e-4 if duration(design) < 1 else 0.01, latency=1))


def exported(design, folder):
    return surface.c_declarations(design, folder, "double")


def plain_variables(design, folder):
    """What a reader without orblocks finds in the file, once the design is saved again."""
    orb.save(design, folder / "plain.npz")
    with np.load(folder / "plain.npz") as variables:
        return {name: variables[name] for name in sorted(PLAIN & set(variables))}


USES = {
    "simulated input": simulated_input,
    "margins": margins,
    "state law": lambda design, folder: design.state_law(),
    "cost weights": lambda design, folder: design.cost_weights(),
    "arrays": lambda design, folder: {name: array.shape for name, array in design.arrays().items()},
    "stored": lambda design, folder: {name: np.shape(value) for name, value in design.stored().items()},
    "baselines": lambda design, folder: [each.peak for each in design.baselines().values()],
    "sampled": sampled,
    "observed": lambda design, folder: np.poly(design.observed().poles).real.tolist(),
    "reallocated": lambda design, folder: outcome(design.reallocated(np.ones(design.problem.m))),
    "python-control": lambda design, folder: orb.to_control(design)(1j * np.sqrt(0.5), squeeze=False),
    "C": exported,
    "plain variables": plain_variables,
}


def use(name, design, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", orb.DesignWarning)
        return USES[name](design, folder)


def describe(design, folder):
    """The design's attributes, the figures in its summary, and the result of each use that it does not refuse."""
    uses, bare = {}, not hasattr(design, "problem")
    for name in ("simulated input", "margins", "plain variables") if bare else USES:
        if name == "baselines" and not hasattr(design, name):
            continue
        try:
            uses[name] = values(use(name, design, folder))
        except (orb.DesignError, orb.ModelError):
            continue
    summary = [] if bare else figures(repr(design))
    return {"values": values(design), "summary": summary, "uses": uses}

"""Pin a release: check it out, add it to `saved.FORMATS`, and run ``python -m tests.released.record COMMIT``.

Add what its manual newly shows to documented.py first. No file is ever overwritten.
"""

import json
import sys
import tempfile
from pathlib import Path

import orblocks as orb
from orblocks.design.records import SCHEMA
from tests import specimens
from tests.released import problem_kinds, saved, surface
from tools.refresh_manual import PAGES, program_of

# A file of format 1 opens as a bare controller with no problem. Saved again, it is a file of the present format.
BARE = {"bare controller": "format_1_robust.mat", "bare schedule": "format_1_schedule.npz"}


def write(name, parts):
    """Write a dict of dicts as JSON, with one line for each entry of the inner ones."""
    blocks = []
    for part, entries in parts.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}" for key, value in entries.items()]
        blocks.append(f" {json.dumps(part)}: {{\n" + ",\n".join(lines) + "\n }")
    with Path(__file__).with_name(name).open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(blocks) + "\n}\n")


def save_in_every_type(thing, commit, name):
    for ending in saved.ENDINGS:
        if not saved.path_of(commit, name, ending).exists():
            orb.save(thing, saved.path_of(commit, name, ending))


def record_designs(commit):
    made = {name: specimens.specimen(name) for name in specimens.MAKERS} | {"own class": specimens.own_design("e")}
    made |= {name: orb.load_design(saved.DATA / file) for name, file in BARE.items()}
    described = {}
    for name, design in made.items():
        save_in_every_type(design, commit, name)
        with tempfile.TemporaryDirectory() as folder:
            described[name] = saved.describe_design(orb.load_design(saved.path_of(commit, name, ".json")), Path(folder))
    write(f"saved_{commit}.json", described)


def record_problems(commit):
    """Each problem is described as it was before it was saved."""
    described = {}
    for name, make in problem_kinds.MAKERS.items():
        problem = make()
        save_in_every_type(problem, commit, f"problems/{name}")
        described[name] = {"stated": saved.values(saved.contents(problem))}
    write(f"problems_{commit}.json", described)


def record_surface(commit):
    # The page on the architecture imports internal modules, and says that they may move.
    programs = {
        page.stem: program_of(page.read_text(encoding="utf-8")) for page in PAGES if page.stem != "architecture"
    }
    more = {
        "gains": surface.gains(),
        "records": {kind.name: kind.names for kind in SCHEMA},
        "programs": {name: program for name, program in programs.items() if "```python" in program},
    }
    write(f"surface_{commit}.json", surface.describe() | more)


if __name__ == "__main__":
    for record in (record_designs, record_problems, record_surface):
        record(sys.argv[1])

"""Pin a release: check it out, and run ``python -m tests.released.record COMMIT``. No file is ever overwritten."""

import json
import sys
import tempfile
from pathlib import Path

import orblocks as orb
from tests.released import designs, saved, surface


def write(name, parts):
    """Write a dict of dicts as JSON, with one line for each entry of the inner ones."""
    blocks = []
    for part, entries in parts.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}" for key, value in entries.items()]
        blocks.append(f" {json.dumps(part)}: {{\n" + ",\n".join(lines) + "\n }")
    with Path(__file__).with_name(name).open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(blocks) + "\n}\n")


def record(commit):
    write(f"surface_{commit}.json", surface.describe() | {"gains": surface.gains()})
    made = {name: designs.design(name) for name in designs.MAKERS}
    made |= {name: orb.load_design(saved.DATA / file) for name, file in saved.BARE.items()}
    described = {}
    for name, design in made.items():
        for ending in saved.ENDINGS:
            if not saved.path_of(name, ending).exists():
                orb.save(design, saved.path_of(name, ending))
        with tempfile.TemporaryDirectory() as folder:
            described[name] = saved.describe(orb.load_design(saved.path_of(name, ".json")), Path(folder))
    write(f"saved_{commit}.json", described)


if __name__ == "__main__":
    record(sys.argv[1])

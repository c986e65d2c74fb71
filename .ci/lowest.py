"""Print the requirements of a test run with each dependency at the lower bound that pyproject.toml gives it."""

import re
import tomllib
from pathlib import Path

_FOR_DEVELOPERS = ("test", "lint", "docs", "bench")
_NEEDS_NEWER = ("matlab",)  # mat-io asks for a later numpy and scipy than orblocks does; its tests skip without it


def lowest(pyproject: str) -> list[str]:
    """``name==bound`` for all that a user may install, then the tools of the tests. No lower bound is an error."""
    project = tomllib.loads(pyproject)["project"]
    extras = project["optional-dependencies"]
    groups = [group for name, group in extras.items() if name not in _FOR_DEVELOPERS + _NEEDS_NEWER]
    pins = []
    for requirement in (entry for group in (project["dependencies"], *groups) for entry in group):
        found = re.match(r"([\w.-]+(?:\[.*\])?).*>=\s*([\w.]+)", requirement.partition(";")[0])
        if found is None:
            raise SystemExit(f"pyproject.toml: give {requirement!r} a lower bound, with >=")
        pins.append(f"{found[1]}=={found[2]}")
    return pins + [tool for tool in extras["test"] if not tool.startswith(project["name"] + "[")]


if __name__ == "__main__":
    print(*lowest((Path(__file__).parents[1] / "pyproject.toml").read_text()), sep="\n")

"""Print pip constraints that hold each dependency at the lower bound that pyproject.toml gives it."""

import re
import tomllib
from pathlib import Path

_FOR_DEVELOPERS = ("test", "lint", "bench")


def lowest(pyproject: str) -> list[str]:
    """``name==bound`` for all that a user may install. One without a lower bound would go untested, and is refused."""
    project = tomllib.loads(pyproject)["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name not in _FOR_DEVELOPERS]
    pins = []
    for requirement in (entry for group in (project["dependencies"], *extras) for entry in group):
        found = re.match(r"([\w.-]+).*>=\s*([\w.]+)", requirement.partition(";")[0])
        if found is None:
            raise SystemExit(f"pyproject.toml: give {requirement!r} a lower bound, with >=")
        pins.append(f"{found[1]}=={found[2]}")
    return pins


if __name__ == "__main__":
    print(*lowest((Path(__file__).parents[1] / "pyproject.toml").read_text()), sep="\n")

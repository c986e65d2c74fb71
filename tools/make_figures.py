"""Redraw the plots of the manual. bdedit.png comes from `bdedit diagrams/point_mass.bd --print FILE`."""

import contextlib
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import orblocks as orb

ROOT = Path(__file__).parents[1]
SHOWN = (
    *("lunze_example_2", "point_mass_one_mass", "point_mass_observer_loop"),
    *("allocation_fig_2", "allocation_loop"),
    *("lynx_fig_1", "lynx_loop"),
    *("mass_spring_fig_1", "mass_spring_loop"),
)


def names_of(page: Path) -> dict[str, Any]:
    """What the Python examples of a page define."""
    names: dict[str, Any] = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)), names)
    return names


with tempfile.TemporaryDirectory() as folder:
    subprocess.run([sys.executable, "-m", "diagrams", "--out", folder], cwd=ROOT, check=True)
    for example in ("grid_inverter", "positioning_stage"):
        study = runpy.run_path(str(ROOT / "examples" / f"{example}.py"))["study"]
        figure = study.figure("errors")
        for ax in figure.axes:  # show the larger error in full too
            ax.autoscale(axis="y")
            ax.set_title(ax.get_title().partition("\n")[0], y=1.0, fontsize="medium")
        figure.savefig(ROOT / "docs" / "figures" / f"{example}.png", dpi=110)
    with contextlib.chdir(folder):
        model, diagram, readme = (
            names_of(ROOT / page)
            for page in ("docs/tutorials/from-a-model.md", "docs/tutorials/from-a-diagram.md", "README.md")
        )
    figures = {
        "motor_range": model["study"].figure("outputs"),
        "servo_diagram": orb.block_diagram(diagram["servo"]()),
        "servo_tuned": diagram["study"].figure("outputs"),
        "readme_diagram": orb.block_diagram(readme["bd"]),
        "readme_comparison": readme["comparison"].figure("outputs"),
    }
    for name, figure in figures.items():
        figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=110)
    for name in SHOWN:
        shutil.copy(Path(folder, f"{name}.png"), ROOT / "docs" / "figures")

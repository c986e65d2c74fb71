"""Redraw the plots of the manual. bdedit.png comes from `bdedit diagrams/point_mass.bd --print FILE`."""

import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
SHOWN = (
    "convergence",
    *("lunze_example_2", "point_mass_one_mass", "point_mass_observer_loop"),
    *("allocation_fig_2", "allocation_loop"),
    *("lynx_fig_1", "lynx_loop"),
    *("mass_spring_fig_1", "mass_spring_loop"),
)

with tempfile.TemporaryDirectory() as folder:
    for command in (["diagrams"], ["orblocks", "compare", "point-mass"]):
        subprocess.run([sys.executable, "-m", *command, "--out", folder], cwd=ROOT, check=True)
    for example in ("grid_inverter", "positioning_stage"):
        study = runpy.run_path(str(ROOT / "examples" / f"{example}.py"))["study"]
        study.figure("errors").savefig(ROOT / "docs" / "figures" / f"{example}.png", dpi=110)
    for name in SHOWN:
        shutil.copy(Path(folder, f"{name}.png"), ROOT / "docs" / "figures")

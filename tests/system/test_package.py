import re
import subprocess
import sys

import pytest

import orblocks as orb
from orblocks.cli import arguments
from orblocks.design import registry
from orblocks.models import EXAMPLES
from tests.support import ROOT


def python(script, folder):
    return subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, check=True).stdout


def test_designing_loads_no_simulator_solver_or_plotting_library(tmp_path):
    script = """
import sys, orblocks as orb
orb.design_robust_regulator(orb.Problem.tracking((-1, 1, 1), 1))
print(*{"bdsim", "cvxpy", "matplotlib", "pandas", "control", "jinja2"} & set(sys.modules))
"""
    assert python(script, tmp_path).strip() == ""


@pytest.mark.slow
def test_bdsim_finds_the_installed_blocks(tmp_path):
    script = (
        "import bdsim; print(bdsim.BDSim(packages='orblocks', sysargs=False).blockdiagram().PLANT(A=1, B=1, C=1).nout)"
    )
    assert python(script, tmp_path).split()[-1] == "3"


def test_every_public_name_exists_and_is_in_the_reference():
    reference = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    documented = re.findall(r"^\.\. auto\w+:: (\w+)", reference, re.M)
    assert sorted(documented) == sorted(orb.__all__)
    for name in orb.__all__:
        assert getattr(orb, name).__doc__


def test_the_help_and_the_version_need_no_numpy(tmp_path):
    script = """
import contextlib, sys
from orblocks.cli import main
for argv in (["--version"], ["--help"], ["design", "--help"]):
    with contextlib.suppress(SystemExit):
        main(argv)
print("numpy" in sys.modules)
"""
    printed = python(script, tmp_path)
    assert printed.startswith(f"orblocks {orb.__version__}") and "--settling-time" in printed
    assert printed.split()[-1] == "False"


def test_the_help_lists_every_method_and_example():
    assert (*registry.METHODS, *registry.WITH_A_BAND) == arguments.METHODS
    assert tuple(EXAMPLES) == arguments.EXAMPLES


def test_the_changelog_begins_with_the_version():
    headings = re.findall(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.M)
    assert headings[0] == orb.__version__
    assert headings == sorted(set(headings), key=lambda version: [-int(part) for part in version.split(".")])

"""The dependencies' bounds."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from tests.support import ROOT

PYPROJECT = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
lowest = runpy.run_path(str(ROOT / ".ci" / "lowest.py"))["lowest"]


def test_ci_pins_all_that_a_user_installs_to_its_lower_bound():
    text = """
        [project]
        name = "ours"
        dependencies = ["a>=1.5,<2", "b-c[more] >= 3.0.1; python_version>='3.12'"]
        optional-dependencies = { extra = ["d<9,>=4"], test = ["ours[extra]", "pytest"] }
    """
    assert lowest(text) == ["a==1.5", "b-c[more]==3.0.1", "d==4", "pytest"]
    with pytest.raises(SystemExit, match="'d<9' a lower bound"):
        lowest(text.replace(",>=4", ""))
    assert len(lowest(PYPROJECT)) >= len(tomllib.loads(PYPROJECT)["project"]["dependencies"])


def test_bdsim_has_an_upper_bound_since_its_private_names_are_used():
    (bdsim,) = (each for each in tomllib.loads(PYPROJECT)["project"]["dependencies"] if each.startswith("bdsim"))
    assert "<" in bdsim


def test_threadpoolctl_finds_the_blas_that_numpy_brings():
    brought = {path.name for path in Path(np.__path__[0]).parent.glob("numpy.libs/*openblas*")}
    if not brought:
        pytest.skip("this numpy uses the system's BLAS")
    assert brought <= {library["filepath"].rpartition("/")[2] for library in threadpool_info()}

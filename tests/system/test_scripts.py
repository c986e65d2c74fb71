"""The examples, the diagrams, and the code in the manual."""

import os
import re
import runpy
import shlex
import subprocess
import sys

import numpy as np
import pytest

from orblocks.cli import main
from tests.support import ROOT, published
from tools.refresh_manual import EXAMPLE

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def error(names, design, plant="nominal"):
    return names["study"][design, plant]["steady_error"]


CLAIMS = {
    "clipped_actuators": lambda n: error(n, "allocated") < 1e-6 and error(n, "least norm") > 0.05,
    "grid_inverter": lambda n: error(n, "adaptive", "49 Hz, stiff") < 0.1 < 2 < error(n, "fixed", "49 Hz, stiff"),
    "positioning_stage": lambda n: n["study"].rows[0]["peak_error"] < 4e-6 < 4e-5 < n["study"].rows[1]["peak_error"],
    "heated_rod": lambda n: (
        len(n["designs"]["auto"].controller.A) < 10 and error(n, "auto", "conducts 30 % more") < 1e-9
    ),
    "cart_pole": lambda n: error(n, "both sensors", "true") < 1e-3 and n["design"].margin >= 0.5,
    "own_controller": lambda n: error(n, "robust") < 1e-12 and error(n, "PI") == pytest.approx(0.1**0.5),
    "sampled_regulator": lambda n: n["study"]["sampled", "nominal"]["margin"] < n["designs"]["designed for dt"].margin,
    "sensor_noise": lambda n: 5 * n["study"].rows[0]["input_energy"] < n["study"].rows[1]["input_energy"],
    "stuck_elevon": lambda n: error(n, "reallocated") < 0.02 and error(n, "clipped") > 1,
    "wood_berry": lambda n: n["design"].margin >= 0.5 and n["design"].settling_time < 70,
    "travelling_wave": lambda n: np.allclose(n["lags"], 60, atol=1e-3) and np.ptp(np.abs(n["phasors"])) < 1e-5,
}


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_each_example_shows_what_it_claims(path):
    assert CLAIMS[path.stem](runpy.run_path(str(path)))


def test_the_diagrams_run_headless(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "diagrams", "--out", tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert all(figure in done.stdout for figure in ("0.32378", "593.47", "123.9379", "2 +- 0.5227"))
    assert len(list(tmp_path.glob("*.png"))) == 19


def test_the_bd_file_runs_under_bdrun(tmp_path):
    command = [sys.executable, "-c", "from bdsim import bdrun; bdrun()", ROOT / "diagrams" / "point_mass.bd"]
    options = ["--no-graphics", "--quiet", "--simtime", "15", "--rtol", "1e-8", "--npz", tmp_path / "run.npz"]
    subprocess.run(command + options, env=os.environ | {"BDSIMPATH": "orblocks"}, cwd=tmp_path, check=True)
    w, x = np.split(np.load(tmp_path / "run.npz")["x"][-1], [2])
    assert x[[0, 2]] == pytest.approx(w, abs=1e-5)


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


NUMBER = r"(-?\d+\.?\d*(?:e[-+]?\d+)?)"
TUNED = ("design_regulator", "design_pid", "design_adaptive_regulator", "identify")


def assert_same_output(printed, shown, tuned):
    """An optimiser's result varies from one machine to the next. Of that, only each line's first words are compared."""
    printed, shown = (
        [re.split(NUMBER, " ".join(line.split())) for line in text.splitlines()] for text in (printed, shown)
    )
    assert [line[0] for line in printed] == [line[0] for line in shown]
    for own, expected in () if tuned else zip(printed, shown, strict=True):
        assert own[::2] == expected[::2]
        assert np.array(own[1::2], dtype=float) == pytest.approx(np.array(expected[1::2], dtype=float), 0.01, 1e-9)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_manual_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for text in fenced(page, "toml"):
        (tmp_path / "plant.toml").write_text(text, encoding="utf-8")
    for text in fenced(page, "matlab")[:1]:
        (tmp_path / "motor.m").write_text(text, encoding="utf-8")
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        capsys.readouterr()
        exec(code, names)
        if shown:
            assert_same_output(
                capsys.readouterr().out, shown, any(name in "".join(fenced(page, "python")) for name in TUNED)
            )
    for line in "".join(fenced(page, "sh")).splitlines():
        if line.startswith("orblocks ") and "plant.mat" not in line:
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_quickstart_takes_the_lynx(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, B, C = published("lynx_westland_hover")
    names = {"A": A, "B": B, "C": C[:4]}
    exec(re.sub(r"^A, B, C = .*\n", "", fenced(ROOT / "README.md", "python")[0], count=1, flags=re.M), names)
    assert max(error(names, design) for design in ("auto", "feedforward")) < 1e-8
    assert error(names, "auto", "weak") < 1e-8 < 1e-3 < error(names, "feedforward", "weak")


def test_every_file_that_the_architecture_names_exists():
    table = [line for line in (ROOT / "docs" / "architecture.md").read_text().splitlines() if line.startswith("|")]
    paths = re.findall(r"`([\w/.]+)`", "\n".join(table))
    assert len(paths) > 50 and [path for path in paths if not (ROOT / "orblocks" / path).exists()] == []

"""The examples, and the diagrams of the papers."""

import os
import runpy
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT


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
    "measured_load": lambda n: all(
        row["peak_error"] < n["study"].rows[0]["peak_error"] / 2 for row in n["study"].rows[1:]
    ),
    "own_controller": lambda n: error(n, "robust") < 1e-12 and error(n, "PI") == pytest.approx(0.1**0.5),
    "sampled_regulator": lambda n: n["study"]["sampled", "nominal"]["margin"] < n["designs"]["designed for dt"].margin,
    "sensor_noise": lambda n: 5 * n["study"].rows[0]["input_energy"] < n["study"].rows[1]["input_energy"],
    "stuck_elevon": lambda n: error(n, "reallocated") < 0.02 and error(n, "clipped") > 1,
    "wood_berry": lambda n: n["design"].margin >= 0.5 and n["design"].settling_time < 70,
    "travelling_wave": lambda n: np.allclose(n["lags"], 60, atol=1e-3) and np.ptp(np.abs(n["phasors"])) < 1e-5,
}


@pytest.mark.slow_except("travelling_wave", "sensor_noise", "own_controller")
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_each_example_shows_what_it_claims(path):
    assert CLAIMS[path.stem](runpy.run_path(str(path)))


@pytest.mark.slow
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

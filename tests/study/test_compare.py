import csv

import numpy as np
import pandas as pd
import pytest

import orblocks as orb
from orblocks.models import overactuated, point_mass

LAG = orb.Problem.tracking((-1, 1, 1), 1)


def test_the_table_of_steady_state_errors(circle, circle_designs):
    study = orb.compare(circle_designs, {"nominal": circle, **point_mass.example().changed}, T=5)
    wanted = pytest.approx([0, 0.22993, 0.20861, 0, 0, 0.32378, 0, 0, 0], abs=5e-6)
    frame = pd.DataFrame(study.rows)
    assert frame.steady_error.tolist() == wanted
    assert frame.error_gain.tolist() == wanted
    assert "0.32378" in str(study)
    assert "<td>0.32378</td>" in study._repr_html_()


def test_metrics_against_closed_forms():
    # u = -x + 2 w, so e = -exp(-2 t) and u = 1 + exp(-2 t).
    row = orb.compare({"law": orb.design_feedforward(LAG, K=1)}, T=10, dt=0.001, Qx=3, Ru=2)["law", "nominal"]
    energy, states = 2 * (10 + 1 + 1 / 4), 3 * (10 - 1 + 1 / 4)
    wanted = {
        "slowest_pole": -2,
        "peak_error": 1,
        "rms_error": (1 / 40) ** 0.5,
        "peak_input": 2,
        "input_energy": energy,
    }
    assert {key: row[key] for key in wanted} == pytest.approx(wanted, rel=1e-8)
    assert row["cost"] == pytest.approx((energy + states) / 2, rel=1e-8)
    assert row["settling_time"] == pytest.approx(np.log(50) / 2, abs=1e-3)


def test_the_steady_error_of_a_schedule_is_exact():
    problem = overactuated.problem()
    designs, weak = {"a": orb.design_allocation(problem, 4)}, {"weak": problem.replace(B=0.98 * problem.B)}
    late = orb.compare(designs, weak, T=50, dt=0.0005).runs["a", "weak"]["plant.e"][-2100:]
    row = orb.compare(designs, weak, T=0.1)["a", "weak"]
    assert row["steady_error"] == pytest.approx(np.linalg.norm(late, axis=1).max(), rel=1e-4)


def test_unstable_and_failed_cases_are_marked_rows(tmp_path):
    def broken(bd):
        raise KeyError("oops")

    plants = {"fine": LAG, "unstable": LAG.replace(A=4), "overflows": LAG.replace(A=500), "wide": LAG.replace(B=[1, 1])}
    study = orb.compare({"law": orb.design_feedforward(LAG, K=1), "broken": broken}, plants, T=5)
    assert [row["status"] for row in study] == ["ok", "unstable", "unstable"] + ["failed"] * 5
    assert [row["slowest_pole"] for row in study.rows[:3]] == pytest.approx([-2, 3, 499])
    assert "oops" in str(study)
    assert "UNSTABLE" in str(study)
    assert len(study.save(tmp_path)) == 4


def test_own_wiring_with_saturation():
    def wire(limit, design):
        bd = orb.simulator().blockdiagram()
        plant, clip, controller = bd.PLANT(LAG, name="plant"), bd.CLIP(-limit, limit), design.block(bd)
        bd.connect(bd.EXOSYSTEM(LAG), plant.w)
        bd.connect(plant.e, controller)
        bd.connect(controller, clip)
        bd.connect(clip, plant.u)
        return bd

    study = orb.compare(
        {"robust": orb.design_robust_regulator(LAG)}, {"tight": 0.6, "loose": 9}, T=25, dt=0.05, wire=wire
    )
    tight, loose = study
    assert (tight["steady_error"], tight["peak_input"], tight["stable"]) == (pytest.approx(0.4), 0.6, True)
    assert loose["steady_error"] < 1e-6


def test_names_stay_text(tmp_path):
    names = ["=1+1", r"$\oops{$", "_hidden", "<b>,<<red>>é"]
    problem = LAG.replace(output_names=[r"$\bad{$"])
    study = orb.compare(dict.fromkeys(names, orb.design_feedforward(LAG)), {r"-$\x{$": problem}, T=1)
    study.save(tmp_path, ["png", "svg", "pdf"])
    with (tmp_path / "table.csv").open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["design"] for row in rows] == ["'=1+1", *names[1:]]
    assert rows[0]["plant"].startswith("'-")
    assert float(rows[0]["slowest_pole"]) == study.rows[0]["slowest_pole"]
    assert [text.get_text() for text in study.figure().legends[0].get_texts()] == names
    assert "<b>" not in study._repr_html_()
    assert (tmp_path / "inputs.pdf").read_bytes().startswith(b"%PDF")


def test_the_default_length_ignores_modes_that_the_error_does_not_show():
    problem = orb.Problem.tracking((np.diag([-1, -1e-4]), [1, 0], [1, 0]), 1)
    assert 2 < orb.compare({"law": orb.design_feedforward(problem, K=[1, 0])}).setup.T < 20

"""Signals from samples, and the feedforward that follows them."""

import functools

import control
import numpy as np
import pytest

import orblocks as orb
from orblocks.cli import main
from tests.codegen.compiled import Compiled, in_c
from tests.plants import positioning_stage
from tests.problems import FOLLOWERS, MOVE, SAW, smooth_move
from tests.tuned import saved

TRIANGLE = orb.table([0, 0.05, 0.15, 0.2], [0, 1e-3, -1e-3, 0], periodic=True)
LAG = (-1, 1, 1)


def test_a_table_is_linear_between_its_samples_and_then_held_or_repeated():
    once = orb.table([1, 2, 4], [3, 5, 1])
    assert once([0, 1.5, 3, 9]) == pytest.approx([3, 4, 3, 1])
    assert (2 * once.starting(1) - orb.ramp(1))([0.5, 1, 2.5]) == pytest.approx([-0.5, 5, 5.5])
    assert SAW([0, 0.65, 1.55, 1.9 + 12.5]) == pytest.approx([1, 1.5, 1, 1.5])


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_a_run_has_the_signals_values(method):
    reference = orb.sinusoid(3) + orb.table([0.2, 0.77, 2], [1, -1, 0.5]) + orb.ramp(0.1) + orb.constant(2).starting(1)
    problem = orb.Problem.tracking(LAG, reference, SAW)
    run = orb.simulate(orb.closed_loop(problem, control.tf(0, 1)), 5, 0.013, method=method)
    after = np.diff(run.t, append=9) > 0
    assert (run["plant.w"] @ problem.R.T)[after, 0] == pytest.approx(reference(run.t[after]), abs=1e-6)
    assert (run["plant.w"] @ problem.P.T)[after, 0] == pytest.approx(SAW(run.t[after]), abs=1e-6)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1, 1], [0, 1, 2], "row 2 .* must increase"),
        ([0, 1, 2], [0, np.nan, 2], "row 1 .* value is NaN"),
        ([0, np.inf], [0, 1], "row 1 .* time is infinite"),
        ([-1, 1], [0, 1], "row 0 .* before the start"),
        ([0, 1], [0, 1, 2], "2 times and 3 values"),
        ([0, 1], [[0, 1], [2, 3]], "one table for each signal"),
    ],
)
def test_bad_samples_are_refused_by_their_row(times, values, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.table(times, values)


def test_samples_without_times_are_told_of_table():
    with pytest.raises(orb.ModelError, match=r"table\(times, values\)"):
        orb.Problem.tracking(LAG, np.linspace(0, 1, 100))


def test_a_table_comes_from_a_csv_file_also_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "move.csv").write_text("time [ms];position;speed\n0;0;1\n500;0,5;1\n2000;2;0\n")
    assert orb.table("move.csv", "position")([0.25, 3]) == pytest.approx([0.25, 2])
    with pytest.raises(orb.ModelError, match="position, speed; name one"):
        orb.table("move.csv")
    (tmp_path / "bad.csv").write_text("t,r\n0,0\n1,1\n1,2\n")
    with pytest.raises(orb.ModelError, match=r"bad.csv: row 4"):
        orb.table("bad.csv")
    (tmp_path / "plant.toml").write_text('num = [1]\nden = [1, 1]\nreference = "table([0 1 2], [0 1 0], periodic=1)"')
    assert "period of 2" in repr(orb.load("plant.toml"))
    flags = ["--table", "move.csv:position", "--dt", "0.01", "--streamed", "--out", "r.c"]
    assert main(["design", "plant.toml", *flags]) == 0 and "r_look_ahead" in (tmp_path / "r.h").read_text()


@pytest.mark.parametrize("ending", [".mat", ".npz", ".json", ".toml"])
def test_files_keep_the_tables_and_the_feedforward(ending, tmp_path):
    t = np.linspace(0, 3, 6001)
    problem = orb.Problem.tracking(LAG, orb.table(t, np.sin(t)), SAW)
    orb.save(problem, tmp_path / f"p{ending}")
    assert np.array_equal(orb.load(tmp_path / f"p{ending}").table_values(t), problem.table_values(t))
    design = saved("table of a saw and a move")
    orb.save(design, tmp_path / f"d{ending}")
    copy = orb.load_design(tmp_path / f"d{ending}")
    assert np.array_equal(copy.feedforward.plan(copy.problem, 300), design.feedforward.plan(design.problem, 300))


def test_the_metrics_cover_the_whole_move():
    """With no control, the error is the table: a triangle of height 1, from t = 1 to 3."""
    problem = orb.Problem.tracking(LAG, orb.table([1, 2, 3], [0, 1, 0]) + orb.constant(0).starting(4))
    row = orb.compare({"none": control.tf(0, 1)}, problem, T=6).rows[0]
    assert (row["status"], row["peak_error"], row["steady_error"]) == ("ok", pytest.approx(1), 0)
    assert (row["rms_error"], row["settling_time"]) == pytest.approx(((2 / 3 / 6) ** 0.5, 2.98))
    periodic = orb.compare({"pid": orb.design_pid(problem)}, orb.Problem.tracking(LAG, SAW)).rows[0]
    assert periodic["status"] == "ok" and periodic["steady_error"] > 1


@pytest.mark.slow
def test_a_move_at_the_end_of_a_long_table_is_not_taken_for_growth():
    """The table also starts a little off the plant's rest, which is no step to measure an overshoot by."""
    plant = orb.NonlinearPlant(lambda x, u: [u[0] - 2 * x[0] - x[0] ** 3], lambda x: x[0], x=[0], u=0)
    problem = orb.Problem.tracking(plant, orb.table([0, 59, 60], [1e-5, 1e-5, 1]))
    for row in orb.compare({"PI": orb.design_pid(problem, settling_time=1)}, {"linear": problem, "true": plant}, T=65):
        assert row["status"] == "ok" and 60 < row["settling_time"] < 65 and np.isnan(row["overshoot"])


@functools.cache
def designed(name, dt):
    return orb.design_regulator(orb.Problem.tracking(reference=MOVE, **FOLLOWERS[name]), dt=dt, latency=int(bool(dt)))


def peak_error(problem, design):
    return np.abs(orb.simulate(orb.closed_loop(problem, design), 16, 0.0047)["plant.e"]).max()


@pytest.mark.slow_except("a lag-None")
@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("name", FOLLOWERS)
def test_the_feedforward_follows_where_feedback_alone_lags(name, dt):
    design = designed(name, dt)
    error = peak_error(design.problem, design)
    if name == "feedthrough":  # a held input passes straight on, and lags by up to a sample at the steepest slope
        assert error < 1.1 * design.feedforward.dt * 1.875 / 4
    else:
        assert error < min(3e-4, 0.1 * peak_error(design.problem, design.controller))


@pytest.mark.slow
@pytest.mark.parametrize("plant", [([1, -1.2], [1, -1.5, 0.56]), (0.9, 0.1, 1, 0.3)])
def test_a_discrete_plant_follows_at_its_samples(plant):
    problem = orb.Problem.tracking(plant, MOVE, dt=0.05, delay=3 * (len(plant) == 2))
    run = orb.simulate(orb.closed_loop(problem, orb.design_regulator(problem)), 16, 0.025)
    assert np.abs(run["plant.e"]).max() < 1e-3


@pytest.mark.slow
def test_it_follows_another_table_and_two_loops_and_survives_sampling():
    other = orb.Problem.tracking(FOLLOWERS["a lag"]["plant"], smooth_move(5, -2, 3))
    assert peak_error(other, designed("a lag", None).sampled(0.005, 1)) < 3e-4
    coupled = orb.Problem.tracking((-np.diag([1, 2]), [[1, 0.5], [-1, 2]], np.eye(2)), [MOVE, None])
    assert peak_error(coupled, orb.design_regulator(coupled, overshoot=0.05)) < 1e-3


def test_a_block_that_would_drop_the_feedforward_is_refused():
    with pytest.raises(orb.ModelError, match="leave out this design's feedforward"):
        orb.SampledController(saved("table on a delay"))


@pytest.mark.slow
def test_a_disturbance_is_not_assumed_to_be_known():
    assert orb.design_regulator(orb.Problem.tracking(LAG, disturbance=MOVE)).feedforward is None


@pytest.mark.slow
@pytest.mark.parametrize("mass", [1.9, 2.1])
def test_the_stage_follows_within_micrometres_in_single_precision(mass, tmp_path):
    def errors(reference):
        design = orb.design_regulator(positioning_stage(reference), dt=2e-4, latency=1)
        real = positioning_stage(reference, mass)
        return in_c(Compiled(design, tmp_path, "float"), control.ss(real.A, real.B, real.C, 0), reference, 2e-4, 4000)

    assert np.abs(errors(smooth_move(0.1, 0.01))).max() < 4e-6
    flanks = errors(TRIANGLE)[1250:3750].reshape(-1, 500)[:, 50:450]
    assert np.sqrt(np.mean(flanks**2)) < 1.5e-6


@pytest.mark.parametrize("last", ["1000,20,", "1000,20,cool down", "1000 , 20 ", "1000.,20.", '"1000","20"'])
def test_the_last_row_of_a_table_counts_however_it_is_typed(last, tmp_path):
    (tmp_path / "oven.csv").write_text(f"time,temp\n0,0\n400,60\n{last}")
    assert orb.table(tmp_path / "oven.csv")([0, 400, 2000]).tolist() == [0, 60, 20]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,temp\n0,0\n400,60\n1000\n", "row 4 does not have the 2 entries"),
        ("time,temp\n0,0\n400,60\nend,20\n", "row 4: time is 'end'"),
        ("time,temp\n0,0\n400,60\n1000,20,5\n", "row 4 has more numbers"),
        ("time,temp\n0,cold\n400,60\n1000,20\n", "row 2: temp is 'cold'"),
        ("time,temp\nstart,0\n400,60\n1000,20\n", "row 2: time is 'start'"),
        ("start,0\n400,60\n1000,20\n", "row 1: 1 is 'start'"),
        ("time,temp\n0,0\n400,60\ntime,flow\n1000,20\n", "row 4 names other columns"),
        ('time,rpm\n0,"1,200"\n1,"1,350"\n', "row 2: the comma in rpm"),
        ("Zeit;rpm\n0;950\n1;1.050\n", "row 3: the point in rpm"),
    ],
)
def test_no_row_of_a_table_is_dropped_or_guessed(text, message, tmp_path):
    (tmp_path / "oven.csv").write_text(text)
    with pytest.raises(orb.ModelError, match=message):
        orb.table(tmp_path / "oven.csv")


def test_a_table_follows_the_unit_of_time_of_its_problem(tmp_path):
    def end(header, unit, wait=0):
        (tmp_path / "oven.csv").write_text(f"{header},temp\n0,0\n120,60\n")
        problem = orb.Problem.tracking(LAG, orb.table(tmp_path / "oven.csv").starting(wait), time_unit=unit)
        later = orb.Problem.tracking(LAG, orb.table(tmp_path / "oven.csv").starting(wait)).replace(time_unit=unit)
        assert later.tables == problem.tables
        return problem.tables[0][1].times[-1]

    assert [end("time [min]", unit) for unit in ("s", "min", "minutes", "h")] == [7200, 120, 120, 2]
    assert (end("time [min]", "h", wait=1), end("time", "h"), end("time", "revolutions")) == (3, 120, 120)
    with pytest.raises(orb.ModelError, match="time_unit 'revolutions' is none of"):
        end("time [min]", "revolutions")

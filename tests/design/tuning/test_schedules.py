"""Gains that follow a measured parameter."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete

import orblocks as orb
from orblocks.cli import main
from tests.codegen.compiled import Compiled, assert_needs_no_library_on_a_cortex_m4f, assert_passes_its_self_test
from tests.loop.diagrams import chain, diagram

tracking = orb.Problem.tracking
ASKED = {"settling_time": 6.0, "overshoot": 0.05}
DT = 0.05


def matrices(speed):
    """A ship's rate of turn: its gain and its pace both grow with the speed."""
    return np.array([[-0.1 * speed, 0.05 * speed**2], [0, -4]]), np.array([[0], [4.0]]), np.array([[1.0, 0]])


def ship(speed=5.0, gain=1.0, step=0.1, **more):
    A, B, C = matrices(speed)
    return tracking((A, gain * B, C), step, **{"limits": 2} | more)


SPEEDS = orb.PlantSet(ship, speed=(2, 12))


@cache
def scheduled(method=orb.design_pid, dt=DT):
    return method(SPEEDS, schedule="speed", dt=dt, **ASKED)


def commands(law, readings):
    """The inputs that a law gives for rows of e, r and the parameter."""
    state, last, found = law.initial_state(), np.zeros(1), []
    for v in readings:
        command, advance = law.step(state, np.array(v)[np.isin(["e", "r", "parameter"], law.inputs)])
        found.append(last := law.limiter(command, last))
        state = advance(last)
    return np.ravel(found)


@pytest.mark.slow_for("design_regulator-*", "*-None")
@pytest.mark.parametrize("dt", [DT, None])
@pytest.mark.parametrize("method", [orb.design_pid, orb.design_regulator])
def test_the_specification_holds_between_the_breakpoints(method, dt):
    design = scheduled(method, dt)
    for speed in np.random.default_rng(0).uniform(2, 12, 8):
        (row,) = orb.compare({"frozen": design.at(speed=speed)}, ship(speed), T=15).rows
        assert row["settling_time"] <= 6 and row["overshoot"] <= 0.05 and row["margin"] >= design.margin - 0.01
    assert design.margin > 0.9 and "those of a frozen speed" in repr(design)
    assert orb.margins(design).disk == pytest.approx(design.margin)


def test_a_pid_prints_the_gains_that_it_runs():
    design = scheduled()
    rows = [[float(cell) for cell in line.split()] for line in design.facts()["gains"].splitlines()[1:]]
    columns = dict(zip(design.facts()["gains"].split("\n")[0].split(), np.array(rows).T, strict=True))
    assert_allclose(columns["speed"], design.breakpoints, rtol=1e-4)
    s = 2j / DT * np.tan(0.7 * DT / 2)
    for k, speed in enumerate(design.breakpoints):
        kp, ki, kd, tf = (design.gains[name][k] for name in ("kp", "ki", "kd", "tf"))
        found = design.at(speed=speed).frequency_response(np.array([0.7]))[0, 0, 0]
        assert found == pytest.approx(-(kp + ki / s + kd * s / (tf * s + 1))) and columns["kp"][k] == pytest.approx(
            kp, 1e-4
        )


@pytest.mark.slow_for("design_regulator")
@pytest.mark.parametrize("method", [orb.design_pid, orb.design_regulator])
def test_at_a_constant_parameter_the_law_is_the_frozen_controller_also_at_its_limits(method):
    design, draws = scheduled(method), np.random.default_rng(1).normal(0, 2, (60, 2)).tolist()
    for speed, frozen in ((3.3, 3.3), (40.0, 12.0), (-1.0, 2.0)):
        readings = [[*v, speed] for v in draws]
        expected = commands(design.at(speed=frozen), readings)
        assert_allclose(commands(design.control_law, readings), expected, atol=1e-9)
    assert np.abs(expected).max() == 2


def test_a_change_of_the_parameter_moves_no_command(tmp_path):
    """With the readings at rest, a command moves only by its integral, however far the proportional gain jumps."""
    design = scheduled()
    readings = [[0.02, 0.5, speed] for speed in np.repeat([2.0, 12.0, 2.0], 30)]
    code = Compiled(design, tmp_path)
    for found in (commands(design.control_law, readings), np.ravel([code(v) for v in readings])):
        assert np.abs(np.diff(found[25:])).max() <= 1.001 * 0.02 * DT * design.gains["ki"].max()
    assert 0.02 * np.ptp(design.gains["kp"]) > 10 * 0.02 * DT * design.gains["ki"].max()


@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_c_code_follows_a_moving_parameter_and_outlives_a_bad_one(precision, tmp_path):
    design = scheduled()
    code = Compiled(design, tmp_path, precision)
    assert code([0.1, 0, np.nan]) == 0 and code.status == 1  # no gain is known yet

    x, readings, found = np.zeros(2), [[0.1, 0, np.nan]], [0.0]
    for k, speed in enumerate(np.append(np.linspace(2, 12, 300), np.full(200, 12))):
        r, is_bad = 0.3 if k < 250 else -0.1, k >= 350
        readings.append([x[0] - r, r, np.nan if is_bad else speed])
        found.append(code(readings[-1])[0])
        assert code.status == 2 * is_bad
        F, G = cont2discrete((*matrices(speed), 0), DT)[:2]
        x = F @ x + G[:, 0] * found[-1]
    assert x[0] == pytest.approx(-0.1, abs=1e-3)
    assert_allclose(found, commands(design.control_law, readings), atol=1e-9 if precision == "double" else 1e-5)
    assert_passes_its_self_test(design, tmp_path, precision=precision)
    assert_needs_no_library_on_a_cortex_m4f(Compiled(design, tmp_path, "float").path)


def test_it_takes_over_without_a_bump(tmp_path):
    design, v = scheduled(), np.array([0.0, 0.4, 7.0])
    law, code = design.control_law, Compiled(design, tmp_path)
    state = law.tracking(design.problem)(law.initial_state(), v, np.array([0.8]))
    assert code.call("track", v, [0.8]) == 0
    assert_allclose([law.step(state, v)[0], code(v), code([0, 0.4, 2])], 0.8)


@pytest.mark.slow
def test_a_continuous_schedule_does_not_bump_either_and_can_be_sampled():
    design, bd = scheduled(dt=None), diagram()
    block = design.block(bd)
    for port, source in enumerate([bd.CONSTANT(0.02), bd.CONSTANT(0.5), bd.STEP(T=2, off=2.0, on=12.0)]):
        bd.connect(source, block[port])
    bd.connect(block, bd.NULL())
    run = orb.simulate(bd, T=3, dt=0.01)
    assert np.abs(np.diff(run["controller.u"][run.t > 1.5, 0])).max() <= 1.01 * 0.02 * 0.01 * design.gains["ki"].max()
    with pytest.raises(orb.ModelError, match="reading of speed is nan"):
        design.control_law.step(design.control_law.initial_state(), np.array([0, 0, np.nan]))
    assert design.sampled(0.01).margin == pytest.approx(design.margin, rel=0.1)


def test_a_study_runs_each_plant_at_its_own_parameter(tmp_path):
    orb.save(scheduled(), tmp_path / "saved.mat")
    design = orb.load_design(tmp_path / "saved.mat")
    assert repr(design).split("\n")[2:] == repr(scheduled()).split("\n")[2:]
    studies = [
        orb.compare({"PID": design}, SPEEDS),
        orb.compare({"PID": design}, {"speed=9": ship(9), 3: ship(3)}),
        orb.sweep({"PID": design}, ship, grid={"speed": [2.5, 11]}),
    ]
    assert all(row["settling_time"] <= 6 and row["margin"] > 0.9 for study in studies for row in study)
    assert "follow speed" in studies[0].report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "does not state its value" in orb.compare({"PID": design}, ship(9), T=9).rows[0]["note"]
    block, frozen = (orb.closed_loop(SPEEDS.at(speed=9), each) for each in (design, design.at(speed=9)))
    assert_allclose(orb.simulate(block, T=5)["plant.e"], orb.simulate(frozen, T=5)["plant.e"], atol=1e-9)


def test_a_list_of_operating_points_is_checked_between_them():
    design = orb.design_pid({speed: ship(speed) for speed in (2, 4, 7, 12)}, False, schedule="speed", **ASKED)
    assert {2, 4, 7, 12} <= set(design.breakpoints) and "matrices are interpolated" in repr(design)
    assert min(orb.margins(design.at(speed=speed), ship(speed)).disk for speed in (3, 5.5, 9)) > 0.8


@pytest.mark.slow
def test_plants_of_different_orders_are_scheduled_at_their_points():
    plants = {"speed=1": tracking(([1], [1, 1]), 1, limits=2), "speed=2": tracking(([12], [1, 5, 4]), 1, limits=2)}
    design = orb.design_regulator(plants, schedule="speed", dt=DT)
    assert "none was checked" in repr(design)
    assert all(row["stable"] and row["steady_error"] < 1e-6 for row in orb.compare({"both": design}, plants))


@pytest.mark.slow
def test_other_ranges_stay_uncertain():
    plants = orb.PlantSet(ship, speed=(2, 12), gain=(0.7, 1.4))
    design = orb.design_pid(plants, schedule="speed", peak_sensitivity=1.4, noise_gain=20, dt=DT)
    for speed, gain in np.random.default_rng(2).uniform([2, 0.7], [12, 1.4], (20, 2)):
        found = orb.margins(design.at(speed=speed), ship(speed, gain))
        assert found.peak_sensitivity <= 1.4 and found.noise_gain <= 20


@pytest.mark.slow
def test_a_schedule_is_governed_too(tmp_path):
    plants = orb.PlantSet(lambda speed=5: ship(speed, step=0.7, Cb=[0, 1], output_limits=0.9), speed=(2, 12))
    design = orb.design_regulator(plants, schedule="speed", dt=DT)
    assert design.control_law.inputs == ("e", "r", "parameter")
    rows = orb.compare({"both": design}, plants).rows
    assert all(row["steady_error"] < 0.01 for row in rows) and 0.9 < max(row["output_usage"] for row in rows) <= 1
    assert_passes_its_self_test(design, tmp_path)


@pytest.mark.slow
def test_at_a_breakpoint_a_governor_in_float_predicts_on_the_same_plants(tmp_path):
    plants = {speed: ship(speed, step=0.7, Cb=[0, 1], output_limits=0.9) for speed in (4, 5, 6.1)}
    design = orb.design_pid(plants, schedule="speed", dt=DT)
    code = Compiled(design, tmp_path, "float")
    for speed in np.float32([4, 5, 6.1]):
        code.call("init")
        readings = [[-3.0, 3.0, float(speed)]] * 5
        assert_allclose(np.ravel([code(v) for v in readings]), commands(design.control_law, readings), rtol=1e-3)


def turning(speed=5.0, faster=None):
    """The gain is a product with the signal `speed`, which may step to `faster`."""
    bd = diagram()
    source = bd.CONSTANT(speed, name="speed") if faster is None else bd.STEP(T=15, off=speed, on=faster, name="speed")
    pid, product = bd.PID(P=0.1, I=0.1, name="pid"), bd.PROD("**")
    chain(bd, pid, bd.LTI_SISO([4], [1, 4]), product[0])
    chain(bd, product, bd.LTI_SISO([1], [1, 1], name="rate"), pid[0])
    bd.connect(source, product[1])
    bd.connect(bd.PIECEWISE((0, 0), (1, 0.1), (30, 0.2), name="wanted"), pid[1])
    return orb.Loop(bd, "pid", "rate")


@pytest.mark.slow
def test_in_a_diagram_the_gains_follow_the_signal_of_that_name():
    loops = orb.PlantSet(lambda speed=5.0: turning(speed), speed=(1, 20))
    design = orb.design_pid(loops, False, schedule="speed", settling_time=4, dt=DT)
    assert all(
        row["settling_time"] <= 4.05 for row in orb.compare({"PI": design}, {"slow": turning(1), "fast": turning(20)})
    )
    run = orb.simulate(turning(1, faster=20).swapped(design), T=40)
    assert np.abs(run["rate"][run.t > 34] - 0.2).max() < 0.02 * 0.1
    assert orb.margins(turning(9).swapped(design), at="pid").disk == pytest.approx(
        orb.margins(design, loops.sources[loops.at(speed=9)]).disk, rel=0.02
    )


@pytest.mark.parametrize(
    ("plants", "name", "message"),
    [
        (SPEEDS, "mass", "does not vary it; it has speed"),
        (ship(), "speed", "give each plant its value"),
        ([ship(2), ship(3)], "speed", "give each plant its value"),
        ({"speed=2": ship(2), "speed=3": ship(3)}, "mass", "it has speed"),
        (SPEEDS, ["speed"], "the name of one parameter"),
    ],
)
def test_a_name_that_the_set_does_not_have_is_refused(plants, name, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.design_regulator(plants, schedule=name)


def test_what_a_schedule_cannot_do_is_refused():
    with pytest.raises(orb.ModelError, match=r"at\(speed=...\)"):
        scheduled().at(mass=3)
    with pytest.raises(orb.DesignError, match="varies with time or is not linear"):
        orb.to_control(scheduled())
    waves = orb.PlantSet(lambda k=1.0: tracking(([k], [1, 1]), orb.sinusoid(1)), k=(1, 1.5))
    with pytest.raises(orb.DesignError, match=r"needs integral action.*disturbance=0"):
        orb.design_regulator(waves, schedule="k")


def test_the_command_line_schedules_a_range(tmp_path, capsys):
    (model := tmp_path / "lag.m").write_text("k = 2;\nA = -1; B = k; C = 1;\n")
    line = [
        "--step",
        "--range",
        "k=1:5",
        "--schedule",
        "k",
        "--no-derivative",
        "--settling-time",
        "3",
        "--dt",
        "0.05",
        "--out",
    ]
    assert main(["design", str(model), *line, str(tmp_path / "pi.c")]) == 0
    assert "Gain-scheduled PI" in capsys.readouterr().out and "PI_V_K = 2" in (tmp_path / "pi.h").read_text()

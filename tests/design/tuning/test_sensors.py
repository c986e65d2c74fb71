"""Measured disturbances, a bound on the noise of each sensor, and sensors that a PID cannot use."""

import control
import numpy as np
import pytest

import orblocks as orb
from orblocks.cli import main
from tests.codegen.compiled import Compiled, close_loop
from tests.support import assert_equal

PLANT = np.array([[-0.5, 0.5, 0.5], [0, -2, 0], [0, 0, -1.5]]), [0, 2, 0], [1, 0, 0]
METHODS = pytest.mark.parametrize("method", [orb.design_regulator, orb.design_pid])


def exchanger(measured, unit=1.0, **more):
    """The disturbance is stated in this unit."""
    return orb.Problem.tracking(PLANT, 0, 1 / unit, [0, 0, 1.5 * unit], measured_disturbance=measured, **more)


@pytest.mark.slow_except("asked0-design_pid")
@METHODS
@pytest.mark.parametrize(
    "asked", [{"peak_sensitivity": 1.5, "noise_gain": 6}, {}, {"settling_time": 15}, {"noise_gain": 6, "dt": 0.1}]
)
def test_a_measured_disturbance_adds_feedforward_and_costs_no_feedback(method, asked):
    plain, sensed = (method(exchanger(measured, delay=0.1), **asked) for measured in (False, True))
    without, with_sensor = orb.compare({"plain": plain, "sensed": sensed}, exchanger(True, delay=0.1)).rows
    assert with_sensor["peak_error"] < 0.6 * without["peak_error"]
    if "settling_time" not in asked:  # that holds for the measured disturbance, which needs less feedback
        assert with_sensor["load_error"] < 1.1 * without["load_error"]
    assert with_sensor["margin"] > 0.9 * min(without["margin"], 1)


@pytest.mark.slow_except("1000.0-design_regulator")
@METHODS
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_each_sensor_keeps_its_own_bound_whatever_its_unit(method, unit):
    bounds = [6, 0.7 * unit]  # the ideal feedforward would need a gain of `unit`
    design = method(exchanger(True, unit), peak_sensitivity=1.5, noise_gain=bounds)
    K, at = orb.to_control(design), 1j * np.geomspace(1e-3, 1e4, 3000)
    S = 1 / (1 - K[0, 0](at) * control.ss(*PLANT, 0)(at))
    peaks = [np.abs(S * K[0, j](at)).max() for j in range(2)]
    assert design.noise_gains == pytest.approx(peaks, rel=2e-3)
    assert all(0.8 * bound < peak <= 1.0001 * bound for peak, bound in zip(peaks, bounds, strict=True))


@pytest.mark.slow
def test_a_bound_for_each_sensor_holds_over_a_box():
    def servo(pole=1.0):
        return orb.Problem.tracking(([[0, 1], [0, -pole]], [0, 1], [1, 0]), 1, Cm=[0, 100])

    plants = orb.PlantSet(servo, pole=(0.5, 3))
    design = orb.design_regulator(plants, noise_gain=[20, 0.05])
    assert np.all(np.array(orb.margins(design, plants).noise_gains) <= [20.002, 0.050005])
    assert design.noise_gains[1] > 0.04


@pytest.mark.parametrize(
    ("noise_gain", "message"),
    [([1, 2, 3], r"3 bounds, but the loop has 2 sensors: .*y\[0\]"), ([1, 0], "positive"), ([], "noise_gain")],
)
def test_bounds_that_do_not_fit_the_sensors_are_refused(noise_gain, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.design_regulator(exchanger(True), noise_gain=noise_gain)


def test_the_readings_of_the_chosen_disturbances_follow_the_other_sensors():
    loads = [2, orb.sinusoid(1)]
    problem = orb.Problem.tracking(PLANT, 1, loads, np.eye(3)[:, 1:], Cm=[0, 1, 0], measured_disturbance=[True, False])
    assert problem.Cm.tolist() == [[0, 1, 0], [0, 0, 0]]
    assert (problem.Qm @ problem.w0).tolist() == [0, 2]


@pytest.mark.parametrize(
    ("disturbance", "measured", "message"),
    [(None, True, "no disturbance to measure"), (1, [True, True], "a list of 1"), (1, "yes", "True or False")],
)
def test_a_malformed_measured_disturbance_is_refused(disturbance, measured, message):
    with pytest.raises(orb.ModelError, match=message):
        orb.Problem.tracking(PLANT, 1, disturbance, measured_disturbance=measured)


def test_a_pid_says_which_sensors_it_does_not_use():
    with pytest.warns(orb.DesignWarning, match=r"does not use the sensor y\[1\]; design_regulator"):
        pid = orb.design_pid(exchanger(True, Cm=[[1, 0, 0], [0, 1, 0]]), False)
    assert "not used" in str(pid)
    assert pid.controller.D[0, 1:4].tolist() == [0, 0, pid.kf.item()]


@pytest.mark.slow
@METHODS
def test_feedforward_survives_limits_a_file_and_the_c_code(method, tmp_path):
    problem = exchanger(True, limits=1.5)
    design = method(problem, noise_gain=[6, 3], dt=0.1)
    orb.save(design, tmp_path / "design.json")
    assert_equal(orb.load_design(tmp_path / "design.json"), design)
    errors, _ = close_loop(problem, design.controller, Compiled(design, tmp_path), 300)
    unmeasured = orb.compare({"d": design}, problem.replace(Qm=0 * problem.Qm)).rows[0]["peak_error"]
    assert np.abs(errors).max() < 0.2 * unmeasured


@pytest.mark.slow
def test_the_command_line_has_both(tmp_path):
    (tmp_path / "plant.m").write_text("A = [-0.5 0.5; 0 -2]; B = [0; 2]; C = [1 0];")
    flags = [
        "--disturbance",
        "step",
        "--measured-disturbance",
        "--noise-gain",
        "6,0.5",
        "--out",
        str(tmp_path / "d.json"),
    ]
    assert not main(["design", str(tmp_path / "plant.m"), *flags])
    assert orb.load_design(tmp_path / "d.json").noise_gains == pytest.approx([6, 0.5], rel=0.05)
